"""Linear models under the fused lasso on a graph."""

import cvxpy as cp
import jax
import numpy as np
import pytest

from jaxgmm import linear, prox
from tests.composed.images import solved

pytestmark = pytest.mark.slow
RNG = np.random.default_rng(0)
X = RNG.normal(size=(50, 9)) * RNG.uniform(0.5, 3, 9) + 2
SIGNAL = (X - 2) @ np.repeat([1.0, 0.0, -0.5], 3)
Y = SIGNAL + RNG.normal(size=50)
LABELS = (SIGNAL + RNG.logistic(size=50) > 0) * 1.0
RING = np.eye(9) - np.roll(np.eye(9), 1, axis=1)


def fused(alpha):
    return prox.L1(alpha) + prox.Composed(prox.L1(2 * alpha), RING)


def reference(alpha, loss="squared"):
    x = cp.Variable(10)
    z = X @ x[:9] + x[9]
    losses = (z - Y) ** 2 / 2 if loss == "squared" else cp.logistic(z) - cp.multiply(LABELS, z)
    return solved(cp.mean(losses) + alpha * (cp.norm1(x[:9]) + 2 * cp.norm1(RING @ x[:9])), x)


def test_a_logistic_path_has_true_gaps():
    alphas = [0.003, 0.1, 0.02]
    with jax.enable_x64(False):
        fits = linear.path(X, LABELS, fused(1.0), alphas, loss="logistic")
    assert fits.converged.all()
    for index, alpha in enumerate(alphas):
        best, least = reference(alpha, "logistic")
        assert -1e-6 <= fits.value[index] - least <= fits.gap[index] <= 1e-2 * least
        np.testing.assert_allclose(fits.value[index], least, rtol=1e-4)
        np.testing.assert_allclose([*fits.coef[index], fits.intercept[index]], best, atol=3e-2)


def test_least_squares_and_its_derivative():
    def results(alpha):
        fit = linear.fit(X, Y, fused(alpha))
        return (fit.coef, fit.intercept, fit.value), fit

    _, rates, fit = jax.jvp(results, (0.1,), (1.0,), has_aux=True)
    _, least = reference(0.1)
    assert fit.converged and fit.value - least <= fit.gap <= 1e-4 * least
    np.testing.assert_allclose(fit.value, least, rtol=1e-7)
    above, below = (np.hstack(reference(0.1 + step)) for step in (1e-4, -1e-4))
    np.testing.assert_allclose(np.hstack(rates), (above - below) / 2e-4, rtol=1e-3, atol=1e-4)
