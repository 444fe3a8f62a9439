"""The active set and the splitting solve a batch without the method, and as scikit-learn does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from sklearn.linear_model import ElasticNet, Lasso, MultiTaskLasso

from jaxgmm import Status, estimators, lasso, linear, methods, prox
from jaxgmm._jax import platform
from tests.linear.small import assert_fit, assert_proposed, correlated

slow = pytest.mark.slow
TIGHT = {"tol": 1e-13, "max_iter": 10**6}
LANES = 20
X, _ = correlated(24, 40)


def targets(X, lanes=LANES):
    rng = np.random.default_rng(1)
    truth = rng.standard_normal((lanes, X.shape[1])) * (rng.random((lanes, X.shape[1])) < 0.1)
    return truth @ X.T + rng.standard_normal((lanes, len(X))) + 3


Y = targets(X)


@pytest.mark.parametrize("dtype", [np.float32, pytest.param(np.float64, marks=slow)], indirect=True)
def test_lasso_and_bad_lanes(dtype):
    alphas = np.geomspace(5, 0.05, LANES)
    y = Y.copy()
    y[3] = 0
    y[5, 0] = np.nan
    alphas[7] = -1
    fits = jax.vmap(lambda y, alpha: lasso(X, y, alpha))(y, alphas)
    assert fits.status[5] == Status.NON_FINITE and fits.status[7] == Status.INVALID
    good = np.setdiff1d(np.arange(LANES), [5, 7])
    right = np.array([Lasso(alphas[lane], **TIGHT).fit(X, y[lane]).coef_ for lane in good])
    fits = jax.tree.map(lambda leaf: leaf[good], fits)
    assert_proposed(fits, right)
    np.testing.assert_array_equal(fits.coef == 0, right == 0)


@slow
@pytest.mark.parametrize("positive", [False, True])
def test_elastic_net(positive):
    penalty = prox.ElasticNet(0.2, 0.3, positive)
    right = ElasticNet(0.2, l1_ratio=0.3, positive=positive, **TIGHT).fit(X, Y.T)
    assert_proposed(jax.vmap(lambda y: linear.fit(X, y, penalty))(Y), right.coef_)


@slow
def test_weighted_l1():
    strengths = np.random.default_rng(2).uniform(0.05, 0.5, X.shape[1])
    right = Lasso(1.0, **TIGHT).fit(X / strengths, Y.T).coef_ / strengths
    assert_proposed(jax.vmap(lambda y: lasso(X, y, strengths))(Y), right)


@slow
def test_non_negative_least_squares():
    tall = X[:, :12]
    fits = jax.vmap(lambda y: linear.fit(tall, y, prox.NonNegative(), fit_intercept=False))(Y)
    right = np.array([scipy.optimize.nnls(tall, y)[0] for y in Y])
    assert_fit(fits, right)
    # Without a dual, gradients go to confirming the stop. The steps are still the active set's.
    assert np.sum(fits.num_steps) < 2 * np.count_nonzero(right)


@slow
@pytest.mark.parametrize("plan", [platform.CPU, platform.ACCELERATOR], ids=["cpu", "accelerator"])
def test_supports_that_outgrow_the_active_set_go_on_to_the_splitting(plan):
    X, _ = correlated(150, 200)
    Y = targets(X, 40)
    alphas = np.geomspace(2, 0.01, len(Y))
    right = np.array([Lasso(a, **TIGHT).fit(X, y).coef_ for y, a in zip(Y, alphas, strict=True)])
    sizes = np.count_nonzero(right, axis=1)
    assert sizes.min() < 32 and np.any((sizes > 32) & (sizes < 64)) and sizes.max() > 100
    with platform.forced(plan):
        assert_proposed(jax.vmap(lambda y, alpha: lasso(X, y, alpha))(Y, alphas), right)


@slow
def test_the_splitting_takes_any_convex_prox():
    Y = targets(X, 3 * LANES).reshape(LANES, 3, -1).mT
    fits = jax.vmap(lambda y: linear.fit(X, y, prox.GroupLasso(0.3, axis=1)))(Y)
    assert_proposed(fits, np.array([MultiTaskLasso(0.3, **TIGHT).fit(X, y).coef_.T for y in Y]))


@slow
def test_a_splitting_on_a_wide_design():
    X, _ = correlated(24, 90)
    Y = targets(X)
    fits = jax.vmap(lambda y: linear.fit(X, y, prox.ElasticNet(0.5, 0.01), tol=1e-13))(Y)
    right = ElasticNet(0.5, l1_ratio=0.01, **TIGHT).fit(X, Y.T).coef_
    assert np.count_nonzero(right, axis=1).min() > 64
    assert_proposed(fits, right)


@slow
@pytest.mark.parametrize("form", ["dense", "sparse", "Gram"])
def test_a_y_of_many_columns(form):
    right = Lasso(0.1, fit_intercept=False, **TIGHT).fit(X, Y.T).coef_.T
    n = len(X)
    data = {
        "dense": (X, Y.T),
        "sparse": (scipy.sparse.csr_array(X), Y.T),
        "Gram": (linear.Gram(X.T @ X / n, X.T @ Y.T / n, np.mean(Y**2, 1)), None),
    }[form]
    assert_proposed(lasso(*data, 0.1, fit_intercept=False), right)


@slow
def test_bootstrap_weights():
    counts = np.random.default_rng(3).poisson(2, (LANES, len(X))).astype(float)
    right = np.array([Lasso(0.2, **TIGHT).fit(X, Y[0], weights).coef_ for weights in counts])
    assert_proposed(jax.vmap(lambda w: lasso(X, Y[0], 0.2, sample_weight=w))(counts), right)


@slow
def test_separate_designs():
    designs, Y = map(np.stack, zip(*(correlated(24, 40, s) for s in range(LANES)), strict=True))
    right = np.array([Lasso(0.1, **TIGHT).fit(X, y).coef_ for X, y in zip(designs, Y, strict=True)])
    assert_proposed(jax.vmap(lambda X, y: lasso(X, y, 0.1))(designs, Y), right)


@slow
def test_a_warm_start_and_a_budget():
    right = Lasso(0.05, **TIGHT).fit(X, Y.T).coef_

    @jax.jit
    def solve(starts, max_steps):
        return jax.vmap(lambda y, w: lasso(X, y, 0.05, init=w, max_steps=max_steps))(Y, starts)

    cold = solve(0 * right, 1000)
    assert_proposed(cold, right)
    assert np.all(solve(cold.coef, 1000).num_grads < cold.num_grads / 4)
    unmoved = solve(right / 2, 0)
    assert np.all(unmoved.status == Status.MAX_STEPS)
    np.testing.assert_allclose(unmoved.coef, right / 2)
    assert np.all(solve(0 * right, 2).status == Status.MAX_STEPS)


@slow
def test_a_named_method_takes_the_steps():
    fits = jax.vmap(lambda y: lasso(X, y, 0.1, method=methods.FISTA()))(Y)
    assert np.all(fits.converged) and np.all(fits.num_grads > fits.num_steps + 2)


@slow
def test_derivatives_match_the_closed_form():
    """On a support S with signs s, dw/dα = −n·(XₛᵀXₛ)⁻¹s."""

    def coefs(alpha):
        fits = jax.vmap(lambda y: lasso(X, y, alpha, fit_intercept=False))(Y)
        return fits.coef, fits

    slopes, fits = jax.jacfwd(coefs, has_aux=True)(0.2)
    right = Lasso(0.2, fit_intercept=False, **TIGHT).fit(X, Y.T).coef_
    assert_proposed(fits, right)
    expected = np.zeros_like(right)
    for slope, w in zip(expected, right, strict=True):
        used = X[:, w != 0]
        slope[w != 0] = -len(X) * np.linalg.solve(used.T @ used, np.sign(w[w != 0]))
    np.testing.assert_allclose(slopes, expected, atol=1e-5 * np.abs(expected).max())
    total = jax.grad(lambda alpha: jnp.sum(coefs(alpha)[0] * right))(0.2)
    np.testing.assert_allclose(total, np.sum(expected * right), rtol=1e-5)


@slow
def test_the_targets_of_an_estimator_are_one_batch():
    Y = targets(X, 37).T
    right = Lasso(0.1, **TIGHT).fit(X, Y)
    model = estimators.Lasso(0.1, warm_start=True).fit(X, Y)
    np.testing.assert_allclose(model.coef_, right.coef_, atol=1e-7)
    np.testing.assert_allclose(model.intercept_, right.intercept_, atol=1e-7)
    assert np.shape(model.dual_gap_) == np.shape(model.n_iter_) == (37,)
    # The active set takes about a step for each nonzero, a gradient method several.
    assert np.sum(model.n_iter_) < 2 * np.count_nonzero(right.coef_)
    np.testing.assert_allclose(model.fit(X, Y).coef_, right.coef_, atol=1e-7)
