"""Labels of groups and of features, and classes that a fold lacks."""

import numpy as np
import pandas as pd
import pytest
from sklearn.metrics import log_loss
from sklearn.model_selection import StratifiedKFold

from jaxgmm.estimators import GroupLasso, SparseLogisticRegression, SparseLogisticRegressionCV

# Orthonormal columns, so each coefficient is its least-squares value less alpha times its weight.
FRAME = pd.DataFrame({"size": [1.0, 1, -1, -1], "age": [1.0, -1, 1, -1]})
TARGET = FRAME @ [3.0, 2.0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "groups", "weights"),
    [
        (FRAME, ["b", "a"], pd.Series({"b": 0, "a": 1})),
        (FRAME, {"age": "a", "size": "b"}, {"b": 0, "a": 1}),
        (FRAME, pd.Series({"age": "a", "size": "b"}), [1, 0]),
        (FRAME, None, pd.Series({"age": 1, "size": 0})),
        # With no names to match, the order counts.
        (FRAME.to_numpy(), pd.Series({"size": "b", "age": "a"}), [1, 0]),
        (FRAME.to_numpy(), None, pd.Series({"size": 0, "age": 1})),
    ],
)
def test_groups_and_weights_are_matched_by_label(X, groups, weights):
    model = GroupLasso(0.5, groups=groups, weights=weights).fit(X, TARGET)
    np.testing.assert_allclose(model.coef_, [3, 1.5], rtol=1e-6)


def test_a_missing_label_is_named():
    with pytest.raises(ValueError, match=r"groups.*no entry for 'age'"):
        GroupLasso(groups={"size": 0}).fit(FRAME, TARGET)
    with pytest.raises(ValueError, match=r"weights.*no entry for 'a'"):
        GroupLasso(groups=["b", "a"], weights={"b": 1}).fit(FRAME, TARGET)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The least populated class")
def test_probabilities_are_scored_on_folds_that_lack_a_class():
    y = np.repeat(["a", "c", "d", "b"], [20, 20, 20, 1])
    X = np.random.RandomState(0).randn(61, 3) + 2 * (y[:, None] == ["a", "c", "d"])
    model = SparseLogisticRegressionCV(alphas=8, scoring="neg_log_loss").fit(X, y)

    train, test = next(s for s in StratifiedKFold().split(X, y) if "b" not in y[s[1]])
    fold = [list(s[1]) for s in StratifiedKFold().split(X, y)].index(list(test))
    alone = SparseLogisticRegression(model.alphas_[3]).fit(X[train], y[train])
    expected = -log_loss(y[test], alone.predict_proba(X[test]), labels=list("abcd"))
    np.testing.assert_allclose(model.scores_[fold, 0, 3], expected, rtol=1e-5)

    expected = np.mean(model.predict_log_proba(X[:20])[:, 0])
    np.testing.assert_allclose(model.score(X[:20], y[:20]), expected)
    brier = SparseLogisticRegressionCV(alphas=8, scoring="neg_brier_score").fit(X, y)
    assert np.isfinite(brier.scores_).all()
