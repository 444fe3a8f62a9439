"""Data and results that are at the limits of their dtype, and data frames."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso, LogisticRegression

from jaxgmm import ConvergenceWarning, Status, lasso, linear, prox
from jaxgmm.linear._designs import gram, host
from jaxgmm.linear._designs.base import Rescaled
from jaxgmm.linear._designs.dense import Columns, Dense
from tests.linear import small
from tests.linear.stress.test_lanes_and_rows import ALPHA, ROWS, assert_right, regression

slow = pytest.mark.slow


@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
def test_a_far_column_keeps_its_digits_in_the_fit_and_in_predictions(dtype, form):
    X, y = regression()
    expected = Lasso(ALPHA, tol=1e-13).fit(X, y).predict(X)
    X[:, 0] += 1.7e9
    fit = lasso(form(X), y, ALPHA)
    assert fit.converged
    assert_allclose(fit.coef, [1.99408, -1.00516, 0.48207], atol=2e-5)
    assert_allclose(fit.predict(form(X)), expected, atol=2e-4)
    assert_allclose(jax.jit(lambda fit: fit.predict(form(X)))(fit), expected, atol=2e-4)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).predict(form(X)), fit.predict(form(X)))


@slow
def test_far_float32_data_are_predicted_on_the_device():
    X, y = regression()
    X = np.float32(X + np.array([1e6, 0, -1e5]))
    fit = lasso(X, np.float32(y), ALPHA)
    expected = Lasso(ALPHA, tol=1e-13).fit(np.float64(X), y).predict(np.float64(X))
    for form in (jnp.asarray, sparse.BCOO.fromdense):
        assert_allclose(fit.predict(form(X)), expected, atol=1e-4)
    X[0, 0] = np.nan
    assert_allclose(fit.predict(X), [np.nan, *expected[1:]], atol=1e-4)


@slow
def test_classes_on_a_far_column_are_predicted_and_start_a_fit():
    X, z = regression()
    labels = np.digitize(z, [-1, 1])
    with jax.enable_x64(False):
        near = lasso(X, labels, ALPHA, loss="multinomial").predict(X)
        X[:, 0] += 1.7e9
        fit = lasso(X, labels, ALPHA, loss="multinomial")
        assert_allclose(fit.predict(X), near, atol=1e-3)
        assert_allclose(jax.jit(lambda fit: fit.predict(X))(fit), near, atol=1e-3)
        again = lasso(X, labels, ALPHA, loss="multinomial", init=fit)
    assert again.converged and again.num_steps < fit.num_steps


@slow
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_an_outlying_cell_leaves_the_rest_of_its_column_their_digits(form):
    """The fit starts at the answer, so it can only leave it if the data have been damaged."""
    X, y = regression(loss="logistic")
    model = LogisticRegression(C=1 / (ALPHA * ROWS), tol=1e-12).fit(X[1:], y[1:])
    X[0, 0], y[0] = 1e9, 1
    with jax.enable_x64(False):
        fit = linear.fit(form(X), y, prox.Ridge(ALPHA), loss="logistic", init=model.coef_[0])
        assert_allclose(fit.coef, model.coef_[0], atol=2e-3)
        assert_allclose(fit.predict(X), model.predict_proba(X)[:, 1], atol=1e-3)


@slow
def test_an_answer_that_half_precision_cannot_hold_is_a_status():
    X, y = regression()
    for x_unit, y_unit in [(0.01, 1000), (1e4, 1e-3)]:
        with pytest.warns(ConvergenceWarning, match="out of the range of float16"):
            fit = lasso(np.float16(x_unit * X), np.float16(y_unit * y), ALPHA)
        assert fit.status == Status.NON_FINITE and fit.gap == np.inf
    fit = lasso(np.float16(X), np.float16(y), ALPHA)
    assert fit.converged and fit.coef.dtype == fit.predict(np.float16(X)).dtype == np.float16
    assert_allclose(fit.coef, [1.99408, -1.00516, 0.48207], atol=2e-3)


@slow
@pytest.mark.parametrize("loss", ["squared", "logistic"])
def test_a_large_design_is_centred_once_on_the_host(monkeypatch, loss):
    monkeypatch.setattr(host, "_LARGE_BYTES", 0)
    X, y = (np.tile(part.T, 1000).T for part in regression(loss=loss))
    X = np.float32(X + np.array([1e4, 0, -30]))
    weights = np.arange(len(X)) % 3
    X[weights == 0] = -3e38
    penalty = prox.L1(ALPHA) if loss == "squared" else prox.Ridge(ALPHA)
    fit = linear.fit(X, np.float32(y), penalty, loss=loss, sample_weight=weights)
    assert_right(fit, np.where(weights[:, None] > 0, X, X[1]), y, weights, loss)


@slow
def test_a_newton_finish_holds_no_copy_of_a_tall_design():
    X = jax.ShapeDtypeStruct((300_000, 500), jnp.float32)
    y = jax.ShapeDtypeStruct(X.shape[:1], jnp.float32)
    program = jax.jit(lambda X, y: lasso(X, y, ALPHA, loss="logistic").coef).lower(X, y).compile()
    # One copy is the centred X.
    assert program.memory_analysis().temp_size_in_bytes < 1.3 * X.size * X.dtype.itemsize


@pytest.mark.parametrize("is_centred", [False, True])
@pytest.mark.parametrize("chosen", [None, np.array([3, 0])])
def test_a_gram_matrix_is_summed_over_blocks_of_rows(monkeypatch, is_centred, chosen):
    monkeypatch.setattr(gram, "_MOST_WEIGHED_AT_ONCE", 30)
    rng = np.random.default_rng(0)
    X = rng.standard_normal((101, 4))
    weights = rng.random(101)
    near = X if chosen is None else X[:, chosen]
    near = near - is_centred * np.average(near, 0, weights)
    doubled = Rescaled(
        design=Dense(matrix=jnp.asarray(2 * X + 1)), mean=jnp.ones(4), factor=jnp.full(4, 0.5)
    )
    for design in (doubled, Columns(transposed=jnp.asarray(X.T))):
        total = weights.sum() if is_centred else None
        matrix, _ = gram.weighted_gram(design, chosen, jnp.asarray(weights), total)
        assert_allclose(matrix, near.T * weights @ near, atol=1e-4)


FRAME = pd.DataFrame(small.X, columns=list("abcde"))


def test_the_columns_of_a_frame_are_matched_by_name():
    fit = lasso(FRAME, small.y, 0.1)
    expected = small.X @ small.W0 + small.B0
    assert fit.feature_names == tuple("abcde")
    assert lasso(small.X, small.y, 0.1).feature_names is None
    for model in (fit, pickle.loads(pickle.dumps(fit)), jax.jit(lambda same: same)(fit)):
        for X in (FRAME[list("ecabd")], FRAME.assign(f="text"), small.X, pd.DataFrame(small.X)):
            assert_allclose(model.predict(X), expected, atol=1e-4)
    with pytest.raises(ValueError, match="X has no column 'b'"):
        fit.predict(FRAME.rename(columns={"b": "z"}))
    with pytest.raises(ValueError, match="share a name"):
        fit.predict(FRAME[list("abcdea")])


@slow
def test_paths_and_searches_keep_the_names():
    fits = linear.path(FRAME, small.y, prox.L1(1.0), [1.0, 0.1])
    search = linear.cross_validate(FRAME, small.y, prox.L1(1.0), [1.0, 0.1])
    backwards = FRAME.iloc[:, ::-1]
    for predicted in (fits.predict(backwards)[1], search.fit.predict(backwards)):
        assert_allclose(predicted, small.X @ small.W0 + small.B0, atol=1e-4)


@pytest.mark.parametrize(
    ("column", "kind"),
    [
        (pd.Categorical(np.arange(30) % 3), "categories"),
        (pd.Categorical(list("xyz") * 10), "categories"),
        (["1", "2", "3"] * 10, "text"),
        (pd.Series([1.0, None, "x"] * 10, dtype=object), "text"),
        (pd.to_timedelta(np.arange(30), "D"), "durations"),
        (pd.date_range("2020-01-01", periods=30, tz="UTC"), "dates"),
        (pd.period_range("2020-01", periods=30, freq="M"), "objects of type Period"),
    ],
)
def test_a_column_that_holds_no_numbers_is_named(column, kind):
    with pytest.raises(TypeError, match=f"column 'c' of X holds {kind}"):
        lasso(FRAME.assign(c=column), small.y, 0.1)


def test_durations_are_no_numbers_in_an_array_either():
    with pytest.raises(TypeError, match="y must hold numbers"):
        lasso(small.X, np.arange(30).astype("m8[s]"), 0.1)


def test_columns_of_other_numeric_types_are_fitted():
    mixed = FRAME.astype({"a": object, "b": "Float64"})
    small.assert_fit(lasso(mixed, small.y, 0.1), small.W0, small.B0)
