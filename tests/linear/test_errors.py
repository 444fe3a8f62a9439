import jax
import numpy as np
import pytest
import scipy.sparse

from jaxgmm import ConvergenceWarning, Status, lasso, linear, methods, prox
from tests.linear.small import W0, X, y


def spoilt(array, value):
    array = np.array(array, float)
    array.flat[3] = value
    return array


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"X": spoilt(X, np.nan)}, ValueError, "X must be finite.*nan"),
        ({"X": spoilt(X, -np.inf)}, ValueError, "X must be finite.*-inf"),
        ({"y": spoilt(y, np.nan)}, ValueError, "y must be finite"),
        ({"y": y[1:]}, ValueError, "X has 30 rows and y has 29"),
        ({"X": X[:0], "y": y[:0]}, ValueError, "X has no rows"),
        ({"X": X[:, :0]}, ValueError, "X has no columns"),
        ({"X": X[:, 0]}, ValueError, "X must be a matrix"),
        ({"X": X * 1j}, TypeError, "X is complex"),
        ({"X": X.astype(str)}, TypeError, "X must hold numbers"),
        ({"X": [[1.0, 2.0], [3.0]]}, TypeError, "X must be a rectangular"),
        ({"X": np.ma.masked_greater(X, 2)}, ValueError, "X has masked"),
        ({"y": y[:, None, None]}, ValueError, "y must be a vector"),
        ({"alpha": -1}, ValueError, "alpha must be non-negative"),
        ({"alpha": np.nan}, ValueError, "alpha must be non-negative"),
        ({"alpha": np.ones(4)}, ValueError, r"alpha has shape \(4,\)"),
        ({"loss": "hinge"}, ValueError, "loss must be one of"),
        ({"loss": "logistic", "y": np.sign(y)}, ValueError, "y must be 0 or 1"),
        ({"loss": "logistic", "y": np.ones(30)}, ValueError, "y holds only one class"),
        ({"loss": "poisson"}, ValueError, "y must be finite and non-negative"),
        ({"loss": "poisson", "y": np.zeros(30)}, ValueError, "y is 0 for every sample"),
        ({"loss": "multinomial"}, ValueError, "y must be whole class labels"),
        (
            {"loss": "multinomial", "y": np.arange(30) % 3, "num_classes": 2},
            ValueError,
            "from 0 to 1",
        ),
        (
            {"loss": lambda z, y: ((z - y) ** 2).sum()},
            ValueError,
            "loss must return a value for each sample",
        ),
        ({"num_classes": 3}, ValueError, "num_classes goes with"),
        (
            {"sample_weight": spoilt(np.ones(30), -1)},
            ValueError,
            "sample_weight must be non-negative",
        ),
        (
            {"sample_weight": spoilt(np.ones(30), np.inf)},
            ValueError,
            "sample_weight must be finite",
        ),
        ({"sample_weight": np.zeros(30)}, ValueError, "sample_weight is zero for every"),
        ({"sample_weight": np.ones(29)}, ValueError, "sample_weight must have one entry"),
        ({"init": np.ones(4)}, ValueError, "init must have coefficients of shape"),
        ({"init": spoilt(np.ones(5), np.nan)}, ValueError, "init must be finite"),
        ({"tol": -1}, ValueError, "tol must be non-negative"),
        ({"method": methods.AGMM}, TypeError, "method must be an instance"),
        ({"history": True, "max_steps": 10**8}, ValueError, "max_steps.*10,000,000"),
        ({"X": linear.Operator(lambda w: w, (30, 5))}, ValueError, r"matvec must return.*\(30,\)"),
    ],
)
def test_bad_arguments_are_named(changes, error, words):
    with pytest.raises(error, match=words):
        lasso(**({"X": X, "y": y, "alpha": 0.1} | changes))


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: linear.fit(X, y, 0.1), TypeError, "penalty must be"),
        (lambda: linear.path(X, y, prox.NonNegative()), TypeError, "NonNegative has no alpha"),
        (lambda: linear.path(X, y, prox.Simplex(), [1.0]), TypeError, "Simplex has no alpha"),
        (
            lambda: linear.path(X, y, prox.Ridge(1.0)),
            TypeError,
            "no alpha at which every coefficient is zero",
        ),
        (
            lambda: linear.path(X, y, prox.ElasticNet(1.0, 0)),
            ValueError,
            "alphas must be given as values",
        ),
        (
            lambda: linear.path(X, y, prox.L1(1.0), [1, -1]),
            ValueError,
            "alphas must be non-negative",
        ),
        (lambda: linear.path(X, y, prox.L1(1.0), 0), ValueError, "alphas must be between"),
        (lambda: linear.path(X, y, prox.L1(1.0), tolerance=1), TypeError, "tolerance"),
        (
            lambda: linear.alpha_max(spoilt(X, np.nan), y, prox.L1(1.0)),
            ValueError,
            "X must be finite",
        ),
        (
            lambda: linear.alpha_max(scipy.sparse.csr_array(spoilt(X, np.inf)), y, prox.L1(1.0)),
            ValueError,
            "X must",
        ),
        (
            lambda: linear.cross_validate(X, y, prox.L1(1.0), folds=31),
            ValueError,
            "folds must be between 2 and 30",
        ),
        (
            lambda: linear.cross_validate(X, y, prox.L1(1.0), folds=np.ones(30)),
            ValueError,
            "folds must have between",
        ),
        (
            lambda: linear.cross_validate(X, y, prox.L1(1.0), folds=[0, 1]),
            ValueError,
            "folds must be a count",
        ),
        (
            lambda: lasso(X, y, 0.1).predict(X[:, 1:]),
            ValueError,
            "X has 4 columns, but the model has 5",
        ),
        (
            lambda: jax.jit(lambda y: lasso(X, y, 0.1, loss="multinomial"))(y > 1),
            TypeError,
            "pass num_classes",
        ),
    ],
)
def test_bad_calls_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call()


def test_a_faint_target_has_the_code_zero_if_the_strength_says_so():
    # The first is what a flat patch leaves when its mean is taken off in float64.
    scales = np.array([1e-17, 1e-17, 1e-25, 1e-25, 1e-25, 1])
    alphas = np.float32([0.1, 1e-18, 0.1, 1e-26, 0, 0.1])
    targets = np.float32(np.outer(scales, y))
    fits = jax.vmap(lambda y, alpha: lasso(np.float32(X), y, alpha))(targets, alphas)
    np.testing.assert_array_equal(fits.converged, alphas == np.float32(0.1))
    np.testing.assert_array_equal(fits.status[~fits.converged], Status.NON_FINITE)
    np.testing.assert_array_equal(fits.coef[:-1], 0)
    np.testing.assert_allclose(fits.intercept[2], 1e-25 * y.mean(), rtol=1e-5)
    np.testing.assert_allclose(fits.coef[-1], W0, atol=1e-3)


def test_a_target_whose_square_underflows_is_not_called_fitted():
    with pytest.warns(ConvergenceWarning):
        assert lasso(X, 1e-170 * y, 1e-171).status == Status.NON_FINITE
