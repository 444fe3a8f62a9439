"""`penalty_factor`. In a LASSO it is the same as dividing each column by its factor."""

import cvxpy
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.base import clone

from jaxgmm import estimators
from tests.estimators.helpers import TIGHT

FRAME, y = datasets.load_diabetes(return_X_y=True, as_frame=True)
X = FRAME.to_numpy()
FACTORS = np.array([0.5, 1, 3, 2, 1, 1, np.inf, 1, 0.25, 1])
SPARING = np.r_[0, FACTORS[1:]]


def assert_rescaled(weighted, plain):
    assert_allclose(weighted.coef_, plain.coef_ / FACTORS, atol=1e-6 * np.abs(plain.coef_).max())
    assert weighted.coef_.any() and not weighted.coef_[..., 6].any()


def test_lasso_cv_matches_the_factors_to_columns_by_name():
    shuffled = pd.Series(FACTORS, FRAME.columns).sort_index()
    theirs = linear_model.LassoCV(**TIGHT).fit(X / FACTORS, y)
    for factors in (shuffled, shuffled.to_dict(), list(FACTORS)):
        ours = estimators.LassoCV(penalty_factor=factors).fit(FRAME, y)
        assert_rescaled(ours, theirs)
        assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
        assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "target"),
    [
        (estimators.SparseLogisticRegression(0.002), np.digitize(y, [100, 200])),
        (estimators.Lasso(0.1), y),
        (estimators.MultiTaskLasso(0.1), np.c_[y, np.sqrt(y)]),
        (estimators.MultiTaskLassoCV(), np.c_[y, np.sqrt(y)]),
        (estimators.SparsePoissonRegressor(0.1), y),
        (estimators.SparseLogisticRegressionCV(), y > 140),
    ],
    ids=lambda value: type(value).__name__,
)
def test_a_factor_rescales_its_column(model, target):
    weighted = clone(model).set_params(penalty_factor=FACTORS).fit(X, target)
    assert_rescaled(weighted, clone(model).fit(X / FACTORS, target))


@pytest.mark.slow
def test_a_factor_of_zero_spares_its_feature_in_both_parts_of_the_net():
    ours = estimators.ElasticNetCV(l1_ratio=0.9, alphas=10, penalty_factor=SPARING).fit(X, y)
    kept = np.isfinite(SPARING)
    w, b = cvxpy.Variable(9), cvxpy.Variable()
    penalty = SPARING[kept] @ (0.9 * cvxpy.abs(w) + 0.1 * cvxpy.square(w) / 2)
    misfit = cvxpy.sum_squares(y.to_numpy() - X[:, kept] @ w - b) / (2 * 442)
    cvxpy.Problem(cvxpy.Minimize(misfit + ours.alpha_ * penalty)).solve("CLARABEL")
    assert_allclose(ours.coef_[kept], w.value, atol=1e-5 * np.abs(w.value).max())
    assert 0 <= ours.dual_gap_ < 1e-10 * y.var()

    residuals = y - linear_model.LinearRegression().fit(X[:, :1], y).predict(X[:, :1])
    top = np.max(np.abs(residuals @ X[:, 1:]) / SPARING[1:]) / 442 / 0.9
    assert_allclose(ours.alphas_[0], top, rtol=1e-6)


@pytest.mark.slow
def test_both_parts_of_the_multi_task_net_take_the_factors():
    Y = np.c_[y, 30 * np.sqrt(y)]
    ours = estimators.MultiTaskElasticNet(0.5, l1_ratio=0.9, penalty_factor=SPARING).fit(X, Y)
    kept = np.isfinite(SPARING)
    W = cvxpy.Variable((9, 2))
    by_feature = 0.9 * cvxpy.norm(W, axis=1) + 0.1 * cvxpy.sum(cvxpy.square(W), axis=1) / 2
    # The columns of X have a mean of 0.
    misfit = cvxpy.sum_squares(Y - Y.mean(axis=0) - X[:, kept] @ W) / (2 * 442)
    cvxpy.Problem(cvxpy.Minimize(misfit + 0.5 * SPARING[kept] @ by_feature)).solve("CLARABEL")
    assert_allclose(ours.coef_.T[kept], W.value, atol=1e-5 * np.abs(W.value).max())
    assert not ours.coef_[:, ~kept].any()
