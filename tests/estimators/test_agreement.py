"""The estimators give the answers of scikit-learn at a tight tolerance, on its own data."""

import cvxpy
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model
from sklearn.preprocessing import scale

from jaxgmm import ConvergenceWarning, estimators
from jaxgmm.estimators._fitter import Fitter
from tests.estimators.helpers import TIGHT, assert_same_model, both

DIABETES = datasets.load_diabetes(return_X_y=True)
CANCER = scale(datasets.load_breast_cancer().data), datasets.load_breast_cancer().target
DIGITS = datasets.load_digits().data / 16, datasets.load_digits().target
TASKS = DIABETES[0], np.c_[DIABETES[1], 30 * np.sqrt(DIABETES[1]), 900 * DIABETES[0][:, 0]]
WEIGHTS = np.arange(442) % 3

# scikit-learn is renaming the parameters of its logistic regression.
pytestmark = pytest.mark.filterwarnings("ignore::FutureWarning")


def saga(kind=linear_model.LogisticRegression, tol=1e-10, **params):
    return kind(solver="saga", tol=tol, max_iter=100_000, random_state=0, **params)


@pytest.mark.parametrize("weights", [None, WEIGHTS], ids=["plain", "weighted"])
@pytest.mark.parametrize(("name", "alpha"), [("Lasso", 0.1), ("ElasticNet", 0.01)])
def test_regression_on_diabetes(name, alpha, weights):
    ours, theirs = both(name, DIABETES, {"sample_weight": weights}, alpha=alpha)
    assert_same_model(ours, theirs)
    assert_allclose(ours.predict(DIABETES[0]), theirs.predict(DIABETES[0]), rtol=1e-6)
    assert 0 <= ours.dual_gap_ <= 1e-10 * np.var(DIABETES[1])


@pytest.mark.slow
def test_positive_without_an_intercept():
    assert_same_model(*both("Lasso", DIABETES, alpha=0.1, positive=True, fit_intercept=False))


@pytest.mark.parametrize("columns", [1, 2])
def test_a_matrix_of_targets_has_the_same_shapes(columns):
    X, y = DIABETES
    ours, theirs = both("Lasso", (X, np.c_[y, np.sqrt(y)][:, :columns]), alpha=0.01)
    assert_same_model(ours, theirs)
    for part in (
        lambda m: m.n_iter_,
        lambda m: m.dual_gap_,
        lambda m: m.predict(X),
        lambda m: m.sparse_coef_,
    ):
        assert np.shape(part(ours)) == np.shape(part(theirs))


@pytest.mark.slow
def test_folds_in_batches_as_on_an_accelerator(monkeypatch):
    monkeypatch.setattr(Fitter, "_lanes", lambda self, folds: 3)
    ours, theirs = both("LassoCV", DIABETES, cv=5)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert_same_model(ours, theirs)


@pytest.mark.slow
def test_elastic_net_cv_on_diabetes():
    ours, theirs = both("ElasticNetCV", DIABETES, l1_ratio=[0.5, 0.99])
    assert_same_model(ours, theirs)
    assert ours.l1_ratio_ == theirs.l1_ratio_
    assert_allclose(ours.alpha_, theirs.alpha_, rtol=1e-12)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)


@pytest.mark.slow
def test_multi_task_lasso_on_digits():
    X, y = DIGITS
    assert_same_model(*both("MultiTaskLasso", (X, np.eye(10)[y]), alpha=0.02))


@pytest.mark.slow
def test_multi_task_elastic_net_on_diabetes():
    ours, theirs = both("MultiTaskElasticNet", TASKS, alpha=0.5, l1_ratio=0.9)
    assert_same_model(ours, theirs)
    assert 0 <= ours.dual_gap_ <= 1e-10 * TASKS[1].var(axis=0).sum()


@pytest.mark.slow
def test_multi_task_lasso_cv_on_diabetes():
    ours, theirs = both("MultiTaskLassoCV", TASKS)
    assert_same_model(ours, theirs)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert ours.alpha_ == pytest.approx(theirs.alpha_, rel=1e-12)


