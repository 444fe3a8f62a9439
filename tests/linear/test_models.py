"""Losses, penalties and designs, against scikit-learn, SciPy and cvxpy."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
import scipy.sparse
from sklearn import linear_model

from bench.common.reference import Regression
from jaxgmm import ConvergenceWarning, lasso, linear, methods, prox
from tests.linear.small import B0, W0, X, assert_fit, correlated, y

slow = pytest.mark.slow


def test_multinomial():
    labels = np.digitize(y, [-1, 2])
    right = linear_model.LogisticRegression(C=1 / (30 * 0.1), tol=1e-12, solver="newton-cg").fit(
        X, labels
    )
    fit = linear.fit(X, labels, prox.Ridge(0.1), loss="multinomial", tol=1e-14)
    assert_fit(fit, right.coef_.T, right.intercept_)
    np.testing.assert_allclose(fit.predict(X), right.predict_proba(X), atol=1e-6)


@slow
def test_a_class_that_never_occurs_gets_no_probability():
    labels = 2 * (y > 1)
    fit = jax.jit(lambda labels: lasso(X, labels, 0.1, loss="multinomial", num_classes=3))(labels)
    assert fit.converged
    np.testing.assert_array_equal(fit.predict(X)[:, 1], 0)
    np.testing.assert_allclose(
        fit.coef[:, 2] - fit.coef[:, 0], [0.58185954, 0.03794745, -1.31967773, 0, 0], atol=1e-6
    )


@pytest.mark.slow
def test_a_loss_of_the_users(dtype):
    wild = 100 + y + 30 * (np.arange(30) % 7 == 0)
    w, b = cp.Variable(5), cp.Variable()
    cp.Problem(cp.Minimize(cp.sum(cp.huber(X @ w + b - wild, 1)) / 60 + 0.1 * cp.norm1(w))).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    fit = lasso(X, wild, 0.1, loss=optax.huber_loss)
    assert_fit(fit, np.where(np.abs(w.value) > 1e-7, w.value, 0), b.value)
    assert fit.gap == np.inf


@pytest.mark.slow
def test_several_targets_on_a_working_set():
    wide, first = correlated(20, 200)
    targets = np.c_[first, wide[:, 3] - 2 * wide[:, 50]]
    right = linear_model.MultiTaskLasso(0.3, tol=1e-14, max_iter=10**5).fit(wide, targets)
    assert_fit(
        linear.fit(wide, targets, prox.GroupLasso(0.3, axis=1)), right.coef_.T, right.intercept_
    )


@pytest.mark.slow
def test_an_operator(dtype):
    scales = np.array([1e-3, 1, 1e4, 1, 1])
    operator = linear.Operator(jax.tree_util.Partial(jnp.matmul, jnp.asarray(X * scales)), X.shape)
    fit = lasso(operator, y, 0.1 * scales)
    np.testing.assert_allclose(fit.coef * scales, W0, atol=1e-3 if dtype is np.float32 else 1e-6)
    np.testing.assert_allclose(
        fit.predict(operator), X @ W0 + B0, atol=1e-2 if dtype is np.float32 else 1e-5
    )


@slow
def test_an_operator_may_close_over_a_lane():
    fits = jax.vmap(lambda s: lasso(linear.Operator(lambda w: s * (X @ w), X.shape), y, 0.1 * s))(
        jnp.arange(1.0, 41)
    )
    assert_fit(fits, W0 / np.arange(1, 41)[:, None], B0)


@pytest.mark.slow
def test_a_large_sparse_design_is_never_made_dense():
    rng = np.random.default_rng(0)
    huge = scipy.sparse.random_array((30_000, 40_000), density=5e-5, rng=rng, format="csr")
    targets = huge @ (rng.random(40_000) < 0.01) + 0.01 * rng.standard_normal(30_000) + 5
    problem = Regression(huge, targets)
    alpha = 0.1 * problem.alpha_max()
    program = jax.jit(lambda targets: lasso(huge, targets, alpha)).lower(targets).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100 * 8 * 40_000
    fit = program(targets)
    gap = problem.l1_value(fit.coef, fit.intercept, alpha) - problem.l1_lower_bound(
        fit.coef, fit.intercept, alpha
    )
    assert fit.converged and gap < 1e-7 * problem.null_value()


@slow
def test_long_one_hot_columns_in_float32():
    rng = np.random.default_rng(0)
    levels = rng.integers(4, size=(40_000, 5))
    one_hot = scipy.sparse.csr_array(np.eye(4)[levels].reshape(-1, 20))
    problem = Regression(one_hot, 1.0 * (levels[:, 0] + rng.logistic(size=40_000) > 1), "logistic")
    for alpha in problem.alpha_max() * np.array([0.3, 0.01]):
        with jax.enable_x64(False):
            fit = jax.device_get(lasso(one_hot, problem.y, alpha, loss="logistic"))
        gap = problem.l1_value(fit.coef, fit.intercept, alpha) - problem.l1_lower_bound(
            fit.coef, fit.intercept, alpha
        )
        assert fit.converged and gap < 1e-5 * problem.null_value()


@slow
def test_a_full_column_of_a_sparse_design_may_lie_far_from_zero():
    assert_fit(lasso(scipy.sparse.csc_array(X + np.array([0, 1e7, 0, 0, -1e8])), y, 0.1), W0)


def cases():
    a, order = np.array([1.0, 2, -1, 0.5, 3]), np.linspace(0.5, 0.1, 5)
    rotation = np.linalg.qr(np.cos(np.arange(25.0) ** 2).reshape(5, 5))[0]
    pair_norms = lambda w: cp.norm(w[:2]) + cp.norm(w[2:])  # noqa: E731
    turn = (
        jax.tree_util.Partial(jnp.matmul, rotation),
        jax.tree_util.Partial(jnp.matmul, rotation.T),
    )
    yield (
        prox.SparseGroupLasso(0.4, 0.5, [0, 0, 1, 1, 1]),
        lambda w: 0.2 * (cp.norm1(w) + pair_norms(w)),
        None,
    )
    yield prox.Slope(order), lambda w: cp.dotsort(cp.abs(w), order), None
    yield prox.L2Norm(0.5), lambda w: 0.5 * cp.norm(w), None
    yield prox.L2Ball(1.0), None, lambda w: [cp.norm(w) <= 1]
    yield prox.Halfspace(a, 1.0), None, lambda w: [a @ w <= 1]
    yield prox.Affine(a[None], [1.0]), None, lambda w: [a @ w == 1]
    yield prox.Shifted(prox.L1(0.5), a), lambda w: 0.5 * cp.norm1(w - a), None
    yield prox.Transformed(prox.L1(0.3), *turn), lambda w: 0.3 * cp.norm1(rotation @ w), None
    yield lambda v, step: jnp.clip(v, -1, 1), None, lambda w: [cp.abs(w) <= 1]


@slow
@pytest.mark.parametrize(
    ("penalty", "cost", "constraints"), list(cases()), ids=lambda item: type(item).__name__
)
def test_penalties_on_columns_of_unequal_scale(penalty, cost, constraints):
    raw, w, b = X * [1, 5, 0.3, 1, 2] + 3, cp.Variable(5), cp.Variable()
    objective = cp.sum_squares(raw @ w + b - y) / 60 + (cost(w) if cost else 0)
    program = cp.Problem(cp.Minimize(objective), constraints(w) if constraints else [])
    program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11)
    fit = linear.fit(raw, y, penalty)
    np.testing.assert_allclose(fit.coef, w.value, atol=1e-4)
    if isinstance(penalty, prox.Penalty):
        np.testing.assert_allclose(fit.value, program.value, rtol=1e-8)
    else:
        assert fit.value is None


@slow
def test_nuclear_norm():
    targets, w, b = np.c_[y, 2 * y + X[:, 0], X[:, 4]], cp.Variable((5, 3)), cp.Variable((1, 3))
    program = cp.Problem(
        cp.Minimize(
            cp.sum_squares(X @ w + np.ones((30, 1)) @ b - targets) / 60 + 0.6 * cp.normNuc(w)
        )
    )
    np.testing.assert_allclose(
        linear.fit(X, targets, prox.Nuclear(0.6)).value, program.solve(cp.CLARABEL), rtol=1e-7
    )


@pytest.mark.parametrize("scale", [1, 0.01])
def test_mcp_ends_at_a_stationary_point_and_claims_no_bound(scale):
    raw, alpha = scale * X, 0.3 * scale
    fit = linear.fit(raw, y, prox.MCP(alpha, 3.0))
    w = np.asarray(fit.coef)
    pull = (y - raw @ w - float(fit.intercept)) @ raw / 30
    assert fit.gap == np.inf and fit.value < y.var() / 2 and w.any()
    np.testing.assert_allclose(
        pull[w != 0], (np.sign(w) * np.maximum(alpha - np.abs(w) / 3, 0))[w != 0], atol=1e-8
    )
    assert np.all(np.abs(pull[w == 0]) <= alpha)


@pytest.mark.parametrize(
    "method",
    [
        methods.Restarted(methods.AGMM()),
        *(
            pytest.param(m, marks=slow)
            for m in (methods.GMM(4), methods.FISTA(), methods.AMGS(), methods.OriginalGMM(4))
        ),
    ],
    ids=lambda method: type(method).__name__,
)
def test_any_method_with_its_history(method):
    fit = lasso(X, y, 0.1, method=method, history=True, max_steps=2000)
    assert_fit(fit, W0, B0)
    steps, history = int(fit.num_steps), fit.history
    assert history.value.shape == (2000,) and history.num_grads[steps - 1] == fit.num_grads
    assert history.value[steps - 1] == fit.value and history.residual[steps - 1] == fit.residual
    assert (
        np.all(history.value[:steps] >= fit.value - 1e-12) and history.value[0] > fit.value + 1e-3
    )


@pytest.mark.parametrize("loss", ["squared", "logistic", pytest.param("poisson", marks=slow)])
def test_the_gap_bounds_the_error_of_an_unfinished_fit(loss):
    targets = {"squared": y, "logistic": 1.0 * (y > 1), "poisson": np.rint(np.exp(y / 3))}[loss]
    problem, best = Regression(X, targets, loss), lasso(X, targets, 0.1, loss=loss)
    least = problem.l1_lower_bound(best.coef, best.intercept, 0.1)
    for steps in (0, 1, 2, 4):
        with pytest.warns(ConvergenceWarning):
            fit = lasso(X, targets, 0.1, loss=loss, max_steps=steps)
        value = problem.l1_value(fit.coef, fit.intercept, 0.1)
        assert fit.num_steps == steps and 1e-9 < value - least <= fit.gap < np.inf
        np.testing.assert_allclose(
            [fit.value, fit.residual], [value, fit.gap / problem.null_value()], rtol=1e-9
        )


@slow
def test_half_precision_is_solved_in_float32():
    fit = lasso(jnp.asarray(X, jnp.bfloat16), jnp.asarray(y, jnp.bfloat16), 0.1)
    assert fit.converged and fit.coef.dtype == jnp.bfloat16
    np.testing.assert_allclose(fit.coef.astype(float), W0, atol=0.03)
