"""`LassoCV` on small data: right without compiling, or handed to the solver."""

from unittest import mock

import jax
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose
from sklearn import datasets, linear_model
from sklearn.model_selection import GroupKFold, TimeSeriesSplit

from jaxgmm import ConvergenceWarning
from jaxgmm.estimators import LassoCV
from jaxgmm.estimators._uncompiled import homotopy, small_lasso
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
# The data, and whether the homotopy settles every path.
UNTIDY = {name: ((X, TARGET), True) for name, X in DESIGNS.items()} | {
    "float32": (((WIDE + 100).astype(np.float32), TARGET), True),
    "weights": ((WIDE, TARGET, np.arange(20) % 3), True),
    "repeated rows": ((np.r_[WIDE[:10], WIDE[:10]], TARGET), True),
    "tall": ((np.c_[TALL, TALL[:, 0] > 0, TALL[:, 0] <= 0], TALL_TARGET), True),
    "nearly equal columns": ((np.c_[WIDE, WIDE[:, :3] + 1e-8 * WIDE[:, 3:6]], TARGET), False),
    "ties": ((1.0 * (WIDE > 1.3), TARGET.round()), False),
    "a dummy for every level": ((np.c_[TALL, np.eye(4)[LEVELS]], TALL_TARGET), False),
}


@pytest.fixture
def no_solver(monkeypatch):
    monkeypatch.delattr(small_lasso, "Fitter")


def objective(model, X, alpha):
    return np.mean((TARGET - model.predict(X)) ** 2) / 2 + alpha * np.abs(model.coef_).sum()


@pytest.mark.usefixtures("no_solver")
@pytest.mark.parametrize("options", [{}, {"positive": True}, {"fit_intercept": False}], ids=str)
@pytest.mark.parametrize("name", DESIGNS)
def test_the_homotopy_alone_reaches_the_minimum(name, options):
    X = DESIGNS[name]
    if "fit_intercept" in options:
        X = X - X.mean(axis=0).round()
    ours = LassoCV(eps=1e-2, **options).fit(X, TARGET)
    theirs = linear_model.Lasso(ours.alpha_, **options, **TIGHT).fit(X, TARGET)
    assert_allclose(objective(ours, X, ours.alpha_), objective(theirs, X, ours.alpha_), rtol=1e-10)
    assert_allclose(ours.predict(X), theirs.predict(X), atol=1e-5)


@pytest.mark.usefixtures("no_solver")
def test_sparse_and_float32_data_give_the_same_fit():
    X = np.maximum(WIDE, 0)
    expected = LassoCV().fit(X, TARGET)
    found = LassoCV().fit(scipy.sparse.csc_array(X.astype(np.float32)), TARGET)
    assert found.coef_.dtype == found.intercept_.dtype == np.float32
    assert_allclose(found.coef_, expected.coef_, atol=1e-5)


@pytest.mark.usefixtures("no_solver")
def test_a_constant_target_is_its_intercept():
    model = LassoCV().fit(WIDE, np.full(20, 0.1))
    assert not model.coef_.any() and model.intercept_ == 0.1 and model.dual_gap_ == 0


@pytest.mark.parametrize("positive", [False, True])
def test_the_gap_bounds_the_error_of_any_point(positive):
    X, y = WIDE / 20**0.5, TARGET / 20**0.5
    best = linear_model.Lasso(0.2, fit_intercept=False, positive=positive, **TIGHT)
    best = best.fit(WIDE, TARGET).coef_
    moves = np.random.default_rng(1).normal(size=(40, 50)) * np.geomspace(1e-6, 1, 40)[:, None]
    moves[::2] *= best != 0
    coefs = np.vstack([best, np.abs(best + moves) if positive else best + moves])
    values = np.sum((y - coefs @ X.T) ** 2, axis=1) / 2 + 0.2 * np.abs(coefs).sum(axis=1)
    gaps = homotopy.judge(X, y, np.full(41, 0.2), positive, coefs).gaps
    assert gaps[0] < 1e-11 and np.all(gaps[1:] >= values[1:] - values[0])


def test_a_wrong_proposal_is_handed_to_one_compiled_program(monkeypatch, caplog):
    propose = homotopy.propose

    def slightly_off(*problem):
        proposal = propose(*problem)
        return proposal._replace(coefs=proposal.coefs * (1 + 1e-4))

    monkeypatch.setattr(homotopy, "propose", slightly_off)
    with jax.log_compiles():
        ours = LassoCV().fit(*DIABETES)
    assert caplog.text.count("Compiling") == 1
    theirs = linear_model.LassoCV(**TIGHT).fit(*DIABETES)
    assert_allclose(ours.coef_, theirs.coef_, rtol=1e-6)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-6)


@pytest.mark.parametrize("name", UNTIDY)
def test_both_routes_give_one_answer(name, monkeypatch):
    data, is_settled = UNTIDY[name]
    solver = mock.Mock(wraps=small_lasso.Fitter)
    monkeypatch.setattr(small_lasso, "Fitter", solver)
    found = LassoCV().fit(*data)
    assert solver.called != is_settled

    monkeypatch.setattr(small_lasso, "_MOST_RANK", 0)
    compiled = LassoCV().fit(*data)
    assert found.alpha_ == compiled.alpha_
    assert_allclose(found.mse_path_, compiled.mse_path_, rtol=1e-5)
    assert_allclose(found.predict(data[0]), compiled.predict(data[0]), atol=1e-6)
    # No objective tells how copies share a coefficient, so the solver's shares are only near equal.
    assert_allclose(found.coef_, compiled.coef_, atol=1e-3)


@pytest.fixture(params=["homotopy", "compiled"])
def either_route(request, monkeypatch):
    """A `LassoCV` on data as small as these compiles nothing, unless it is made to."""
    if request.param == "compiled":
        monkeypatch.setattr(small_lasso, "_MOST_RANK", 0)


@pytest.mark.usefixtures("either_route")
@pytest.mark.parametrize("weights", [None, np.arange(442) % 3], ids=["plain", "weighted"])
def test_lasso_cv_on_diabetes(weights):
    ours, theirs = both("LassoCV", DIABETES, {"sample_weight": weights})
    assert_same_model(ours, theirs)
    assert_allclose(ours.alpha_, theirs.alpha_, rtol=1e-12)
    assert_allclose(ours.alphas_, theirs.alphas_, rtol=1e-12)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)


@pytest.mark.usefixtures("either_route")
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


@pytest.mark.usefixtures("either_route")
def test_folds_may_overlap_and_repeat_rows():
    random = np.random.default_rng(0)
    cv = [(random.integers(442, size=300), random.integers(442, size=100)) for _ in range(3)]
    ours, theirs = both("LassoCV", DIABETES, cv=cv)
    assert_allclose(ours.mse_path_, theirs.mse_path_, rtol=1e-5)
    assert_same_model(ours, theirs)


def test_x_goes_to_the_device_once_for_all_folds(monkeypatch):
    monkeypatch.setattr(small_lasso, "_MOST_RANK", 0)
    assert uploads(LassoCV(), *DIABETES, monkeypatch) == 1


def test_limits_and_the_range_of_floats_still_count():
    X, y = DIABETES
    with pytest.warns(ConvergenceWarning, match="Raise max_iter"):
        LassoCV(max_iter=0).fit(X, y)
    for factor in (1e-200, 1e200):
        with pytest.raises(ValueError, match="too large or too small"):
            LassoCV().fit(X, y * factor)
