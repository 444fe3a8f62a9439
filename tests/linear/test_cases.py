"""Small inputs of the kinds that break solvers, with their right answers, in both precisions."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from jax.experimental import sparse

from jaxgmm import ConvergenceWarning, Status, lasso, linear, prox
from tests.linear.small import ALPHA_MAX, B0, W0, W1, X, assert_fit, y

THRESHOLDED = np.where(X > 0.5, X, 0)
W_SPARSE, B_SPARSE = [3.01540140, 0.13017369, -3.08561898, 0.53912669, -1.05119077], 0.78632724


def test_lasso(dtype):
    fit = lasso(X, y, 0.1)
    assert_fit(fit, W0, B0)
    assert fit.coef.dtype == fit.intercept.dtype == fit.value.dtype == dtype
    assert_fit(lasso(X, y, 0.1, fit_intercept=False), W1, 0)
    np.testing.assert_allclose(linear.alpha_max(X, y, prox.L1(7.0)), ALPHA_MAX, rtol=1e-5)
    np.testing.assert_allclose(fit.predict(X), X @ W0 + B0, atol=1e-4)


def test_logistic(dtype):
    assert_fit(lasso(X, y > 1, 1, loss="logistic"), np.zeros(5), np.log(13 / 17))
    assert_fit(
        lasso(X, y > 1, 0.1, loss="logistic"),
        [0.58185954, 0.03794745, -1.31967773, 0, 0],
        -0.23325403,
    )


def test_logistic_slope_at_a_logit_of_zero(dtype):
    top = linear.alpha_max(X, y > 1, prox.L1(1.0), loss="logistic", fit_intercept=False)
    np.testing.assert_allclose(top, np.abs((0.5 - (y > 1)) @ X).max() / 30, rtol=1e-5)


def test_no_strength(dtype):
    fit = lasso(X, y, 0)
    assert_fit(fit, [2.01317381, -0.01167671, -3.01072424, -0.00335470, 0.49667905], 0.99691323)
    assert fit.gap == np.inf


def test_elastic_net_without_its_l1_part(dtype):
    fit = linear.fit(X, y, prox.ElasticNet(0.1, 0))
    assert_fit(fit, [1.65471980, 0.15950055, -2.57478345, 0.13223050, 0.22652465], 1.01242497)


def test_strengths_of_zero_and_infinity(dtype):
    fit = lasso(X, y, 0.1 * np.array([1, 0, 1, 1, np.inf]))
    assert_fit(fit, [1.64445979, 0.19508759, -2.74119034, 0.06243130, 0], 1.09243864)
    np.testing.assert_allclose(fit.value, 0.54335256, rtol=1e-5)


def test_scales(dtype):
    assert_fit(lasso(1e-4 * X, 1e-4 * y, 1e-9), W0, 1e-4 * B0)
    for factor in (1e-8, 1e8):
        assert_fit(lasso(factor * X, y, 0.1 * factor), W0 / factor, B0)


def test_tiny_non_negative_least_squares(dtype):
    fit = linear.fit(1e-10 * X, 1e-10 * y, prox.NonNegative(), fit_intercept=False)
    assert_fit(fit, [1.83322447, 0, 0, 0.53401602, 0])


@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
def test_a_tighter_tol_is_never_worse_and_ends_soon(dtype):
    errors = []
    for tol in (1e-2, 1e-4, 1e-6, 1e-12, 0):
        fit = lasso(X, y, 0.1, tol=tol)
        assert fit.status in (Status.CONVERGED, Status.STALLED) and fit.num_steps < 1000
        w, b = np.asarray(fit.coef, float), float(fit.intercept)
        errors.append(np.mean((y - X @ w - b) ** 2) / 2 + 0.1 * np.abs(w).sum())
    assert np.all(np.diff(errors) <= np.finfo(dtype).eps)


def test_starts(dtype):
    again = lasso(X, y, 0.1, init=lasso(X, y, 0.1).coef)
    assert again.converged and again.num_steps == 0
    assert_fit(lasso(X, y, 0.1, init=1e6 * np.ones(5)), W0, B0)
    with pytest.warns(ConvergenceWarning, match="max_steps") as caught:
        stopped = lasso(X, y, 0.1, init=np.arange(5.0), max_steps=0)
    assert len(caught) == 1 and caught[0].filename == __file__
    assert stopped.status == Status.MAX_STEPS
    np.testing.assert_array_equal(stopped.coef, np.arange(5))


def test_poisson_on_a_raw_column(dtype):
    x, counts = 100 * np.arange(8)[:, None], [0, 1, 0, 3, 7, 12, 30, 55]
    assert_fit(lasso(x, counts, 0, loss="poisson"), [0.00759377], -1.26223824)
    fit = lasso(x, counts, 10, loss="poisson")
    assert_fit(fit, [0.007544830936], -1.2322130689)
    np.testing.assert_allclose(
        fit.predict(x), np.exp(0.007544830936 * x[:, 0] - 1.2322130689), rtol=1e-3
    )


def test_constant_counts(dtype):
    for count in (2, 7, 8, 11, 1000):
        assert_fit(
            lasso(100 * np.arange(8)[:, None], [count] * 8, 10, loss="poisson"), [0], np.log(count)
        )


def test_constant_target(dtype):
    for level in (4.0, 0.1):
        assert_fit(lasso(X, np.full(30, level), 0.1), np.zeros(5), level)
    assert_fit(lasso(X, np.full(30, 4.0), 0.1, init=W0), np.zeros(5), 4)
    fits = linear.path(X, np.zeros(30), prox.L1(1.0), 3)
    assert np.all(np.isfinite(fits.alphas) & (fits.alphas > 0))
    assert_fit(fits, np.zeros((3, 5)), 0)


def test_constant_columns(dtype):
    wider = np.c_[X, np.zeros(30), np.full(30, 7.0)]
    fit = lasso(wider, y, 0.1)
    assert_fit(fit, np.r_[W0, 0, 0], B0)
    assert_fit(lasso(wider, y, 0.1, init=fit), np.r_[W0, 0, 0], B0)
    assert_fit(lasso(0 * X, y, 0.1), np.zeros(5), 0.92750085)


def test_repeated_column(dtype):
    fit = linear.fit(np.c_[X, X[:, 0]], y, prox.ElasticNet(0.1, 0.5))
    assert_fit(
        fit, [0.91547596, 0.04502281, -2.69045968, 0.06040207, 0.27574590, 0.91547596], 1.02413865
    )


def test_small_integers(dtype):
    fit = lasso(np.rint(20 * X).astype(np.int8), np.rint(y).astype(int), 0.1, fit_intercept=False)
    assert_fit(fit, [0.10607993, 0.00135590, -0.15393437, -0.00233452, 0.04305584])


def test_sample_weights(dtype):
    weights, right = (
        np.arange(30) % 3,
        ([1.76351924, 0.06748617, -2.78654346, 0, 0.13532739], 1.06374451),
    )
    assert_fit(lasso(X, y, 0.1, sample_weight=weights), *right)
    np.testing.assert_allclose(
        linear.alpha_max(X, y, prox.L1(1.0), sample_weight=weights), 2.56073906, rtol=1e-5
    )
    wild = np.where(weights[:, None] == 0, 1e12, X)
    assert_fit(
        lasso(wild, np.where(weights == 0, -1e12, y), 0.1, sample_weight=1e-30 * weights), *right
    )


def test_sparse_formats(dtype):
    assert_fit(lasso(THRESHOLDED, y, 0.1), W_SPARSE, B_SPARSE)
    rows, cols = np.nonzero(THRESHOLDED)
    halves = scipy.sparse.coo_matrix(
        (np.tile(THRESHOLDED[rows, cols] / 2, 2), (np.tile(rows, 2), np.tile(cols, 2)))
    )
    forms = [
        scipy.sparse.csr_array(THRESHOLDED).asformat(name)
        for name in ("csr", "csc", "coo", "lil", "dok", "dia")
    ]
    forms += [halves, scipy.sparse.bsr_matrix(THRESHOLDED, blocksize=(1, 1))]
    for form in (*forms, pd.DataFrame(THRESHOLDED).astype(pd.SparseDtype(float, 0))):
        fit = lasso(form, y, 0.1)
        assert_fit(fit, W_SPARSE, B_SPARSE)
        np.testing.assert_allclose(fit.predict(form), THRESHOLDED @ W_SPARSE + B_SPARSE, atol=1e-3)
    assert halves.nnz == 2 * len(rows)


@pytest.mark.slow
def test_padded_bcoo_under_jit(dtype):
    padded = sparse.BCOO.fromdense(THRESHOLDED.astype(dtype), nse=70)
    assert_fit(jax.jit(lasso)(padded, y.astype(dtype), 0.1), W_SPARSE, B_SPARSE)


def test_far_columns_are_centred_before_rounding(dtype):
    assert_fit(lasso(X + 1e7, y, 0.1), W0)
    assert_fit(lasso(X, y + 1e9, 0.1), W0, 1e9)


def test_a_column_of_targets(dtype):
    assert_fit(lasso(X, y[:, None], 0.1), W0[:, None], [B0])


def test_containers(dtype):
    locked = X.copy()
    locked.flags.writeable = False
    for form in (
        X.tolist(),
        pd.DataFrame(X),
        np.asfortranarray(X),
        locked,
        X.astype(object),
        X.astype(">f8"),
    ):
        assert_fit(lasso(form, pd.Series(y), 0.1), W0, B0)
        np.testing.assert_array_equal(form, X)


def test_booleans():
    np.testing.assert_array_equal(
        lasso(X > 0, list(y), 0.1).coef, lasso(1.0 * (X > 0), y, 0.1).coef
    )


def test_float32_data_stay_float32():
    for alpha in (0.1, np.float64(0.1)):
        fit = lasso(X.astype(np.float32), y.astype(np.float32), alpha, fit_intercept=False)
        assert fit.coef.dtype == fit.value.dtype == fit.gap.dtype == np.float32
        assert_fit(fit, W1)


def test_new_numbers_compile_nothing(dtype, caplog):
    lasso(X, y, 0.01)
    with jax.log_compiles():
        for alpha in (1, 10.0, np.float64(2)):
            lasso(X + alpha, 2 * y, alpha)
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(1.0)
    assert "Compiling" in caplog.text


def test_lanes_fail_alone(dtype):
    batch = jax.vmap(lambda y, alpha: lasso(X.astype(dtype), y, alpha))
    targets = jnp.asarray(np.tile(y, (5, 1))).at[3, 7].set(np.nan)
    fits = batch(targets, jnp.array([0.01, 1, 10, 0.1, -1]))
    np.testing.assert_array_equal(fits.status, [0, 0, 0, Status.NON_FINITE, Status.INVALID])
    np.testing.assert_array_equal(fits.num_steps[2:], 0)
    right = [
        [1.98996155, 0, -2.99097989, 0, 0.47239378],
        [1.13456554, 0, -1.54991001, 0, 0],
        np.zeros(5),
    ]
    assert_fit(jax.tree.map(lambda leaf: leaf[:3], fits), right)
    assert fits.predict(X).shape == (5, 30)


def test_group_lasso(dtype):
    fit = linear.fit(X, y, prox.GroupLasso(0.8, [0, 0, 1, 2, 2]))
    assert_fit(fit, [1.01954523, 0.38320991, -1.85910540, 0, 0], 0.99995592)
