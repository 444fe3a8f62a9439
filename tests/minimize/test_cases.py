"""Inputs that are known to break solvers. An unconverged solve fails these tests by its warning."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer

import jaxgmm
from jaxgmm import Status, prox
from tests.minimize.regression import (
    B0,
    W0,
    W1,
    X,
    Y,
    assert_close,
    assert_fit,
    objective,
    pack,
    solve,
    start,
)

COUNTS = {
    "X": 100.0 * np.arange(8)[:, None],
    "y": np.array([0, 1, 0, 3, 7, 12, 30, 55]),
    "loss": "poisson",
}
LABELS = {"y": Y > 1, "loss": "logistic"}
CASES = {
    "lasso": ({}, W0, B0),
    "no intercept": ({"intercept": 0}, W1, 0),
    "logistic, all zero": (LABELS | {"alpha": 1}, [0], np.log(13 / 17)),
    "logistic": (LABELS, [0.58185954, 0.03794745, -1.31967773, 0, 0], -0.23325403),
    "no strength": (
        {"alpha": 0},
        [2.01317381, -0.01167671, -3.01072424, -0.00335470, 0.49667905],
        0.99691323,
    ),
    "ridge": (
        {"l1_ratio": 0},
        [1.65471980, 0.15950055, -2.57478345, 0.13223050, 0.22652465],
        1.01242497,
    ),
    "small data": ({"X": X * 1e-4, "y": Y * 1e-4, "alpha": 1e-9}, W0, B0 * 1e-4),
    "small columns": (
        {"X": X * 1e-8, "alpha": 1e-9, "intercept": 1e-8},
        np.multiply(W0, 1e8),
        B0 * 1e8,
    ),
    "large columns": (
        {"X": X * 1e8, "alpha": 1e7, "intercept": 1e8},
        np.multiply(W0, 1e-8),
        B0 * 1e-8,
    ),
    "poisson": (COUNTS | {"alpha": 0}, [0.00759377], -1.26223824),
    "poisson, penalised": (COUNTS | {"alpha": 10}, [0.007544830936], -1.2322130689),
    "constant target": ({"y": np.full(30, 4.0)}, [0], 4),
    "zero target": ({"y": np.zeros(30)}, [0], 0),
    "constant columns": ({"X": np.c_[X, np.zeros(30), np.full(30, 7)]}, W0, B0),
    "no columns": ({"X": 0 * X}, [0], 0.92750085),
    "repeated column": (
        {"X": np.c_[X, X[:, 0]], "l1_ratio": 0.5},
        [0.91547596, 0.04502281, -2.69045968, 0.06040207, 0.27574590, 0.91547596],
        1.02413865,
    ),
    "weights": (
        {"weights": np.arange(30) % 3},
        [1.76351924, 0.06748617, -2.78654346, 0, 0.13532739],
        1.06374451,
    ),
}
# Columns and intercept differ in scale by 400 or more. In float32 the answer is right, but the
# rule cannot tell.
TOO_STIFF_TO_CERTIFY = ("small data", "poisson", "poisson, penalised")
quiet = pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")


@pytest.mark.parametrize("name", CASES)
def test_the_right_answer(name, dtype):
    options, w, b = CASES[name]
    with warnings.catch_warnings():
        if dtype is np.float32 and name in TOO_STIFF_TO_CERTIFY:
            warnings.filterwarnings("ignore", ".*STALLED", jaxgmm.ConvergenceWarning)
        assert_fit(solve(dtype, **options), dtype, w, b)


def test_strengths_of_zero_and_infinity(dtype):
    sol = solve(dtype, 0.1 * np.array([1, 0, 1, 1, np.inf]))
    assert_fit(sol, dtype, [1.64445979, 0.19508759, -2.74119034, 0.06243130, 0], 1.09243864)
    assert_close(sol.value, 0.54335256, dtype)


@quiet
@pytest.mark.parametrize("factor", [1e-8, 1e-6, 1e5, 1e6, 1e8, 1e12])
def test_columns_far_from_the_scale_of_the_intercept_are_right_or_unconverged(factor, dtype):
    sol = solve(dtype, 0.1 * factor, X=X * factor)
    if sol.converged:
        assert_fit(sol, dtype, np.divide(W0, factor), B0)
    else:
        assert sol.status == Status.STALLED


def test_tiny_non_negative_least_squares(dtype):
    sol = solve(dtype, penalty=prox.NonNegative(), X=X * 1e-10, y=Y * 1e-10, intercept=0)
    assert_fit(sol, dtype, [1.83322447, 0, 0, 0.53401602, 0])


def test_an_infeasible_start(dtype):
    x0 = start(dtype, [-5, -5, -5, 5, 5])
    assert_fit(
        solve(dtype, penalty=prox.NonNegative(), x0=x0, intercept=0),
        dtype,
        [1.83322447, 0, 0, 0.53401602, 0],
    )
    with pytest.warns(jaxgmm.ConvergenceWarning, match="max_steps"):
        sol = solve(dtype, penalty=prox.NonNegative(), x0=x0, intercept=0, max_steps=0)
    assert (sol.status, sol.num_steps) == (Status.MAX_STEPS, 0)
    np.testing.assert_array_equal(sol.x["w"], [0, 0, 0, 5, 5, 0, 0])


def test_a_start_at_the_solution(dtype):
    again = solve(dtype, x0=solve(dtype).x)
    assert again.num_steps == 1
    assert_fit(again, dtype, W0, B0)


@pytest.mark.parametrize(
    "constant", [1e6, -np.mean((Y - X @ W1) ** 2) / 2 - 0.1 * np.abs(W1).sum()]
)
def test_a_constant_in_f(constant, dtype):
    assert_fit(solve(dtype, intercept=0, constant=constant), dtype, W1)


def test_a_large_residual_that_no_fit_can_reduce(dtype):
    wave, basis = np.cos(np.arange(30)), np.linalg.qr(np.c_[X, np.ones(30)])[0]
    assert_fit(solve(dtype, intercept=0, y=Y + 1000 * (wave - basis @ (wave @ basis))), dtype, W1)


@quiet
@pytest.mark.parametrize("tol", [1e-12, 0.0])
def test_a_tolerance_below_rounding_ends_soon_and_does_no_harm(tol, dtype):
    def error(sol):
        w, b = np.asarray(sol.x["w"][:5], float), float(sol.x["b"])
        return np.mean((X @ w + b - Y) ** 2) / 2 + 0.1 * np.abs(w).sum()

    sol = solve(dtype, tol=tol)
    assert sol.status in (Status.CONVERGED, Status.STALLED)
    assert sol.num_steps < 200
    assert error(sol) <= error(solve(dtype)) + np.finfo(dtype).eps
    assert_fit(sol, dtype, W0, B0)


@pytest.mark.parametrize("loss", ["linear", "concave"])
def test_an_unbounded_objective_diverges_with_finite_numbers(loss, dtype):
    with pytest.warns(jaxgmm.ConvergenceWarning, match="unbounded"):
        sol = solve(dtype, 0, loss=loss)
    assert sol.status == Status.DIVERGED
    assert all(
        np.isfinite(leaf).all() for leaf in jax.tree.leaves((sol.x, sol.value, sol.residual))
    )


def test_each_lane_has_its_own_answer_and_status(dtype):
    data = pack(dtype)

    def lane(alpha, y):
        penalty = {"w": prox.L1(alpha), "b": None}
        return jaxgmm.minimize(objective, start(dtype), penalty, args=(data | {"y": y},))

    targets = np.tile(Y, (5, 1)).astype(dtype)
    batch = jax.jit(jax.vmap(lane))
    clean = batch(np.array([0.01, 1, 10, 0.1, 0.1], dtype), targets)
    targets[3, 7] = np.nan
    sol = batch(np.array([0.01, 1, 10, 0.1, -1], dtype), targets)
    assert list(sol.status) == [Status.CONVERGED] * 3 + [Status.NON_FINITE, Status.INVALID]
    assert list(sol.num_steps) == [*clean.num_steps[:3], 0, 0]
    np.testing.assert_array_equal(sol.x["w"][:3], clean.x["w"][:3])
    answers = (
        [1.98996155, 0, -2.99097989, 0, 0.47239378],
        [1.13456554, 0, -1.54991001, 0, 0],
        [0] * 5,
    )
    for got, wanted in zip(sol.x["w"], answers, strict=False):
        assert_close(got[:5], wanted, dtype)
    assert "3 CONVERGED, 1 NON_FINITE, 1 INVALID" in repr(sol)


@pytest.mark.slow
def test_a_group_lasso(dtype):
    sol = solve(dtype, penalty=prox.GroupLasso(0.8, [0, 0, 1, 2, 2, 3, 3]))
    assert_fit(sol, dtype, [1.01954523, 0.38320991, -1.85910540, 0, 0], 0.99995592)


def test_complex_variables(dtype):
    transform = np.fft.fft(np.eye(4)) / 2
    seen = transform @ [3 + 4j, 0.6j, -2, 0]
    x0 = np.zeros(4, np.result_type(dtype, np.complex64))
    sol = jaxgmm.minimize(lambda z: jnp.sum(jnp.abs(transform @ z - seen) ** 2) / 2, x0, prox.L1(1))
    assert_close(sol.x, [2.4 + 3.2j, 0, -1, 0], dtype)
    assert_close(sol.value, 6.18, dtype)


@pytest.mark.slow
def test_a_value_that_is_closed_over(dtype):
    w = jax.jit(lambda k: jaxgmm.minimize(lambda w: (w - k) ** 2 / 2, 0.0, prox.L1(1)).x)(3.0)
    assert_close(w, 2, dtype)


def test_unscaled_logistic_regression_as_a_plain_function():
    columns, labels = load_breast_cancer(return_X_y=True)
    alpha = 0.01 * np.abs((labels - labels.mean()) @ columns).max() / len(labels)

    def loss(p):
        logits = columns @ p["w"] + p["b"]
        return jnp.mean(jnp.logaddexp(0, logits) - labels * logits)

    sol = jaxgmm.minimize(loss, {"w": np.zeros(30), "b": 0.0}, {"w": prox.L1(alpha), "b": None})
    w = np.asarray(sol.x["w"])
    misfit = 1 / (1 + np.exp(-columns @ w - float(sol.x["b"]))) - labels
    pull = misfit @ columns / len(labels)
    assert abs(misfit.mean()) < 1e-7
    np.testing.assert_allclose(pull[w != 0], -alpha * np.sign(w[w != 0]), rtol=1e-4)
    assert np.abs(pull[w == 0]).max() < alpha
    assert sol.num_grads < 300
