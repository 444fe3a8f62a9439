"""Problems and references that the pipeline tests share."""

import jax.numpy as jnp
import numpy as np
from sklearn.linear_model import Lasso

from jaxgmm import methods

# The cheapest method to compile, for tests that are not about the method.
LEAN = methods.Restarted(methods.AGMM(1), rule="gradient", soft=False)
METHODS = {
    "default": None,
    "GMM": methods.GMM(4),
    "AGMM": methods.AGMM(4, inner="fgm"),
    "Restarted": methods.Restarted(methods.AGMM(4), rule="adaptive"),
    "FISTA": methods.FISTA(),
    "AMGS": methods.AMGS(),
    "OriginalGMM": methods.OriginalGMM(4),
}

_random = np.random.RandomState(0)
X = _random.randn(30, 5)
X[:, 1] += 0.8 * X[:, 0]
Y = X @ [2, 0, -3, 0, 0.5] + 1 + 0.1 * _random.randn(30)
# The LASSO on these without an intercept at alpha = 0.1, and its derivative in alpha.
W1 = np.array([1.94348564, 0.06469524, -2.78404557, 0, 0.60826717])
W1_SLOPE = np.array([-1.26180758, 0.13503597, 1.91340101, 0, -1.89752158])


def squared_loss(w, X, y):
    return jnp.mean((X @ w - y) ** 2) / 2


def regression(n, p, seed=0):
    random = np.random.RandomState(seed)
    X = random.randn(n, p)
    return X, X[:, :4] @ [2.0, -1.5, 1.0, 0.5] + 0.3 * random.randn(n)


def reference_lasso(X, y, alpha, fit_intercept=False, sample_weight=None):
    model = Lasso(alpha=alpha, fit_intercept=fit_intercept, tol=1e-14, max_iter=10**6)
    return model.fit(X, y, sample_weight=sample_weight).coef_


def assert_close(actual, expected, tol):
    """Relative to the largest entry."""
    np.testing.assert_allclose(
        actual, expected, rtol=0, atol=tol * np.max(np.abs(expected)), equal_nan=False
    )


def accuracy(dtype):
    return 1e-3 if dtype == np.float32 else 1e-6
