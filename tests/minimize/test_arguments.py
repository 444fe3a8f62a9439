"""What `minimize` accepts, and how it refuses the rest."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxgmm
from jaxgmm import Status, methods, prox
from tests.minimize.regression import W1, X, Y, assert_close

START = np.zeros(5)


def misfit(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def square(x):
    return jnp.sum(x**2)


@pytest.mark.parametrize(
    ("options", "kind", "words"),
    [
        ({"fun": 3}, TypeError, "fun must be a function"),
        ({"fun": lambda x: x}, ValueError, "fun must return a scalar"),
        ({"fun": lambda x: 1j * square(x)}, TypeError, "fun must return a real scalar"),
        ({"fun": lambda x: (square(x), x)}, TypeError, "has_aux=True"),
        ({"has_aux": True}, TypeError, "a pair"),
        ({"grad": 3}, TypeError, "grad must be a function"),
        ({"grad": lambda x: x[1:]}, ValueError, "grad must return the shapes of x0"),
        ({"x0": np.array([0, np.nan])}, ValueError, "x0 must be finite"),
        ({"x0": np.zeros(0)}, ValueError, "x0 holds no numbers"),
        ({"x0": "zero"}, TypeError, "x0 must hold numbers"),
        ({"penalty": 0.1}, TypeError, "penalty must hold penalties"),
        ({"penalty": prox.L1}, TypeError, "penalty must be an instance"),
        ({"penalty": {"w": prox.L1(1)}}, ValueError, "penalty must be a pytree prefix"),
        ({"penalty": prox.L1(np.ones(3))}, ValueError, "alpha has shape"),
        ({"penalty": optax.projections.projection_l1_ball}, TypeError, "Wrap it"),
        ({"penalty": lambda v, step: v[1:]}, ValueError, "prox was given shapes"),
        ({"method": "AGMM"}, TypeError, "method must be an instance"),
        ({"tol": -1}, ValueError, "tol must be non-negative"),
        ({"tol": np.nan}, ValueError, "tol must be non-negative"),
        ({"tol": [1, 2]}, ValueError, "tol must be a scalar"),
        ({"max_steps": -1}, ValueError, "max_steps must be a whole number"),
        ({"max_steps": 2.5}, ValueError, "max_steps must be a whole number"),
        ({"lipschitz": 0}, ValueError, "lipschitz must be finite and positive"),
        ({"state": {}}, TypeError, "state must be"),
    ],
)
def test_a_bad_argument_is_named(options, kind, words):
    with pytest.raises(kind, match=words):
        jaxgmm.minimize(**{"fun": square, "x0": START} | options)


def never(x):
    raise AssertionError("a limit must be refused before any tracing")


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxgmm.minimize(never, START, max_steps=10**9 + 1), "max_steps .* 1,000,000,000"),
        (
            lambda: jaxgmm.minimize(never, START, max_steps=10**7 + 1, history=True),
            "10,000,000 when history=True",
        ),
        (lambda: methods.QuasiNewton(33), "memory must be between 1 and 32"),
        (lambda: methods.AGMM(129), "memory must be between 1 and 128"),
    ],
)
def test_a_limit_is_refused_at_once(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def test_float32_stays_float32_and_new_numbers_compile_nothing():
    traces = []

    def traced(w, X, y):
        traces.append(w.dtype)
        return misfit(w, X, y)

    def fit(alpha, y):
        x0, columns = START.astype(np.float32), X.astype(np.float32)
        columns.setflags(write=False)
        return jaxgmm.minimize(traced, x0, prox.L1(alpha), args=(columns, y.astype(np.float32)))

    first, count = fit(0.1, Y), len(traces)
    others = [
        fit(alpha, y) for alpha, y in ((np.float64(0.1), -Y), (0.01, Y), (1, Y), (10.0, 2 * Y))
    ]
    assert len(traces) == count
    assert first.x.dtype == first.value.dtype == np.float32
    assert_close(first.x, W1, np.float32)
    assert_close(others[0].x, np.negative(W1), np.float32)
    assert not others[-1].x.any()


def test_integers_aux_and_a_given_gradient(dtype):
    def opaque(w, X, y):
        residual = X @ jax.lax.stop_gradient(w) - y
        return jnp.mean(residual**2) / 2, {"residual": residual}

    def gradient(w, X, y):
        return (X @ w - y) @ X / len(y)

    columns, y = np.rint(20 * X).astype(np.int8), np.rint(Y).astype(int)
    sol = jaxgmm.minimize(
        opaque, np.zeros(5, int), prox.L1(0.1), args=(columns, y), grad=gradient, has_aux=True
    )
    assert sol.x.dtype == dtype
    assert_close(sol.x, [0.10607993, 0.00135590, -0.15393437, -0.00233452, 0.04305584], dtype)
    np.testing.assert_allclose(sol.aux["residual"], columns @ np.asarray(sol.x) - y, atol=1e-4)


def test_half_precision_is_solved_in_float32_and_each_leaf_keeps_its_dtype():
    def split(p, X, y):
        return misfit(jnp.concatenate(p), X, y)

    x0 = jnp.zeros(2, jnp.bfloat16), jnp.zeros(3, jnp.float16)
    sol = jaxgmm.minimize(
        split, x0, prox.L1(0.1), args=(X.astype(np.float32), Y.astype(np.float32))
    )
    for got, like, wanted in zip(sol.x, x0, (W1[:2], W1[2:]), strict=True):
        assert got.dtype == like.dtype
        np.testing.assert_allclose(
            np.asarray(got, float), wanted, rtol=float(jnp.finfo(like.dtype).eps)
        )


@pytest.mark.slow
def test_traced_options_are_judged_lane_by_lane_and_a_bad_guess_at_l_is_harmless():
    def lane(tol, max_steps, lipschitz):
        return jaxgmm.minimize(
            misfit,
            START,
            prox.L1(0.1),
            args=(X, Y),
            tol=tol,
            max_steps=max_steps,
            lipschitz=lipschitz,
        )

    rows = [
        (1e-9, 999, 1e-12),
        (1e-9, 999, 1e12),
        (1e-9, 2, 1),
        (-1, 99, 1),
        (1e-9, -1, 1),
        (1e-9, 99, 0),
    ]
    tol, max_steps, lipschitz = np.array(rows).T
    sol = jax.vmap(lane)(tol, max_steps.astype(int), lipschitz)
    assert list(sol.status) == [Status.CONVERGED] * 2 + [Status.MAX_STEPS] + [Status.INVALID] * 3
    assert_close(sol.x[:2], [W1, W1], np.float64)
