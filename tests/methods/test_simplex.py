"""The inner solvers, against an exhaustive search of the faces of the simplex."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm.methods._bundle.simplex import SOLVERS, InnerSolver, quadratic

FILLED = np.array([True, False, True, True, True, False])


def least_value(hessian, offsets):
    values, slots = [], np.flatnonzero(FILLED)
    for size in range(1, slots.size + 1):
        for face in map(list, itertools.combinations(slots, size)):
            block, ones = hessian[np.ix_(face, face)], np.ones((size, 1))
            system = np.block([[block, ones], [ones.T, np.zeros((1, 1))]])
            weights = np.linalg.lstsq(system, np.append(offsets[face], 1))[0][:-1]
            if weights.min() >= 0 and abs(weights.sum() - 1) < 1e-12:
                values.append(weights @ block @ weights / 2 - offsets[face] @ weights)
    return min(values)


@pytest.mark.parametrize("name", SOLVERS)
def test_the_solver_finds_the_minimum_on_the_filled_slots(name):
    rng = np.random.default_rng(0)
    slopes, offsets = rng.standard_normal((20, 6, 3)), rng.standard_normal((20, 6))
    slopes[0, 2] = slopes[0, 3]  # parallel cuts
    hessians = slopes @ slopes.transpose(0, 2, 1)

    def solve(hessian, offset):
        return InnerSolver(name, 5000, 1e-10)(
            quadratic(hessian, offset, FILLED), jnp.eye(6)[0], jnp.bool_(True)
        )

    found, taken = jax.device_get(jax.jit(jax.vmap(solve))(hessians, offsets))
    assert np.all(found >= 0) and np.all(found[:, ~FILLED] == 0) and np.all(taken < 5000)
    np.testing.assert_allclose(found.sum(1), 1, rtol=1e-12)
    for weights, hessian, offset in zip(found, hessians, offsets, strict=True):
        value = weights @ hessian @ weights / 2 - offset @ weights
        assert value == pytest.approx(least_value(hessian, offset), abs=1e-9)
