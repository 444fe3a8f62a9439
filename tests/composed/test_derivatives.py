"""Derivatives of a denoised image, whose dual is not unique, against differences of cvxpy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from tests.composed.images import CLEAN, NOISY, denoise, reference

pytestmark = pytest.mark.slow
ALPHA = 0.25
DIRECTION = np.random.default_rng(1).normal(size=NOISY.shape) + CLEAN
STEP = 1e-4


def by_differences(isotropic):
    """Of the squared error and of the minimum, in the strength and along a move of the data."""

    def at(alpha, noisy):
        x, value = reference(alpha, noisy, isotropic)
        return np.array([np.sum((x - CLEAN) ** 2), value])

    moves = [(STEP, 0), (0, STEP * DIRECTION)]
    return np.array([at(ALPHA + a, NOISY + d) - at(ALPHA - a, NOISY - d) for a, d in moves]).T / (
        2 * STEP
    )


@pytest.mark.parametrize(("isotropic", "mode"), [(True, jax.jacrev), (False, jax.jacfwd)])
def test_in_the_strength_and_in_the_data_in_float32(isotropic, mode):
    def results(moves):
        found = denoise(ALPHA + moves[0], NOISY + moves[1] * DIRECTION, isotropic)
        return jnp.stack([jnp.sum((found.x - CLEAN) ** 2), found.value])

    with jax.enable_x64(False):
        found = jax.jit(mode(results))(jnp.zeros(2))
    np.testing.assert_allclose(found, by_differences(isotropic), rtol=1e-2)
