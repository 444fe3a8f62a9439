"""Raw data at default settings, against a dual bound computed in NumPy and scikit-learn."""

import jax
import numpy as np
import pytest
from sklearn.datasets import load_breast_cancer
from sklearn.linear_model import Lasso

import jaxgmm
from bench.common import data
from bench.common.reference import Regression
from bench.linear import accuracy


@pytest.mark.parametrize(
    "name",
    [
        "diabetes",
        *(pytest.param(n, marks=pytest.mark.slow) for n in ("breast_cancer", "digits", "randhie")),
    ],
)
def test_raw_data_from_alpha_max_down(name):
    results = accuracy.measure(accuracy.regression(name, None))
    for precision, allowed, rounding in (("float64", 1e-9, 1e-14), ("float32", 1e-5, 1e-7)):
        assert results[precision].converged == len(accuracy.RATIOS)
        assert results[precision].error <= allowed
        assert results[precision].understated <= rounding


def logistic_support(X, y, weights, alpha, start):
    """Newton's method on a guessed support, which the optimality condition proves or refutes."""
    A, shares = np.c_[X, np.ones(len(y))], weights / weights.sum()
    x, signs = start.copy(), np.r_[np.sign(start[:-1]), 0]
    free = np.r_[start[:-1] != 0, True]
    for _ in range(10):
        means = 1 / (1 + np.exp(-A @ x))
        hessian = (A[:, free].T * (shares * means * (1 - means))) @ A[:, free]
        x[free] -= np.linalg.solve(hessian, ((shares * (means - y)) @ A + alpha * signs)[free])
    proven = np.all(np.sign(x[:-1]) == signs[:-1]) and np.all(
        np.abs((shares * (means - y)) @ A)[~free] <= alpha
    )
    return free[:-1] if proven else None


@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_bootstrap_supports_in_float32(loss):
    X, y = load_breast_cancer(return_X_y=True)
    X, y = data.standardised(X), y.astype(float)
    counts = (
        np.random.default_rng(0).multinomial(len(y), np.full(len(y), 1 / len(y)), 200).astype(float)
    )
    alpha = 0.02 * Regression(X, y).alpha_max()
    with jax.enable_x64(False):
        fits = jax.device_get(
            jax.vmap(lambda w: jaxgmm.lasso(X, y, alpha, loss=loss, sample_weight=w))(counts)
        )
    assert fits.coef.dtype == np.float32 and fits.converged.all()
    wrong = 0
    for weights, coef, intercept in zip(counts, fits.coef, fits.intercept, strict=True):
        if loss == "squared":
            reference = (
                Lasso(alpha, tol=1e-13, max_iter=10**5, precompute=True).fit(X, y, weights).coef_
                != 0
            )
        else:
            reference = logistic_support(X, y, weights, alpha, np.r_[coef, intercept].astype(float))
        wrong += reference is None or np.any(reference != (coef != 0))
    assert wrong <= 2
