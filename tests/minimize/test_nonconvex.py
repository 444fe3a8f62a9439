"""Without convexity a solve descends to a stationary point, and claims no bound."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm import prox

ALPHA = 0.02
_random = np.random.default_rng(0)
INPUTS = _random.standard_normal((200, 6))
TARGETS = np.tanh(INPUTS[:, 0] - INPUTS[:, 1]) + 0.05 * _random.standard_normal(200)
START = {"hidden": 0.3 * _random.standard_normal((6, 3)), "out": 0.3 * _random.standard_normal(3)}


def network(p, inputs, targets):
    misfit = jnp.tanh(inputs @ p["hidden"]) @ p["out"] - targets
    return jnp.mean(misfit**2) / 2 + 5e-3 * jnp.sum(p["out"] ** 2)


# Each penalty, the size on which it acts, and its slope in that size.
PENALTIES = {
    "group lasso": (
        prox.GroupLasso(ALPHA, axis=1),
        lambda w: np.broadcast_to(np.linalg.norm(w, axis=1, keepdims=True), w.shape),
        lambda size: np.full_like(size, ALPHA),
    ),
    "MCP": (prox.MCP(ALPHA, 30.0), np.abs, lambda size: np.maximum(ALPHA - size / 30, 0)),
    "SCAD": (
        prox.SCAD(ALPHA, 30.0),
        np.abs,
        lambda size: np.clip((30 * ALPHA - size) / 29, 0, ALPHA),
    ),
}


@pytest.mark.parametrize(
    ("name", "precision"),
    [
        ("group lasso", np.float32),
        ("MCP", np.float64),
        pytest.param("SCAD", np.float32, marks=pytest.mark.slow),
    ],
)
def test_a_small_network(name, precision):
    penalty, size_of, slope_at = PENALTIES[name]
    x0, args = jax.tree.map(lambda leaf: leaf.astype(precision), (START, (INPUTS, TARGETS)))
    sol = jaxgmm.minimize(
        network, x0, {"hidden": penalty, "out": None}, args=args, history=True, max_steps=3000
    )
    assert sol.gap == np.inf
    assert np.diff(sol.history.value[: sol.num_steps]).max() <= 10 * np.finfo(precision).eps

    point = jax.tree.map(lambda leaf: np.asarray(leaf, float), sol.x)
    gradient, w = (
        jax.device_get(jax.jit(jax.grad(network))(point, INPUTS, TARGETS)),
        point["hidden"],
    )
    size, tol = size_of(w), 1e-5 if precision is np.float32 else 1e-8
    used = size > 0
    assert list(np.flatnonzero(used.any(axis=1))) == [0, 1]
    assert np.abs(gradient["out"]).max() < tol
    assert (
        np.abs(gradient["hidden"][used] + slope_at(size[used]) * w[used] / size[used]).max() < tol
    )
    assert size_of(gradient["hidden"])[~used].max() < ALPHA


@pytest.mark.slow
def test_rosenbrock_from_many_starts(dtype):
    def valley(x):
        return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2

    starts = np.random.default_rng(0).uniform(-3, 3, (32, 2)).astype(dtype)
    sol = jax.vmap(lambda x0: jaxgmm.minimize(valley, x0))(starts)
    assert sol.converged.all()
    np.testing.assert_allclose(sol.x, 1, atol=1e-3 if dtype is np.float32 else 1e-5)
    assert sol.num_grads.max() < 400
