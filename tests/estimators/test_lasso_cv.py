"""`LassoCV` agrees with scikit-learn's, on untidy data and with any folds."""

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from jaxgmm import ConvergenceWarning
from jaxgmm.estimators import LassoCV
from tests.estimators.helpers import TIGHT, assert_same_model, both, uploads

DIABETES = datasets.load_diabetes(return_X_y=True)
RANDOM = np.random.default_rng(0)
WIDE = RANDOM.normal(size=(20, 50))
TARGET = WIDE[:, :3] @ [3.0, -2.0, 1.0] + RANDOM.normal(size=20)
DESIGNS = {
    "wide": WIDE,
    "repeated and constant columns": np.c_[WIDE, WIDE[:, :5], -WIDE[:, :2], np.full(20, 0.1)],
    "integers": WIDE.round(),
    "scales far apart": WIDE * np.geomspace(0.1, 10, 50) + 1e4,
}
TALL = RANDOM.normal(size=(100, 12))
LEVELS = np.arange(100) % 4
TALL_TARGET = TALL[:, 0] + LEVELS + RANDOM.normal(size=100)
UNTIDY = {name: (X, TARGET) for name, X in DESIGNS.items()} | {
    "weights": (WIDE, TARGET, np.arange(20) % 3),
    "repeated rows": (np.r_[WIDE[:10], WIDE[:10]], TARGET),
    "tall": (np.c_[TALL, TALL[:, 0] > 0, TALL[:, 0] <= 0], TALL_TARGET),
    "nearly equal columns": (np.c_[WIDE, WIDE[:, :3] + 1e-8 * WIDE[:, 3:6]], TARGET),
    "ties": (1.0 * (WIDE > 1.3), TARGET.round()),
    "a dummy for every level": (np.c_[TALL, np.eye(4)[LEVELS]], TALL_TARGET),
}


def objective(model, alpha, X, y, weights=None):
    misfit = np.average((y - model.predict(X)) ** 2, weights=weights) / 2
    return misfit + alpha * np.abs(model.coef_).sum()


@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_last_fit_reaches_the_minimum(name, options):
    X = DESIGNS[name]
    if "fit_intercept" in options:
        X = X - X.mean(axis=0).round()
    ours = LassoCV(eps=1e-2, **options).fit(X, TARGET)
    theirs = linear_model.Lasso(ours.alpha_, **options, **TIGHT).fit(X, TARGET)
    values = [objective(model, ours.alpha_, X, TARGET) for model in (ours, theirs)]
    assert_allclose(*values, rtol=1e-10)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


def test_sparse_and_float32_data_give_the_same_fit():
    X = np.maximum(WIDE, 0)
    expected = LassoCV().fit(X, TARGET)
    found = LassoCV().fit(scipy.sparse.csc_array(X.astype(np.float32)), TARGET)
    assert found.coef_.dtype == found.intercept_.dtype == np.float32
    assert_allclose(found.coef_, expected.coef_, atol=1e-5)


def test_a_constant_target_is_its_intercept():
    model = LassoCV().fit(WIDE, np.full(20, 0.1))
    assert not model.coef_.any() and model.intercept_ == 0.1 and model.dual_gap_ == 0


def test_a_first_fit_compiles_one_program(caplog):
    jax.clear_caches()
    with jax.log_compiles():
        LassoCV().fit(*DIABETES)
    assert caplog.text.count("Compiling") == 1


@pytest.mark.parametrize("name", UNTIDY)
def test_untidy_data_reach_the_minimum(name):
    data = UNTIDY[name]
    ours = LassoCV().fit(*data)
    theirs = linear_model.Lasso(ours.alpha_, **TIGHT).fit(*data)
    assert_allclose(*(objective(model, ours.alpha_, *data) for model in (ours, theirs)), rtol=1e-8)


@pytest.mark.parametrize("weights", [None, np.arange(442) % 3], ids=["plain", "weighted"])
def test_lasso_cv_on_diabetes(weights):
    ours, theirs = both("LassoCV", DIABETES, {"sample_weight": weights})
    assert_same_model(ours, theirs)
    assert_allclose(ours.alpha_, theirs.alpha_, rtol=1e-12)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)


def test_cv_takes_any_splitter():
    ours, theirs = both(
        "LassoCV", DIABETES, cv=TimeSeriesSplit(3), alphas=np.geomspace(1e-3, 1, 100)
    )
    assert ours.alpha_ == theirs.alpha_
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)

    groups = np.arange(442) % 7
    ours = LassoCV(cv=GroupKFold(3)).fit(*DIABETES, groups=groups)
    theirs = linear_model.LassoCV(cv=list(GroupKFold(3).split(*DIABETES, groups)), **TIGHT).fit(
        *DIABETES
    )
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)


def test_folds_may_overlap_and_repeat_rows():
    random = np.random.default_rng(0)
    cv = [(random.integers(442, size=300), random.integers(442, size=100)) for _ in range(3)]
    ours, theirs = both("LassoCV", DIABETES, cv=cv)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert_same_model(ours, theirs)


def test_x_goes_to_the_device_once_for_all_folds(monkeypatch):
    assert uploads(LassoCV(), *DIABETES, monkeypatch) == 1


def test_limits_and_the_range_of_floats_still_count():
    X, y = DIABETES
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        LassoCV(max_iter=0).fit(X, y)
    for factor in (1e-200, 1e200):
        with pytest.raises(ValueError, match="too large or too small"):
            LassoCV().fit(X, y * factor)
