"""Seeded properties: a fit depends on its own rows alone, and not on their order.

Each test sends many seeds through one compiled program. References are scikit-learn's, in float64
and on the rows that have weight.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax.experimental import sparse
from numpy.testing import assert_allclose
from scipy.special import expit
from sklearn.linear_model import Lasso, LassoCV, LogisticRegression, PoissonRegressor

from jaxgmm import Status, lasso, linear, prox

slow = pytest.mark.slow
ROWS, COLUMNS, LANES, SEEDS = 200, 3, 4, 25
ALPHA = 0.01
PENALTIES = {"squared": prox.L1(ALPHA), "logistic": prox.Ridge(ALPHA), "poisson": prox.Ridge(ALPHA)}


def regression(seed=0, loss="squared"):
    random = np.random.RandomState(seed)
    X = random.randn(ROWS, COLUMNS)
    z = X @ [2, -1, 0.5]
    if loss == "logistic":
        return X, 1.0 * (random.rand(ROWS) < expit(z))
    if loss == "poisson":
        return X, 1.0 * random.poisson(np.exp(z / 3))
    return X, z + 0.1 * random.randn(ROWS)


def reference(X, y, weights, loss="squared"):
    """The coefficients, and the predictions on the rows that have weight."""
    kept = weights > 0
    X, y, weights = np.asarray(X[kept], float), y[kept], np.asarray(weights[kept], float)
    X = X - np.average(X, 0, weights)
    model = {
        "squared": Lasso(ALPHA, tol=1e-13, max_iter=10_000),
        "logistic": LogisticRegression(
            C=1 / (ALPHA * weights.sum()), solver="newton-cholesky", tol=1e-12
        ),
        "poisson": PoissonRegressor(alpha=ALPHA, solver="newton-cholesky", tol=1e-12),
    }[loss].fit(X, y, sample_weight=weights)
    mean = model.predict_proba(X)[:, 1] if loss == "logistic" else model.predict(X)
    return model.coef_.ravel(), mean


def assert_right(fit, X, y, weights, loss="squared"):
    coef, mean = reference(X, y, weights, loss)
    share = 1e-3 if fit.coef.dtype == np.float32 else 1e-5
    assert fit.converged
    assert_allclose(fit.coef, coef, rtol=0, atol=share * np.abs(coef).max())
    predicted = np.asarray(fit.predict(X))[weights > 0]
    assert_allclose(predicted, mean, rtol=0, atol=share * np.abs(mean).max())


def lane(fits, index):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[index], fits)


@pytest.mark.parametrize("form", [np.asarray, pytest.param(scipy.sparse.csr_array, marks=slow)])
def test_lanes_on_rows_that_lie_far_apart(dtype, form):
    X, y = regression()
    X[100:, 0] += 1e6
    halves = np.repeat(np.eye(2), 100, axis=1)
    fits = jax.vmap(lambda weights: lasso(form(X), y, ALPHA, sample_weight=weights))(halves)
    assert_allclose(lane(fits, 0).coef, [1.99029, -0.98789, 0.49347], atol=2e-5)
    for index, weights in enumerate(halves):
        assert_right(lane(fits, index), X, y, weights)


def hostile_batch(seed, loss, dtype):
    """Each lane has a run of rows, with an offset of its own. The last lane is broken."""
    random = np.random.default_rng(seed)
    X, y = regression(seed, loss)
    owner = np.arange(ROWS) * LANES // ROWS
    offsets = random.choice([0, 3, -50, 1e3, -1e4, 1e5], (LANES, COLUMNS))
    X = (X + offsets[owner]).astype(dtype)
    weights = (owner == np.arange(LANES)[:, None]) * random.integers(0, 4, ROWS).astype(dtype)
    own = owner == LANES - 1
    match seed % 5:
        case 0:
            weights[-1] = 0
        case 1:
            weights[-1, 0] = np.nan
        case 2:
            weights[-1, 0] = -1
        case 3:
            X[own, 1] = np.nan
        case 4:
            X[own] = np.finfo(dtype).max * random.choice([-1, 1], X[own].shape)
            y[own] = np.inf
    order = random.permutation(LANES)
    return X, y.astype(dtype), weights[order], order == LANES - 1


@slow
@pytest.mark.parametrize(
    ("loss", "is_sparse"), [("squared", False), ("logistic", False), ("poisson", True)]
)
def test_a_lane_is_the_problem_alone_whatever_its_neighbours_hold(dtype, loss, is_sparse):
    @jax.jit
    @functools.partial(jax.vmap, in_axes=(None, None, 0))
    def batch(X, y, weights):
        X = sparse.BCOO.fromdense(X, nse=X.size) if is_sparse else X
        return linear.fit(X, y, PENALTIES[loss], loss=loss, sample_weight=weights)

    for seed in range(SEEDS):
        X, y, weights, is_broken = hostile_batch(seed, loss, dtype)
        fits = batch(X, y, weights)
        assert np.isin(fits.status[is_broken], [Status.NON_FINITE, Status.INVALID]).all()
        for index in np.flatnonzero(~is_broken):
            kept = weights[index] > 0
            fit = lane(fits, index)
            # One shape for every prediction.
            assert_right(fit, np.where(kept[:, None], X, X[kept][0]), y, weights[index], loss)


@slow
def test_nested_batches_keep_their_lanes_apart():
    X, y = regression()
    X = np.float32(X + 1e4 * (np.arange(ROWS) // 50)[:, None])
    weights = np.repeat(np.eye(4, dtype=np.float32), 50, axis=1)

    def fit(weights):
        return lasso(X, np.float32(y), ALPHA, sample_weight=weights)

    fits = jax.vmap(jax.vmap(fit))(weights.reshape(2, 2, ROWS))
    for index in range(4):
        assert_right(lane(fits, divmod(index, 2)), X, y, weights[index])


@slow
@pytest.mark.parametrize("intercept", [True, False])
def test_a_batch_of_weights_holds_no_design_for_each_lane(intercept):
    """In a fit without a Newton finish, which weighs the columns of each lane to factor them."""

    def fit(X, y, weights):
        options = {"loss": "multinomial", "num_classes": 3, "fit_intercept": intercept}
        return lasso(X, y, ALPHA, sample_weight=weights, **options)

    lanes, n, p = 32, 20_000, 200
    shapes = [jax.ShapeDtypeStruct(shape, jnp.float32) for shape in ((n, p), (n,), (lanes, n))]
    program = jax.jit(jax.vmap(lambda *data: fit(*data).coef, (None, None, 0))).lower(*shapes)
    assert program.compile().memory_analysis().temp_size_in_bytes < 4 * lanes * n * p


@pytest.mark.parametrize(
    ("loss", "form"),
    [
        ("squared", np.asarray),
        pytest.param("squared", scipy.sparse.csr_array, marks=slow),
        pytest.param("logistic", np.asarray, marks=slow),
        pytest.param("poisson", np.asarray, marks=slow),
    ],
)
def test_a_row_without_weight_is_a_deleted_row_and_order_does_not_matter(dtype, loss, form):
    for seed in range(SEEDS):
        random = np.random.default_rng(seed)
        X, y = regression(seed, loss)
        X += random.choice([0, 1e3, -1.7e9], COLUMNS)
        weights = random.integers(1, 4, ROWS) * (random.random(ROWS) < 0.9 - seed / 40)
        junk = [0, -1, 1e9, -1e20, 3e38, -3e38, 1e300]
        X[weights == 0] = random.choice(junk, X[weights == 0].shape, p=[0.01, 0.09, *[0.18] * 5])
        y[weights == 0] = random.choice(junk, np.sum(weights == 0))
        for rows, columns in [(slice(None),) * 2, map(random.permutation, X.shape)]:
            data = X[rows][:, columns], y[rows], weights[rows]
            fit = linear.fit(
                form(data[0]), data[1], PENALTIES[loss], loss=loss, sample_weight=data[2]
            )
            assert_right(fit, *data, loss)


@slow
def test_a_wide_fit_ignores_rows_without_weight():
    random = np.random.default_rng(0)
    X = random.normal(size=(60, 600)).astype(np.float32) / 100
    y = 100 * X[:, :3] @ np.float32([2, -1, 1])
    weights = np.float32(np.arange(60) % 4 > 0)
    X[weights == 0] = 3e38
    fits = jax.vmap(lambda w: lasso(X, y, ALPHA / 5, sample_weight=w))(weights[None])
    expected = Lasso(ALPHA / 5, tol=1e-12).fit(np.float64(X[weights > 0]), y[weights > 0]).coef_
    assert fits.converged.all()
    assert_allclose(fits.coef[0], expected, atol=1e-3 * expected.max())


@slow
def test_a_class_that_only_rows_without_weight_have_gets_no_probability():
    X, z = regression()
    labels = np.digitize(z, [-1, 1])
    weights = np.arange(ROWS) >= 2
    labels[:2] = 3, -1
    fit = linear.fit(X, labels, prox.Ridge(0.1), loss="multinomial", sample_weight=weights)
    model = LogisticRegression(C=10 / weights.sum(), tol=1e-12).fit(X[2:], labels[2:])
    assert_allclose(fit.intercept[:3], model.intercept_, atol=1e-4)
    assert_allclose(fit.predict(X), np.c_[model.predict_proba(X), np.zeros(ROWS)], atol=1e-4)


@slow
def test_cross_validation_keeps_its_folds_apart(dtype):
    alphas = [3, 1, 0.1, 0.01]
    X, y = regression()
    X[150, 0] = 1e9
    ones = np.ones(ROWS)
    X, y = X.astype(dtype), y.astype(dtype)
    search = linear.cross_validate(X, y, prox.L1(1.0), alphas, 2, sample_weight=ones)
    model = LassoCV(alphas=alphas, cv=2, tol=1e-12).fit(np.float64(X), np.float64(y))
    assert search.alpha == model.alpha_ == 3 and search.converged.all()
    assert_allclose(2 * search.losses, model.mse_path_, rtol=1e-3)


@slow
def test_cross_validation_scores_far_data_and_ignores_rows_without_weight(dtype):
    alphas = [3, 1, 0.1, 0.01]
    X, y = regression()
    kept = np.arange(ROWS) % 10 > 0
    model = LassoCV(alphas=alphas, cv=2, tol=1e-12).fit(X[kept], y[kept])
    far_X = np.where(kept[:, None], X + np.array([1.7e9, 0, -1e5]), 1e300)
    far_y = np.where(kept, y + 1e8, -1e30)
    search = linear.cross_validate(far_X, far_y, prox.L1(1.0), alphas, 2, sample_weight=kept)
    assert_allclose(2 * search.losses, model.mse_path_, rtol=1e-3)
    assert_allclose(search.fit.coef, model.coef_, atol=1e-4)
