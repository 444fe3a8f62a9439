"""Derivatives in what has no effect on the fit itself: weights of 0, and constant columns."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.special import expit

from jaxgmm import lasso, linear, prox
from tests.linear.stress.test_lanes_and_rows import ALPHA, ROWS, regression

pytestmark = pytest.mark.slow
FIRST_DROPPED = np.r_[0, np.ones(ROWS - 1)]


def assert_close(found, expected, dtype):
    share = 1e-3 if dtype == np.float32 else 1e-6
    assert_allclose(found, expected, rtol=0, atol=share * np.abs(expected).max())


def ridge_in_weights(X, y, weights, loss):
    """The Jacobian of (w, b) in the weights, from Newton's method and the optimality condition."""
    X = np.c_[X, np.ones(len(X))]
    ridge = np.diag([ALPHA] * (X.shape[1] - 1) + [0])
    shares = weights / weights.sum()
    x = np.zeros(X.shape[1])
    for _ in range(30):
        mean = expit(X @ x) if loss == "logistic" else X @ x
        curvature = mean * (1 - mean) if loss == "logistic" else 1
        gradients = X * (mean - y)[:, None]
        hessian = X.T * (shares * curvature) @ X + ridge
        x -= np.linalg.solve(hessian, shares @ gradients + ridge @ x)
    return -np.linalg.solve(hessian, (gradients - shares @ gradients).T) / weights.sum()


def test_the_value_in_a_weight_of_zero(dtype):
    X, y = regression()
    slope = jax.grad(lambda w: lasso(X, y + 3, ALPHA, sample_weight=w).value)(FIRST_DROPPED)
    assert_allclose(slope[0], 7.91e-6, rtol=1e-3)


@pytest.mark.parametrize(
    ("loss", "form"), [("squared", scipy.sparse.csr_array), ("logistic", np.asarray)]
)
def test_the_fit_in_weights_of_zero(dtype, loss, form):
    X, y = regression(loss=loss)
    weights = np.arange(ROWS) % 3.0
    X[:, 0] += 5
    X[weights > 0, 2] = 2  # constant where it counts
    X[0] = 0

    def model(weights):
        fit = linear.fit(form(X), y, prox.Ridge(ALPHA), loss=loss, sample_weight=weights)
        return jnp.append(fit.coef, fit.intercept)

    assert_close(jax.jacrev(model)(weights), ridge_in_weights(X, y, weights, loss), dtype)


def test_a_dropped_row_that_overflows_spoils_only_its_own_derivative(dtype):
    X, y = regression()
    expected = ridge_in_weights(X[1:], y[1:], np.ones(ROWS - 1), "squared")[:-1]
    X[0], y[0] = np.finfo(dtype).max, -np.finfo(dtype).max

    def coef(weights):
        return linear.fit(X, y, prox.Ridge(ALPHA), sample_weight=weights).coef

    for jacobian in (jax.jacrev, jax.jacfwd):
        found = jacobian(coef)(FIRST_DROPPED)
        assert np.isnan(found[:, 0]).all()
        assert_close(found[:, 1:], expected, dtype)


def test_the_coefficients_in_a_constant_column(dtype):
    X, y = regression()
    direction = np.c_[np.zeros((ROWS, 2)), y]

    @jax.jit
    def slope(X):
        return jax.jvp(lambda X: linear.fit(X, y, prox.Ridge(0.1)).coef, (X,), (direction,))[1]

    for level in (0, 7.3, 1e6):
        X[:, 2] = level
        assert_allclose(slope(X), [0, 0, 7.1161], atol=2e-4)


def test_alpha_max_in_a_weight_of_zero(dtype):
    X, y = regression()

    def closed_form(weights):
        shares = weights / weights.sum()
        return jnp.abs((shares * (y - shares @ y)) @ X).max()

    def found(weights):
        return linear.alpha_max(X + 4, y + 3, prox.L1(1.0), sample_weight=weights)

    assert_close(jax.grad(found)(FIRST_DROPPED), jax.grad(closed_form)(FIRST_DROPPED), dtype)
