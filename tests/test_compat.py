"""Programs written for jaxopt's solvers. The proxes and projections have jaxopt's signatures."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy.optimize import lsq_linear, nnls
from scipy.special import softmax

from jaxgmm import Status
from jaxgmm.compat import ProjectedGradient, ProximalGradient
from tests.pipelines.problems import W1, W1_SLOPE, X, Y, assert_close, reference_lasso

slow = pytest.mark.slow
ZEROS = np.zeros(5)


def least_squares(w, data):
    residuals = data[0] @ w - data[1]
    return jnp.mean(residuals**2) / 2, {"worst": jnp.max(jnp.abs(residuals))}


def prox_lasso(x, l1reg=None, scaling=1.0):
    return jnp.sign(x) * jax.nn.relu(jnp.abs(x) - l1reg * scaling)


def solver(**options):
    return ProximalGradient(fun=least_squares, prox=prox_lasso, has_aux=True, **options)


def test_lasso_with_aux():
    params, state = solver(tol=1e-10).run(ZEROS, hyperparams_prox=0.1, data=(X, Y))
    assert_close(params, W1, 1e-7)
    assert params[3] == 0 and state.error <= 1e-10 and state.status == Status.CONVERGED
    assert_close(state.aux["worst"], np.abs(X @ W1 - Y).max(), 1e-7)


def test_tol_and_maxiter_stop_a_run():
    loose, tight, short = (
        solver(**options).run(ZEROS, hyperparams_prox=0.1, data=(X, Y)).state
        for options in ({"tol": 0.1}, {"tol": 1e-10}, {"maxiter": 2})
    )
    assert 1e-6 < loose.error <= 0.1 and loose.iter_num < tight.iter_num
    assert short.iter_num == 2 and short.status == Status.MAX_STEPS and short.error > 1e-3


def test_bad_data_shows_in_the_error_and_the_status():
    state = solver().run(ZEROS, hyperparams_prox=0.1, data=(X, Y * np.nan)).state
    assert np.isnan(state.error) and state.status == Status.NON_FINITE


def test_the_optimality_error_is_that_of_a_unit_step():
    w = np.ones(5)
    expected = np.linalg.norm(prox_lasso(w - (X @ w - Y) @ X / 30, 0.1) - w)
    assert_close(solver().l2_optimality_error(w, 0.1, (X, Y)), expected, 1e-12)
    assert solver().l2_optimality_error(W1, hyperparams_prox=0.1, data=(X, Y)) < 1e-7


def test_a_manual_loop_converges_and_follows_a_new_strength():
    manual, params = solver(), ZEROS
    state = manual.init_state(params, 0.1, (X, Y))
    assert np.isinf(state.error)
    for alpha in (0.1, 0.01):
        for _ in range(60):
            params, state = manual.update(params, state, alpha, (X, Y))
        assert_close(params, reference_lasso(X, Y, alpha), 1e-7)
    assert state.iter_num == 120 and state.error < 1e-7


@slow
def test_vmap_of_jacrev_and_nan_for_a_run_that_was_cut_short():
    def solve(alpha, maxiter):
        return solver(tol=1e-9, maxiter=maxiter).run(ZEROS, alpha, (X, Y)).params

    slopes = jax.jit(jax.vmap(jax.jacrev(solve)))(np.array([0.1, 10, 0.1]), np.array([500, 500, 2]))
    assert_close(slopes[:2], [W1_SLOPE, ZEROS], 1e-6)
    assert np.isnan(slopes[2]).all()


@slow
def test_multinomial_with_a_pytree():
    labels = np.digitize(Y, [-1, 2])

    def loss(params, X, labels):
        return jnp.mean(
            optax.softmax_cross_entropy_with_integer_labels(X @ params[0] + params[1], labels)
        )

    def prox_ridge(params, l2reg, scaling=1.0):
        return params[0] / (1 + l2reg * scaling), params[1]

    start = jnp.zeros((5, 3)), jnp.zeros(3)
    weights, bias = jax.jit(ProximalGradient(loss, prox_ridge, tol=1e-9).run)(
        start, 0.1, X, labels
    ).params
    errors = (softmax(X @ weights + bias, axis=1) - np.eye(3)[labels]) / len(X)
    assert_close(
        weights, -X.T @ errors / 0.1, 1e-6
    )  # which only the minimum of a strictly convex problem meets
    assert np.abs(errors.sum(0)).max() < 1e-8


def plain(w, data):
    return least_squares(w, data)[0]


@slow
@pytest.mark.parametrize(
    "options",
    [
        {
            "fun": jax.value_and_grad(least_squares, has_aux=True),
            "value_and_grad": True,
            "has_aux": True,
        },
        {
            "fun": plain,
            "value_and_grad": jax.value_and_grad(plain),
            "stepsize": lambda _: 0.1,
            "acceleration": False,
        },
    ],
    ids=["fun returns both", "a function of both"],
)
def test_a_projection_with_a_given_gradient_in_float32(options):
    with jax.enable_x64(False):
        projected = ProximalGradient(
            prox=lambda x, _, scaling: jnp.maximum(x, 0), tol=1e-5, **options
        )
        params = jax.jit(projected.run)(jnp.ones(5), None, (np.float32(X), np.float32(Y))).params
    assert params.dtype == np.float32
    assert_close(params, nnls(X, Y)[0], 1e-4)


def projection_box(x, hyperparams):
    return jnp.clip(x, *hyperparams)


def in_box(upper):
    return lsq_linear(X, Y, (-0.5, upper), method="bvls").x


def test_projected_gradient_finds_the_least_in_a_box_and_compiles_once(caplog):
    def run(upper):
        solver = ProjectedGradient(least_squares, projection_box, has_aux=True, tol=1e-10)
        return solver.run(ZEROS, hyperparams_proj=(-0.5, upper), data=(X, Y))

    params, state = run(1.0)
    assert_close(params, in_box(1.0), 1e-7)
    assert params.max() == 1 and state.status == Status.CONVERGED
    with jax.log_compiles():
        assert_close(run(0.5).params, in_box(0.5), 1e-7)
    assert "Compiling" not in caplog.text


@slow
def test_projected_gradient_by_hand_and_under_transformations():
    manual = ProjectedGradient(plain, projection_box, tol=1e-10)
    problem = {"hyperparams_proj": (-0.5, 1.0), "data": (X, Y)}
    params, state = ZEROS, manual.init_state(ZEROS, **problem)
    assert manual.l2_optimality_error(params, **problem) > 0.1
    for _ in range(60):
        params, state = manual.update(params, state, **problem)
    assert_close(params, in_box(1.0), 1e-7)
    assert manual.l2_optimality_error(params, **problem) < 1e-7

    uppers = np.array([0.5, 1.0])
    slope = jax.jacrev(lambda upper: manual.run(ZEROS, (-0.5, upper), (X, Y)).params)
    expected = [(in_box(upper + 1e-5) - in_box(upper - 1e-5)) / 2e-5 for upper in uppers]
    assert_close(jax.jit(jax.vmap(slope))(uppers), expected, 1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="projection"):
        ProjectedGradient(plain, 0.1)
    with pytest.raises(ValueError, match="tol"):
        ProjectedGradient(plain, projection_box, tol=-1.0)
    for name, value in {"prox": 0.1, "maxiter": -1, "tol": -1.0}.items():
        with pytest.raises((TypeError, ValueError), match=name):
            ProximalGradient(plain, **{name: value})
    with pytest.raises(TypeError, match="has_aux"):
        ProximalGradient(least_squares).run(ZEROS, None, (X, Y))
