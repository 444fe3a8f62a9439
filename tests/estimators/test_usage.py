"""The estimators among scikit-learn's tools, and with bad input."""

import io
import pickle
import warnings
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.sparse
import sklearn.exceptions
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import datasets, linear_model
from sklearn.base import clone, is_classifier
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import get_tags

import jaxgmm
from jaxgmm import estimators
from jaxgmm.estimators import _padding as padding
from jaxgmm.linear._inputs import as_design
from tests.estimators.helpers import uploads
from tests.stored import specimens

X, y = datasets.load_diabetes(return_X_y=True)
LABELS = np.where(y > 140, "high", "low")
STORED = Path(__file__).parents[1] / "stored"
# The targets of the estimators in `estimators-f277406.pickle`, which were fitted to `specimens.X`.
STORED_TARGETS = {
    "ElasticNet": specimens.Y,
    "ElasticNetCV": specimens.Y,
    "GroupLasso": specimens.Y,
    "Lasso": specimens.Y,
    "LassoCV": specimens.Y,
    "SparseLogisticRegression": specimens.Y > 0,
    "SparseLogisticRegressionCV": specimens.Y > 0,
    "MultiTaskLasso": np.c_[specimens.Y, np.abs(specimens.Y)],
    "SparsePoissonRegressor": np.abs(specimens.Y),
}
QUICK = ("Lasso", "LassoCV")
EVERY = [
    pytest.param(name, marks=[] if name in QUICK else pytest.mark.slow)
    for name in estimators.__all__
]


def target(model):
    if is_classifier(model):
        return LABELS
    return y if get_tags(model).target_tags.single_output else np.c_[y, -y]


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        assert module == "jaxgmm.estimators" or module.split(".")[0] == "numpy", module
        return super().find_class(module, name)


@pytest.mark.parametrize("name", EVERY)
def test_a_clone_in_a_pipeline_pickles_as_numpy_arrays(name):
    model = getattr(estimators, name)()
    pipeline = clone(make_pipeline(StandardScaler(), model)).fit(X, target(model))
    assert pipeline.score(X, target(model)) > 0.4
    copy = PublicUnpickler(io.BytesIO(pickle.dumps(pipeline[-1]))).load()
    assert_array_equal(copy.predict(pipeline[0].transform(X)), pipeline.predict(X))
    assert type(copy.coef_) is np.ndarray and pipeline[-1].coef_.flags.writeable


def test_the_pickle_of_the_first_release_opens():
    """Never write this file again. It holds Lasso(alpha=0.1), fitted to the diabetes DataFrame."""
    model = PublicUnpickler(io.BytesIO((STORED / "lasso-0.1.0.pickle").read_bytes())).load()
    frame = datasets.load_diabetes(as_frame=True).data
    expected = linear_model.Lasso(0.1, tol=1e-13).fit(X, y).predict(X)
    assert_allclose(model.predict(frame), expected, rtol=1e-6)
    assert_allclose(clone(model).fit(frame, y).predict(frame), expected, rtol=1e-6)
    assert list(model.feature_names_in_) == list(frame.columns)
    assert_allclose(model.fit(frame, y).predict(frame), expected, rtol=1e-6)


def stored(name):
    """The fitted estimator and its predictions. Never write this file again."""
    return pickle.loads((STORED / "estimators-f277406.pickle").read_bytes())[name]


@pytest.mark.parametrize("name", STORED_TARGETS)
def test_a_pickle_from_before_penalty_factor_predicts_and_clones(name):
    old, predictions = stored(name)
    assert "penalty_factor" not in vars(old)
    assert_allclose(old.predict(specimens.X), predictions, rtol=1e-12)
    assert clone(old).get_params() == getattr(estimators, name)().get_params()


@pytest.mark.slow
@pytest.mark.parametrize(("name", "target"), STORED_TARGETS.items())
def test_a_pickle_from_before_penalty_factor_refits(name, target):
    old, _ = stored(name)
    before = old.coef_.copy()
    assert_allclose(old.fit(specimens.X, target).coef_, before, atol=1e-4)


@pytest.mark.slow
def test_grid_search_with_two_jobs():
    def search(model, jobs):
        grid = {"lasso__alpha": [0.1, 1.0, 10.0]}
        return GridSearchCV(
            make_pipeline(StandardScaler(), model), grid, n_jobs=jobs, error_score="raise"
        ).fit(X, y)

    ours, theirs = (
        search(estimators.Lasso(), 2),
        search(linear_model.Lasso(tol=1e-13, max_iter=100_000), 1),
    )
    assert ours.best_params_ == theirs.best_params_
    assert_allclose(
        ours.cv_results_["mean_test_score"], theirs.cv_results_["mean_test_score"], rtol=1e-6
    )


def test_float64_is_kept_while_jax_is_in_float32():
    with jax.enable_x64(False):
        model = estimators.Lasso(0.1).fit(X + 1e3, y)
        assert not jax.config.jax_enable_x64
    assert_allclose(model.coef_, linear_model.Lasso(0.1, tol=1e-13).fit(X, y).coef_, rtol=1e-7)
    assert estimators.Lasso(0.1).fit(X.astype(np.float32), y).coef_.dtype == np.float32


