"""`offset` and `standardize`, through every function and every kind of design."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
import statsmodels.api as sm
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose
from sklearn.linear_model import Lasso

from jaxgmm import Status, lasso, linear, prox
from tests.linear.small import X, assert_fit, y

slow = pytest.mark.slow

_random = np.random.default_rng(0)
WIDE = X * [1, 30, 0.01, 5, 1] * (_random.random(X.shape) < [1, 1, 0.7, 0.5, 1]) + [0, 900, 0, 0, 2]
OFFSET = _random.normal(size=30)
WEIGHTS = np.arange(30) % 4.0
COUNTS = _random.poisson(np.exp(y / 4 + OFFSET)).astype(float)
ALPHA = 0.1


def deviations(weights):
    return np.sqrt(np.diag(np.cov(WIDE.T, aweights=weights, ddof=0)))


def by_hand(weights, alpha=ALPHA, fit_intercept=True):
    """scikit-learn on scaled columns, with the offset taken off y."""
    scale = deviations(weights)
    model = Lasso(alpha, fit_intercept=fit_intercept, tol=1e-14, max_iter=10**7)
    model.fit(WIDE / scale, y - OFFSET, sample_weight=weights)
    return model.coef_ / scale, model.intercept_


def standardised(design=WIDE, weights=WEIGHTS, offset=OFFSET, **options):
    return lasso(
        design, y, ALPHA, sample_weight=weights, offset=offset, standardize=True, **options
    )


def test_the_penalty_sees_coefficients_times_weighted_deviations():
    coef, intercept = by_hand(WEIGHTS)
    fit = standardised()
    assert_fit(fit, coef, intercept)
    assert_allclose(fit.predict(WIDE, OFFSET), WIDE @ coef + intercept + OFFSET, atol=1e-6)
    assert_allclose(fit.predict(WIDE), WIDE @ coef + intercept, atol=1e-6)
    assert_fit(standardised(offset=np.where(WEIGHTS > 0, OFFSET, -np.inf)), coef, intercept)
    with_constant = standardised(np.c_[WIDE[:, :4], np.full(30, 7.0)])
    assert with_constant.converged and with_constant.coef[4] == 0


@slow
@pytest.mark.parametrize("kind", ["sparse", "operator", "no intercept"])
def test_other_designs_are_standardised_alike(kind):
    design = {
        "sparse": scipy.sparse.csr_array(WIDE),
        "operator": linear.Operator(lambda w: jnp.asarray(WIDE) @ w, WIDE.shape),
    }.get(kind, WIDE)
    fit_intercept = kind != "no intercept"
    coef, intercept = by_hand(WEIGHTS, fit_intercept=fit_intercept)
    fit = standardised(design, fit_intercept=fit_intercept, tol=1e-14)
    assert_fit(fit, coef, intercept)


@slow
def test_a_gram_is_standardised_by_its_diagonal():
    A, b = (part - part.mean(axis=0) for part in (WIDE, y - OFFSET))
    gram = linear.Gram(A.T @ A / 30, A.T @ b / 30, b @ b / 30)
    assert_fit(lasso(gram, None, ALPHA, standardize=True), by_hand(np.ones(30))[0])


@slow
def test_each_fold_is_standardised_by_its_training_rows():
    alphas = np.array([0.02, 2.0, 0.3, 0.1, 0.05])
    folds = np.arange(30) % 3
    options = {"sample_weight": WEIGHTS, "offset": OFFSET, "standardize": True}
    cv = linear.cross_validate(WIDE, y, prox.L1(1.0), alphas, folds, **options)

    def held_out(alpha, fold):
        coef, intercept = by_hand(WEIGHTS * (folds != fold), alpha)
        errors = (WIDE @ coef + intercept + OFFSET - y) ** 2 / 2
        return np.average(errors, weights=WEIGHTS * (folds == fold))

    losses = np.array([[held_out(alpha, fold) for fold in range(3)] for alpha in alphas])
    assert_allclose(cv.losses, losses, rtol=1e-6)
    best = losses.mean(axis=1).argmin()
    bar = losses[best].mean() + losses[best].std(ddof=1) / np.sqrt(3)
    assert cv.alpha == alphas[best]
    assert cv.alpha_1se == alphas[losses.mean(axis=1) <= bar].max() > cv.alpha
    assert_fit(cv.fit_1se, *by_hand(WEIGHTS, float(cv.alpha_1se)))
    assert isinstance(cv.path, linear.Path)
    assert_fit(cv.path, [by_hand(WEIGHTS, alpha)[0] for alpha in alphas])


@slow
@pytest.mark.parametrize("is_sparse", [False, True])
def test_derivatives_follow_the_offset_and_the_deviations(is_sparse):
    rows, columns = np.nonzero(WIDE)
    options = {"loss": "poisson", "standardize": True}

    def answers(entries, weights, offset):
        design = jnp.zeros(WIDE.shape).at[rows, columns].set(entries)
        if is_sparse:
            design = BCOO((entries, np.c_[rows, columns]), shape=WIDE.shape, unique_indices=True)
        given = options | {"sample_weight": weights, "offset": offset}
        fit = lasso(design, COUNTS, ALPHA, tol=1e-14, **given)
        top = linear.alpha_max(design, COUNTS, prox.L1(1.0), **given)
        return fit.coef, fit.intercept, fit.value, top

    @jax.jit
    def along(point, direction):
        return jax.jvp(answers, point, direction)

    point = WIDE[rows, columns], WEIGHTS, OFFSET
    direction = _random.normal(size=len(rows)) / 100, _random.random(30), _random.normal(size=30)
    step = 1e-5
    # Forward differences of second order, since a weight of 0 can only rise.
    ends = [
        along(jax.tree.map(lambda a, b, k=k: a + k * step * b, point, direction), direction)[0]
        for k in range(3)
    ]
    expected = jax.tree.map(lambda a, b, c: (4 * b - 3 * a - c) / (2 * step), *ends)
    chex.assert_trees_all_close(along(point, direction)[1], expected, rtol=1e-4, atol=1e-7)


@slow
def test_an_exposure_in_a_batch_and_at_alpha_max():
    offsets = np.stack([OFFSET, 5 * OFFSET - 20, np.where(WEIGHTS > 0, OFFSET, np.nan)])
    fits = jax.vmap(lambda offset: lasso(X, COUNTS, 0.0, loss="poisson", offset=offset))(offsets)
    assert fits.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.NON_FINITE]
    for lane in (0, 1):
        right = sm.GLM(COUNTS, sm.add_constant(X), sm.families.Poisson(), offsets[lane]).fit()
        assert_allclose(np.r_[fits.intercept[lane], fits.coef[lane]], right.params, atol=1e-6)
    null = np.exp(OFFSET) * COUNTS.sum() / np.exp(OFFSET).sum()
    top = linear.alpha_max(X, COUNTS, prox.L1(1.0), loss="poisson", offset=OFFSET)
    assert_allclose(top, np.abs(X.T @ (COUNTS - null)).max() / 30)


@slow
def test_a_multinomial_offset_stands_for_known_coefficients():
    labels = np.arange(30) % 3
    known = _random.normal(size=(5, 3))
    fit = linear.fit(X, labels, prox.Ridge(0.1), loss="multinomial", offset=X @ known)
    probabilities = fit.predict(X, X @ known)
    assert_allclose(probabilities, jax.nn.softmax(X @ (fit.coef + known) + fit.intercept))
    residuals = (probabilities - np.eye(3)[labels]) / 30
    assert fit.converged and fit.gap < 1e-9
    assert_allclose(X.T @ residuals + 0.1 * fit.coef, 0, atol=2e-5)
    assert_allclose(residuals.sum(axis=0), 0, atol=2e-5)


@slow
def test_float32_keeps_the_digits_that_an_offset_cancels():
    with jax.enable_x64(False):
        level = 1e9 * (1 + np.arange(30) / 7)
        fit = lasso(X, y + level, ALPHA, offset=level)
    right = Lasso(ALPHA, tol=1e-14).fit(X, y)
    assert_fit(fit, right.coef_, right.intercept_)


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"offset": OFFSET[:7]}, ValueError, "offset must have an entry for each of the 30 rows"),
        ({"offset": np.log(WEIGHTS + 1) - np.inf}, ValueError, "offset must be finite"),
        ({"offset": ["a"] * 30}, TypeError, "offset must hold numbers"),
        ({"standardize": "no"}, TypeError, "standardize must be True or False"),
    ],
)
def test_bad_options_are_named(options, error, words):
    with pytest.raises(error, match=words):
        lasso(X, y, ALPHA, **options)


def test_a_gram_takes_no_offset():
    with pytest.raises(ValueError, match="offset must be None when X is a Gram"):
        lasso(linear.Gram(np.eye(2), np.ones(2), 3.0), None, ALPHA, offset=np.ones(2))
