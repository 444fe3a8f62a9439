"""What the plan of each platform compiles, and that each gives scikit-learn's answer."""

import chex
import jax
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path

from jaxgmm import lasso, linear, methods, prox
from jaxgmm._jax import platform
from jaxgmm._solver import loop
from jaxgmm.linear._inputs import as_design
from jaxgmm.linear._pipeline import plan
from tests.linear.small import B0, W0, X, assert_fit, correlated, y

slow = pytest.mark.slow
TIGHT = {"tol": 1e-14, "max_iter": 10**6}


def traced(function, *shapes):
    return jax.jit(function).trace(*(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes))


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.extend.core.jaxprs_in_params(equation.params):
            yield from equations(inner)


@pytest.mark.parametrize(
    "shape", [(30, 400), pytest.param((300, 40), marks=slow), pytest.param((200, 1000), marks=slow)]
)
def test_a_lasso_under_the_plan_of_an_accelerator(shape):
    X, y = correlated(*shape)
    for alpha in (1.0, 0.03):
        right = Lasso(alpha, **TIGHT).fit(X, y)
        with platform.forced(platform.ACCELERATOR):
            assert_fit(lasso(X, y, alpha), right.coef_, right.intercept_)


@slow
def test_a_path_and_a_batch_under_the_plan_of_an_accelerator(dtype):
    X, y = correlated(30, 400)
    alphas, coefs, _ = lasso_path(X, y, eps=0.02, alphas=20, **TIGHT)
    right = np.where(np.abs(coefs.T) > 1e-12, coefs.T, 0)
    with platform.forced(platform.ACCELERATOR):
        assert_fit(linear.path(X, y, prox.L1(1.0), alphas, fit_intercept=False), right)
        batch = jax.vmap(lambda alpha: lasso(X, y, alpha, fit_intercept=False))
        assert_fit(batch(alphas[1:]), right[1:])


@slow
def test_a_classifier_on_sets_of_two_sizes():
    X, y = correlated(200, 1000)
    labels = y > 3
    for alpha in (0.05, 0.0002):
        fit = lasso(X, labels, alpha, loss="logistic")
        gradient = (np.asarray(fit.predict(X)) - labels) @ X / 200
        w = np.asarray(fit.coef)
        assert fit.converged and np.all(np.abs(gradient) <= alpha * (1 + 1e-6))
        np.testing.assert_allclose(gradient[w != 0], -alpha * np.sign(w[w != 0]), rtol=1e-5)
    assert np.count_nonzero(w) > plan.FULL_SHARE * 128


@slow
@pytest.mark.parametrize("target", [platform.CPU, platform.ACCELERATOR], ids=["cpu", "accelerator"])
@pytest.mark.parametrize("shape", [(60, 8), (3000, 300)])
def test_the_guard_keeps_a_bundle(shape, target):
    X, y = correlated(*shape)
    C = 100 / len(y)
    right = LogisticRegression(C=C, solver="newton-cholesky", tol=1e-12).fit(X, y > 3)
    options = {"tol": 1e-14, "history": True, "max_steps": 500}
    with platform.forced(target):
        fit = linear.fit(X, y > 3, prox.Ridge(0.01), loss="logistic", **options)
    assert_fit(fit, right.coef_[0], right.intercept_[0])
    assert fit.history.inner_steps.any()


@slow
def test_a_start_with_more_coefficients_than_any_set_holds():
    X, y = correlated(30, 400)
    right = Lasso(0.1, **TIGHT).fit(X, y)
    start = np.random.default_rng(0).standard_normal(400)
    assert_fit(lasso(X, y, 0.1, init=start), right.coef_, right.intercept_)


@slow
def test_a_method_of_the_users_runs_on_working_sets_with_the_finish():
    X, y = correlated(30, 400)
    right = Lasso(0.03, **TIGHT).fit(X, y)
    method = methods.Restarted(methods.AGMM())
    fit = lasso(X, y, 0.03, method=method)
    assert_fit(fit, right.coef_, right.intercept_)
    text = traced(lambda X, y: lasso(X, y, 0.03, method=method), X.shape, y.shape).lower().as_text()
    assert "top_k" in text and "potrf" in text


@slow
def test_a_fit_without_the_finish_takes_more_steps_to_the_same_answer():
    # With a history there is no proposal, and so the rounds do the work.
    options = {"tol": 1e-14, "history": True, "max_steps": 1000}
    with platform.without("Newton finish"):
        fit = lasso(X, y, 0.1, **options)
    assert_fit(fit, W0, B0)
    assert fit.num_steps > lasso(X, y, 0.1, **options).num_steps


@pytest.mark.parametrize(
    ("shape", "expected"),
    [
        ((300, 40), {40: "Restarted"}),
        ((300, 5000), {128: "Restarted", 416: "Restarted", 5000: "Restarted"}),
        ((1000, 3000), {200: "Restarted", 1000: "QuasiNewton", 3000: "QuasiNewton"}),
    ],
)
def test_quasi_newton_runs_only_where_no_finish_applies(monkeypatch, shape, expected):
    found = []
    begin = loop.begin

    def noted(solver, start, *rest):
        found.append((start.point.x[0].size, solver.method))
        return begin(solver, start, *rest)

    monkeypatch.setattr(loop, "begin", noted)
    jax.clear_caches()
    traced(lambda X, y: lasso(X, y, 0.1, loss="logistic"), shape, shape[:1])
    named = {"Restarted": methods.Restarted(methods.AGMM()), "QuasiNewton": methods.QuasiNewton()}
    assert [width for width, _ in found] == list(expected)
    chex.assert_trees_all_equal_structs(dict(found), jax.tree.map(named.get, expected))


def test_a_positive_strength_compiles_no_closing_search():
    def text(alpha):
        fit = traced(lambda X, y: lasso(X, y, alpha), X.shape, y.shape)
        return fit.lower().as_text(debug_info=True)

    assert "audit/" not in text(0.1)
    assert "audit/" in text(0.0)
    assert "audit/" in text(1e-50)  # which is 0 in float32


def test_an_accelerator_forms_a_gram_matrix_in_a_few_products():
    def longest_loop(target):
        with platform.forced(target):
            fit = traced(lambda X, y: lasso(X, y, 0.1), (1_000_000, 500), (1_000_000,))
        return max(equation.params.get("length", 0) for equation in equations(fit.jaxpr.jaxpr))

    assert longest_loop(platform.ACCELERATOR) <= 64 < longest_loop(platform.CPU)


@pytest.mark.parametrize(
    "form", [scipy.sparse.csr_array, lambda dense: sparse.BCOO.fromdense(dense, nse=256)]
)
def test_sparse_padding_is_spread_over_rows_and_columns(form):
    design = as_design(form(np.eye(128, 64)[:, ::-1]))
    is_padding = np.asarray(design.entries) == 0
    assert is_padding.sum() == 192
    for indices in (design.row_indices, design.column_indices):
        assert np.bincount(np.asarray(indices)[is_padding]).max() <= 3
