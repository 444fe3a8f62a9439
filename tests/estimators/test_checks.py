"""scikit-learn's own checks, with none excused."""

import numpy as np
import pytest
from sklearn.datasets import load_iris
from sklearn.utils.estimator_checks import check_estimator

from jaxgmm import estimators

# One check sets max_iter=1000 with class weights of 1e7 to 1. It allows the warning, which our
# settings make an error.
MAY_WARN = dict.fromkeys(
    ["GLMClassifierCV", "SparseLogisticRegressionCV"],
    pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning"),
)
# The checks fit some hundred times, and a longer grid would test nothing more.
SHORT_GRID = 5


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=MAY_WARN.get(name, ())) for name in estimators.__all__]
)
def test_every_check_passes(name):
    options = {"alphas": SHORT_GRID} if name.endswith("CV") else {}
    results = check_estimator(getattr(estimators, name)(**options), on_fail=None, on_skip=None)
    # scikit-learn skips its array API checks unless SciPy was started with support for them.
    unmet = [
        r
        for r in results
        if r["status"] != "passed" and not r["check_name"].startswith("check_array_api")
    ]
    assert len(results) > 40
    assert [(r["check_name"], str(r["exception"])[:600]) for r in unmet] == []


@pytest.mark.slow
def test_a_class_may_be_missing_from_a_training_fold():
    """It is here because the checks have compiled its program."""
    X, y = load_iris(return_X_y=True)
    rows = np.arange(150)
    model = estimators.SparseLogisticRegressionCV(
        alphas=SHORT_GRID, cv=[(rows[:100], rows[:100:7]), (rows[::2], rows[1::2])]
    ).fit(X, y)
    assert np.isfinite(model.scores_).all() and model.score(X, y) > 0.9
