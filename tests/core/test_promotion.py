"""Every entry point traces under strict dtype and rank promotion, with 64-bit types switched on."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgmm
from jaxgmm import prox
from tests.pipelines.problems import METHODS


@pytest.fixture(autouse=True)
def _strict():
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        yield


def fun(x):
    return jnp.sum(jnp.abs(x - 1) ** 2)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_minimize(method, dtype):
    def solve(x0):
        options = {"method": METHODS[method], "max_steps": 9, "history": True, "keep_state": True}
        return jaxgmm.minimize(fun, x0, prox.L1(0.1), **options)

    solution = jax.eval_shape(solve, np.zeros((2, 3), dtype))
    assert solution.x.dtype == dtype and solution.residual.dtype == np.float32


def test_a_derivative_of_a_batch():
    def loss(alpha):
        return jnp.sum(jaxgmm.minimize(fun, jnp.zeros(3, np.float32), prox.L1(alpha)).x)

    assert jax.eval_shape(jax.vmap(jax.grad(loss)), np.ones(2, np.float32)).dtype == np.float32


def test_stepwise_solves():
    def update(w):
        optimizer = jaxgmm.optax.gmm(prox.L1(0.1))
        updates, _ = optimizer.update(w, optimizer.init(w), w, value_fn=fun)
        return updates, jaxgmm.compat.ProximalGradient(fun).run(w).params

    results = jax.eval_shape(update, np.zeros(3, np.float32))
    assert [result.dtype for result in results] == [np.float32, np.float32]