@pytest.mark.slow
def test_the_gap_is_finite_without_a_dual():
    X, y = DIABETES
    Y = np.c_[y, y / 100]
    model = estimators.Lasso(0.0).fit(X, Y)
    assert_same_model(model, linear_model.LinearRegression().fit(X, Y))
    assert np.all((model.dual_gap_ >= 0) & (model.dual_gap_ <= 1e-10 * Y.var(axis=0)))
    with pytest.warns(ConvergenceWarning):
        unfitted = estimators.Lasso(0.0, max_iter=0).fit(X, y, check_input=False)
    assert_allclose(unfitted.dual_gap_, y.var() / 2)


@pytest.mark.slow
@pytest.mark.parametrize(("dtype", "error"), [(np.float64, 1e-6), (np.float32, 1e-3)])
def test_sparse_digits(dtype, error):
    X, y = DIGITS
    ours = estimators.Lasso(0.05).fit(scipy.sparse.csr_array(X.astype(dtype)), y)
    assert ours.coef_.dtype == dtype
    assert_same_model(ours, linear_model.Lasso(0.05, **TIGHT).fit(X, y), error)


@pytest.mark.parametrize("class_weight", [None, "balanced", {0: 3.0}], ids=str)
def test_logistic_on_breast_cancer(class_weight):
    params = {"C": 0.05, "l1_ratio": 1.0, "class_weight": class_weight}
    ours, theirs = (
        estimators.SparseLogisticRegression(**params).fit(*CANCER),
        saga(**params).fit(*CANCER),
    )
    assert_same_model(ours, theirs)
    assert_allclose(ours.predict_proba(CANCER[0]), theirs.predict_proba(CANCER[0]), atol=1e-6)
    assert ours.n_iter_.shape == theirs.n_iter_.shape


def test_alpha_weighs_the_mean_loss():
    ours = estimators.SparseLogisticRegression(alpha=0.05).fit(*CANCER)
    assert_same_model(ours, saga(C=1 / (0.05 * 569), l1_ratio=1.0).fit(*CANCER))


@pytest.mark.slow
def test_multinomial_on_digits():
    params = {"C": 0.02, "l1_ratio": 0.5}
    ours, theirs = (
        estimators.SparseLogisticRegression(**params).fit(*DIGITS),
        saga(**params).fit(*DIGITS),
    )
    assert_same_model(ours, theirs, 1e-4)
    assert_array_equal(ours.predict(DIGITS[0]), theirs.predict(DIGITS[0]))


@pytest.mark.slow
@pytest.mark.parametrize("scoring", [None, "roc_auc"])
def test_logistic_cv_on_breast_cancer(scoring):
    params = {"Cs": [0.1, 0.01, 1.0, 0.3], "l1_ratios": [0.5], "cv": 3}
    ours = estimators.SparseLogisticRegressionCV(scoring=scoring, **params).fit(*CANCER)
    theirs = saga(
        linear_model.LogisticRegressionCV,
        scoring=scoring or "neg_log_loss",
        use_legacy_attributes=False,
        **params,
    ).fit(*CANCER)
    assert_allclose(ours.C_, theirs.C_)
    assert_allclose(ours.scores_, theirs.scores_, rtol=1e-4)
    assert_same_model(ours, theirs, 1e-4)


@pytest.mark.slow
def test_poisson_on_diabetes():
    ours = estimators.SparsePoissonRegressor(0.1, l1_ratio=0.0).fit(*DIABETES)
    theirs = linear_model.PoissonRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(
        *DIABETES
    )
    assert_same_model(ours, theirs)
    assert_allclose(ours.score(*DIABETES), theirs.score(*DIABETES), rtol=1e-7)


@pytest.mark.slow
def test_group_lasso_on_diabetes():
    (X, y), groups, weights = DIABETES, np.array(list("bbccaaaaaa")), [2.0, 3.0, 1.0]
    ours = estimators.GroupLasso(0.3, groups=groups, weights=weights).fit(X, y)
    w, b = cvxpy.Variable(10), cvxpy.Variable()
    norms = sum(
        weight * cvxpy.norm(w[groups == label])
        for label, weight in zip("abc", weights, strict=True)
    )
    cvxpy.Problem(cvxpy.Minimize(cvxpy.sum_squares(y - X @ w - b) / (2 * 442) + 0.3 * norms)).solve(
        "CLARABEL"
    )
    assert_allclose(ours.coef_, w.value, rtol=0, atol=1e-4 * np.abs(w.value).max())
    assert_array_equal(ours.coef_ == 0, groups == "b")