def test_x_goes_to_the_device_once_for_all_targets(monkeypatch):
    assert uploads(estimators.Lasso(0.1), X, np.c_[y, -y, 2 * y], monkeypatch) == 1


def test_new_numbers_and_similar_shapes_compile_nothing(caplog):
    estimators.Lasso(0.1).fit(X, y)
    with jax.log_compiles():
        estimators.Lasso(0.2, tol=1e-5, max_iter=900).fit(X[:300, :7], y[:300], np.arange(300))
    assert "Compiling" not in caplog.text


def test_a_warm_start_saves_steps_and_survives_other_data():
    model = estimators.Lasso(0.1, warm_start=True)
    assert model.fit(X, y).n_iter_ > model.fit(X, y).n_iter_
    assert model.fit(X[:, :4], y).coef_.shape == (4,)


@pytest.mark.parametrize(
    "category", [sklearn.exceptions.ConvergenceWarning, jaxgmm.ConvergenceWarning]
)
def test_one_warning_answers_to_either_filter(category):
    with pytest.warns(category, match="Raise max_iter") as caught:
        estimators.Lasso(0.001, max_iter=0).fit(X, y)
    assert [warning.filename for warning in caught] == [__file__]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", category)
        estimators.Lasso(0.001, max_iter=0).fit(X, y)


@pytest.mark.parametrize(
    ("model", "data", "words"),
    [
        (estimators.Lasso(-1.0), (X, y), "alpha must be non-negative"),
        (estimators.Lasso(np.nan), (X, y), "alpha must be non-negative"),
        (estimators.Lasso("big"), (X, y), "alpha must be a number"),
        (estimators.Lasso(max_iter=2.5), (X, y), "max_iter must be an integer"),
        (estimators.Lasso(fit_intercept="no"), (X, y), "fit_intercept must be True or False"),
        (estimators.Lasso(), (X, y, -np.ones(442)), "sample_weight must be non-negative"),
        (estimators.Lasso(), (X, y * 1e200), "too large"),
        (estimators.Lasso(penalty_factor=[1, 2]), (X, y), "each of the 10 features"),
        (estimators.LassoCV(penalty_factor=-np.ones(10)), (X, y), "factor must be non-negative"),
        (estimators.Lasso(penalty_factor=[np.nan] * 10), (X, y), "non-negative, got nan"),
        (estimators.Lasso(penalty_factor={"age": 1}), (X, y), "factor is matched by label"),
        (estimators.ElasticNet(l1_ratio=2), (X, y), "l1_ratio must be .* at most 1"),
        (estimators.ElasticNetCV(l1_ratio=0), (X, y), "give alphas as values"),
        (estimators.LassoCV(alphas=[]), (X, y), "alphas must be"),
        (estimators.LassoCV(cv=[]), (X, y), "no folds"),
        (estimators.LassoCV(), (X, y, np.arange(442) > 200), "no weight"),
        (
            estimators.GroupLasso(groups=[[0, 1], [2]]),
            (X, y),
            "one label for each of the 10 features",
        ),
        (estimators.GroupLasso(groups=5, weights=[1.0]), (X, y), "each of the 2 groups"),
        (estimators.MultiTaskLasso(), (X, y), "use Lasso"),
        (estimators.SparsePoissonRegressor(), (X, -y), "y must be non-negative"),
        (estimators.SparsePoissonRegressor(), (X, 0 * y), "y is 0 for every sample"),
        (estimators.SparseLogisticRegression(0.1, C=1.0), (X, LABELS), "not both"),
        (
            estimators.SparseLogisticRegression(class_weight={"hi": 2}),
            (X, LABELS),
            "class_weight has the keys",
        ),
        (estimators.SparseLogisticRegression(), (X, LABELS, LABELS == "low"), "only one class"),
        (
            estimators.SparseLogisticRegressionCV(Cs=3, cv=[([0], [1])]),
            (X, LABELS),
            "fold has only one class",
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_named(model, data, words):
    with pytest.raises((ValueError, TypeError), match=words):
        model.fit(*data)


def test_padding_wastes_little_and_leaves_few_shapes():
    def shape(n, p):
        return padding.padded_shape(np.broadcast_to(0.0, (n, p)))

    for n, p in np.random.default_rng(0).integers(300, 5000, (200, 2)):
        rows, columns = shape(n, p)
        assert rows >= n and columns >= p and rows * columns < 1.27 * n * p
    assert len({shape(n, 1000) for n in range(1025, 2049)}) == 8
    assert shape(100_001, 1001) == (100_001, 1001)


def test_padding_a_sparse_matrix_sums_its_duplicates_in_a_copy():
    matrix = scipy.sparse.csr_array(
        ([1.0, 2.0, 4.0], [5, 5, 0], np.r_[0, 2, np.full(599, 3)]), shape=(600, 300)
    )
    design = as_design(padding.padded_design(matrix, padding.padded_shape(matrix), np.float64, 0))
    assert matrix.nnz == 3 and np.count_nonzero(design.entries) == 2
    assert design.shape == (640, 320)
    assert_array_equal(design.product(jax.numpy.eye(320))[:600, :300], matrix.toarray())
