"""Without a penalty to hold them, nearly dependent columns hide a gain behind a tiny gradient."""

import jax
import numpy as np
import pytest
import scipy.sparse
from sklearn.linear_model import LogisticRegression

import jaxgmm
from jaxgmm import linear, prox

ALLOWED = {np.float32: 1e-5, np.float64: 1e-8}
NEAR = {np.float32: [1e-2, 1e-4, 1e-5, 3e-6], np.float64: [1e-4, 1e-9, 1e-11, 1e-13]}
# Degrees whose powers have a condition number well below 1/√eps.
WITHIN_REACH = {np.float32: [3], np.float64: [3, 6]}


def excess(X, y, basis, coef, intercept):
    """Over least squares on a well-conditioned basis of the same columns, as a share of F(0)."""
    X, y, basis = X.astype(float), y.astype(float), np.c_[basis, np.ones(len(y))]
    best = y - basis @ np.linalg.lstsq(basis, y)[0]
    ours = y - X @ np.asarray(coef, float) - float(intercept)
    return (ours @ ours - best @ best) / (len(y) * y.var())


def near_twins(dtype, apart, seed):
    rng = np.random.default_rng(seed)
    X = rng.standard_normal((40, 6))
    y = X @ np.array([1, 0.5, 1, 1, 1, 1]) + rng.standard_normal(40)
    X[:, 1] = X[:, 0] + apart * X[:, 1]
    X = X.astype(dtype)
    basis = X.astype(float)
    basis[:, 1] = (basis[:, 1] - basis[:, 0]) / apart
    return X, y.astype(dtype), basis


@pytest.mark.parametrize(
    "penalty",
    [
        prox.L1(0.0),
        pytest.param(None, marks=pytest.mark.slow),
        pytest.param(
            prox.Box(np.array([-np.inf, -np.inf, 0, 0, 0, 0]), np.inf), marks=pytest.mark.slow
        ),
        pytest.param(lambda v, step: v, marks=pytest.mark.slow),
    ],
)
def test_near_twins_are_fitted_or_flagged(dtype, penalty):
    cases = [near_twins(dtype, apart, seed) for apart in NEAR[dtype] for seed in range(5)]
    X, y, _ = map(np.stack, zip(*cases, strict=True))
    fits = jax.vmap(lambda X, y: linear.fit(X, y, penalty, max_steps=2000))(X, y)
    errors = np.array(
        [excess(*case, *fit) for case, *fit in zip(cases, fits.coef, fits.intercept, strict=True)]
    )
    is_right = errors <= ALLOWED[dtype]
    converged = np.asarray(fits.converged)
    assert np.all(is_right[converged])
    # The twins furthest apart are within reach of either precision.
    assert np.all(is_right[:5])
    assert np.all(converged[:5]) or not isinstance(penalty, prox.Penalty | None)
    # The nearest hide a gain that the method misses, so the closing search has to speak up.
    assert np.any(np.asarray(fits.status)[-5:][~is_right[-5:]] == jaxgmm.Status.STALLED)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_high_powers_are_fitted_or_flagged(dtype, form):
    t = np.linspace(0, 1, 200)
    for degree in (3, 6, 9, 14):
        X = (t[:, None] ** np.arange(1, degree + 1)).astype(dtype)
        for waves in (3, 10, 25):
            y = np.sin(waves * t).astype(dtype)
            fit = linear.fit(form(X), y, None)
            basis = np.polynomial.legendre.legvander(2 * t - 1, degree)[:, 1:]
            if fit.converged or degree in WITHIN_REACH[dtype]:
                assert fit.converged
                assert excess(X, y, basis, fit.coef, fit.intercept) <= ALLOWED[dtype]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
def test_the_end_of_a_path_is_judged_too(dtype):
    X, y, basis = near_twins(dtype, NEAR[dtype][-1], 0)
    path = linear.path(X, y, prox.L1(1.0), alphas=np.array([0.1, 0.0]))
    assert path.converged[0]
    assert path.converged[1] == (
        excess(X, y, basis, path.coef[1], path.intercept[1]) <= ALLOWED[dtype]
    )


@pytest.mark.slow
def test_near_twins_in_a_classifier_are_flagged(dtype):
    X, y, basis = near_twins(dtype, NEAR[dtype][-1], 0)
    X, basis, labels = X[:, :3], basis[:, :3], y > 0
    with pytest.warns(jaxgmm.ConvergenceWarning):
        fit = linear.fit(X, labels, None, loss="logistic")
    best = LogisticRegression(C=np.inf).fit(basis, labels).decision_function(basis)
    assert fit.value > np.mean(np.logaddexp(0, best) - labels * best) + 1e-4


@pytest.mark.slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_exact_dependence_is_no_obstacle(dtype, form):
    for seed in range(10):
        rng = np.random.default_rng(seed)
        first, second = np.sort(rng.integers(3, size=3000)), rng.integers(4, size=3000)
        celsius = rng.normal(15, 10, 3000)
        basis = np.c_[np.eye(3)[first], np.eye(4)[second], celsius]
        X = np.c_[basis, 1.8 * celsius + 32].astype(dtype)
        y = (first * second + celsius / 10 + rng.standard_normal(3000)).astype(dtype)
        fit = linear.fit(form(X), y, None)
        assert fit.converged and excess(X, y, basis, fit.coef, fit.intercept) <= ALLOWED[dtype]
