"""Fits without a dual that hide a gain, and float32 fits that are right but hard to certify."""

import jax
import numpy as np
import pytest
from sklearn.linear_model import LassoLars, LogisticRegression, PoissonRegressor

from bench.common.reference import Regression
from bench.linear.sweep import newton
from jaxgmm import lasso, linear, prox

slow = pytest.mark.slow
MISSING = 9999999


def assert_right(fit, coef):
    assert fit.converged
    np.testing.assert_allclose(fit.coef, coef, rtol=0, atol=1e-3 * np.abs(coef).max())


def labelled():
    """The first row is so far on its own side that the fit is the one without it."""
    random = np.random.RandomState(0)
    X = random.randn(200, 2)
    y = X @ [2, -1] + random.logistic(size=200) > 0
    X[0, 0], y[0] = MISSING, True
    return X, y


def test_one_outlying_cell_does_not_hide_its_column(dtype):
    X, y = labelled()
    assert_right(linear.fit(X.astype(dtype), y, None, loss="logistic"), [1.70380, -1.32193])


@slow
def test_nor_does_it_where_only_that_column_is_free(dtype):
    X, y = labelled()
    strengths = np.array([0, 0.02])
    # On a column so much longer, the common strength is as good as none.
    stretch = np.array([1e4, 1])
    reference = LogisticRegression(
        l1_ratio=1, C=1 / (0.02 * len(y)), solver="liblinear", intercept_scaling=1e4, tol=1e-10
    )
    coef = reference.set_params(random_state=0).fit(X[1:] * stretch, y[1:]).coef_[0] * stretch
    assert_right(linear.fit(X.astype(dtype), y, prox.L1(strengths), loss="logistic"), coef)


@slow
def test_nor_in_counts(dtype):
    random = np.random.RandomState(0)
    X = random.randn(200, 2)
    y = random.poisson(np.exp(X @ [-0.8, 0.4])).astype(dtype)
    X[0, 0], y[0] = MISSING, 0
    reference = PoissonRegressor(alpha=0, solver="newton-cholesky", tol=1e-12).fit(X[1:], y[1:])
    assert_right(linear.fit(X.astype(dtype), y, None, loss="poisson"), reference.coef_)


@slow
def test_classes_on_raw_columns_converge(dtype):
    alpha = 1e-3
    for seed in range(40):
        random = np.random.RandomState(seed)
        X = random.randn(200, 5)
        y = np.argmax(X @ random.randn(5, 3) + random.gumbel(size=(200, 3)), axis=1)
        X = (X * np.logspace(-2, 2, 5)).astype(dtype)
        fit = linear.fit(X, y, prox.L1(alpha), loss="multinomial")
        problem = Regression(X.astype(float), np.eye(3)[y], "multinomial")
        assert fit.converged
        least = newton.solve(problem, np.full((5, 3), alpha)).value
        np.testing.assert_allclose(fit.value, least, rtol=0, atol=2e-6)


@slow
def test_a_small_strength_on_wide_data_converges_in_float32():
    """With so much noise the support nears n, where progress is slow and hidden by rounding."""
    random = np.random.RandomState(3)
    X = random.randn(1000, 3000)
    y = X[:, :300] @ random.randn(300) + 10 * random.randn(1000)
    problem = Regression(X, y)
    alpha = 1e-3 * problem.alpha_max()
    with jax.enable_x64(False):
        fit = lasso(np.float32(X), np.float32(y), alpha)
    assert fit.converged
    coef = np.float64(fit.coef)
    ours = problem.misfit(coef, np.float64(fit.intercept)) + alpha * np.abs(coef).sum()
    # Coordinate descent is too slow here. The homotopy ends at the exact solution.
    exact = LassoLars(alpha, max_iter=10_000, fit_path=False).fit(X, y)
    coef = exact.coef_.ravel()
    least = problem.misfit(coef, np.squeeze(exact.intercept_)) + alpha * np.abs(coef).sum()
    assert abs(ours - least) <= 1e-6 * problem.null_value()
