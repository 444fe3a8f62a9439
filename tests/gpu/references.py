"""Well-conditioned problems, and scikit-learn's answers to them in float64."""

import jax.numpy as jnp
import numpy as np
from sklearn import linear_model

ALPHA = 0.1
# A fit within 1e-6·F(0) of the minimum has coefficients within about √(2e-6·F(0)/μ) of the best.
# Here F(0) is about 3, and the least eigenvalue μ about 1/2.
COEF_TOLERANCE = 4e-3
TIGHT = {"tol": 1e-12, "max_iter": 100_000}


def regression(n=120, p=8, targets=()):
    """X and y are float32, and each target has three true coefficients."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p))
    w = np.zeros((p, *targets))
    w[:3] = rng.uniform(1, 1.5, (3, *targets)) * rng.choice([-1, 1], (3, *targets))
    y = X @ w + 0.5 * rng.standard_normal((n, *targets)) + 1
    return X.astype(np.float32), y.astype(np.float32)


def fitted(model, X, y, **options):
    return model.fit(X.astype(float), y.astype(float), **options)


def lasso(X, y, alpha=ALPHA, **options):
    return fitted(linear_model.Lasso(alpha, **TIGHT, **options), X, y)


def lasso_coef(X, y, alpha=ALPHA):
    """With no intercept, as `misfit` has none."""
    return lasso(X, y, alpha, fit_intercept=False).coef_


def lasso_slope(X, coef):
    """The derivative in alpha of a lasso's coefficients, from its optimality condition."""
    support = coef != 0
    columns = X[:, support].astype(float)
    slope = np.zeros(len(coef))
    slope[support] = -np.linalg.solve(columns.T @ columns / len(X), np.sign(coef[support]))
    return slope


def l1_logistic(X, labels, alpha):
    options = {"C": 1 / (len(X) * alpha), "l1_ratio": 1, "solver": "saga", "random_state": 0}
    return fitted(linear_model.LogisticRegression(**options, **TIGHT), X, labels)


def misfit(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def assert_close(found, expected, tolerance=COEF_TOLERANCE):
    np.testing.assert_allclose(found, expected, rtol=0, atol=tolerance)
