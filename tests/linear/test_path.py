import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso, LassoCV, lasso_path

from jaxgmm import ConvergenceWarning, Status, linear, methods, prox
from tests.linear.small import X, assert_fit, correlated, y

TIGHT = {"tol": 1e-14, "max_iter": 10**6}


def test_a_path_on_working_sets(dtype):
    wide, targets = correlated(30, 400)
    alphas, coefs, _ = lasso_path(wide, targets, eps=0.02, alphas=25, **TIGHT)
    fits = linear.path(wide, targets, prox.L1(1.0), 25, min_ratio=0.02, fit_intercept=False)
    np.testing.assert_allclose(fits.alphas, alphas, rtol=1e-5)
    assert_fit(fits, np.where(np.abs(coefs.T) > 1e-12, coefs.T, 0))
    assert fits.predict(wide).shape == (25, 30)


def test_strengths_may_repeat_and_fall_unevenly():
    wide, targets = correlated(30, 400)
    top = np.max(np.abs(targets @ wide)) / 30
    alphas = top * np.repeat(
        [1.5, 0.9, 0.899, 0.3, 0.29, 0.1, 0.0999, 0.02], [2, 1, 4, 1, 1, 7, 8, 1]
    )
    coefs = lasso_path(wide, targets, alphas=alphas, **TIGHT)[1].T
    fits = linear.path(wide, targets, prox.L1(1.0), alphas, fit_intercept=False)
    assert_fit(fits, np.where(np.abs(coefs) > 1e-12, coefs, 0))


def test_given_strengths_keep_their_order_and_multiply_weights():
    weights, alphas = np.array([1, 2, 0.5, 1, 4]), [0.1, 1.0, 0.01]
    right = [Lasso(alpha, **TIGHT).fit(X / weights, y).coef_ / weights for alpha in alphas]
    fits = linear.path(X, y, prox.L1(weights), alphas)
    np.testing.assert_array_equal(fits.alphas, alphas)
    assert_fit(fits, right)


def test_alpha_max_fits_the_unpenalised_columns_first():
    known = np.c_[X[:, 2], np.ones(30)]
    residual = y - known @ np.linalg.lstsq(known, y)[0]
    right = np.max(np.abs(residual @ X[:, [0, 1, 3]]) / [1, 2, 1]) / 30
    np.testing.assert_allclose(
        linear.alpha_max(X, y, prox.L1([1, 2, 0, 1, np.inf])), right, rtol=1e-8
    )


def test_cross_validation_matches_scikit_learn(dtype):
    noisy = y + 2 * np.random.default_rng(0).standard_normal(30)
    far, close = X + 1e6, 1e-4 if dtype is np.float32 else 1e-7
    right = LassoCV(alphas=20, cv=4, precompute=False, **TIGHT).fit(far, noisy)
    cv = linear.cross_validate(far, noisy, prox.L1(1.0), 20, 4)
    np.testing.assert_allclose(cv.losses, right.mse_path_ / 2, rtol=close)
    np.testing.assert_allclose(cv.alpha, right.alpha_, rtol=close)
    assert cv.converged.shape == (20, 4) and cv.converged.all()
    assert_fit(cv.fit, right.coef_, right.intercept_)
    named = linear.cross_validate(
        far, noisy, prox.L1(1.0), 20, np.repeat(list("abcd"), [8, 8, 7, 7])
    )
    np.testing.assert_array_equal(named.losses, cv.losses)


def test_a_failed_fit_is_never_chosen():
    alphas = np.r_[100.0, np.geomspace(1, 0.01, 19)]
    # One step of the active set would be enough for some strengths.
    one_step = {"max_steps": 1, "method": methods.FISTA()}
    with pytest.warns(ConvergenceWarning, match="19 of 20 strengths"):
        cv = linear.cross_validate(X, y, prox.L1(1.0), alphas, 4, **one_step)
    assert cv.alpha == 100 and cv.fit.converged and cv.losses[-1].mean() < cv.losses[0].mean()
    with pytest.warns(ConvergenceWarning, match="None could be chosen"):
        cv = linear.cross_validate(X, y, prox.L1(1.0), alphas / 1e4, 4, **one_step)
    assert np.isnan(cv.alpha) and cv.fit.status == Status.MAX_STEPS and np.isnan(cv.fit.coef).all()


@pytest.mark.slow
def test_folds_of_sorted_labels_hold_every_class():
    order = np.argsort(y)
    cv = jax.jit(lambda X, y: linear.cross_validate(X, y, prox.L1(1.0), 8, 2, loss="logistic"))(
        X[order], y[order] > 1
    )
    assert cv.converged.all() and cv.losses.min() < 0.4
    np.testing.assert_allclose(cv.losses[0], np.log(2), atol=0.1)
