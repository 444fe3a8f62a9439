"""Derivatives of a denoised image, whose dual is not unique, against differences of cvxpy's."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

from bench.penalties import images
from jaxgmm import minimize, prox
from tests.composed.images import CLEAN, NOISY, denoise, misfit, reference, solved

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


def test_a_photograph_has_a_derivative_though_many_pixels_are_nearly_flat():
    clean = images.photograph("camera", 64)
    noisy = clean + 0.1 * np.random.default_rng(0).normal(size=clean.shape)

    def error(x):
        return ((x - clean) ** 2).sum()

    with jax.enable_x64(False):
        found = jax.jit(jax.grad(lambda alpha: error(denoise(alpha, noisy).x)))(0.2)
    above, below = (error(reference(0.2 + step, noisy)[0]) for step in (1e-3, -1e-3))
    np.testing.assert_allclose(found, (above - below) / 2e-3, rtol=1e-2)


def test_a_trend_moves_with_its_data_as_a_spline_with_its_knots():
    times = np.linspace(0, 1, 100)
    series = np.sin(6 * times) + 0.2 * np.random.default_rng(0).normal(size=len(times))
    bends = np.diff(np.eye(len(times)), 2, axis=0)

    def trend(series):
        return minimize(misfit, series, prox.Composed(prox.L1(20.0), bends), args=(series,)).x

    with jax.enable_x64(False):
        _, found = jax.jit(lambda y, move: jax.jvp(trend, (y,), (move,)))(
            series, np.cos(25 * times)
        )
    x = cp.Variable(len(times))
    best, _ = solved(cp.sum_squares(x - series) / 2 + 20 * cp.norm1(bends @ x), x)
    splines = scipy.linalg.null_space(bends[np.abs(bends @ best) < 1e-7])
    np.testing.assert_allclose(found, splines @ (np.cos(25 * times) @ splines), atol=1e-3)
