"""`jit=False`, with functions that look at the values of their arguments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import Status
from jaxgmm.compat import ProximalGradient

TARGET = np.array([3.0, 4.0])
START = np.zeros(2)


def distance(w):
    if w[0] > 1e6:
        return jnp.sum(w**4)
    return jnp.sum((w - TARGET) ** 2) / 2


def prox_norm(x, strength, scaling=1.0):
    length = np.linalg.norm(x)
    if length <= strength * scaling:
        return 0 * x
    return x * (1 - strength * scaling / length)


@pytest.mark.slow
def test_fun_and_prox_may_branch_in_python():
    solver = ProximalGradient(distance, prox_norm, tol=1e-5, jit=False)
    params, state = solver.run(START, 1.0)
    assert state.status == Status.CONVERGED
    np.testing.assert_allclose(params, [2.4, 3.2], rtol=1e-5)
    assert solver.l2_optimality_error(params, 1.0) < 1e-5

    state = solver.init_state(params, None)
    for _ in range(3):
        params, state = solver.update(params, state, 10.0)
    np.testing.assert_array_equal(params, [0, 0])


def test_with_jit_or_under_a_transformation_they_may_not():
    with pytest.raises(TypeError, match="traced array"):
        ProximalGradient(distance, prox_norm).run(START, 1.0)
    solver = ProximalGradient(distance, prox_norm, jit=False)
    with pytest.raises(TypeError, match="traced array"):
        jax.grad(lambda strength: solver.run(START, strength).params[0])(1.0)
