"""`Along`, beyond what the catalogue covers: any rank, counts, and solves."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm.optax
from jaxgmm import linear, minimize, prox
from tests.prox.catalogue import STEP, solve

V = np.random.RandomState(0).randn(3, 4, 2)
apply = jax.jit(lambda penalty, v: penalty.prox(v, STEP))


def test_slices_may_span_several_axes():
    left, values, right = np.linalg.svd(V.transpose(1, 0, 2), full_matrices=False)
    expected = (left * np.maximum(values - STEP, 0)[:, None]) @ right
    assert_allclose(apply(prox.Along(prox.Nuclear(1), (-1, 0)), V), expected.transpose(1, 0, 2))


def test_a_count_holds_in_each_slice_and_so_does_its_support():
    penalty = prox.Along(prox.TopK(1), 1) + prox.NonNegative()
    is_kept = (V.max(axis=1, keepdims=True) == V) & (V > 0)
    x = apply(penalty, V)
    assert_array_equal(x, V * is_kept)
    is_occupied = is_kept.any(axis=1, keepdims=True)
    assert_array_equal(apply(penalty._on_support(x), 1 + abs(V)) * is_occupied, (1 + V) * is_kept)


def test_each_slice_takes_its_own_step():
    v, steps = np.array([[0.0, 4.0], [0.0, 4.0]]), np.array([[0.5], [1.5]])
    penalty = prox.Along(prox.TotalVariation(1), 1) + prox.L1(1)
    assert_allclose(jax.jit(penalty._prox)(v, steps), [[0, 3], [0, 1]], atol=1e-15)


def test_misuse_is_named():
    with pytest.raises(TypeError, match="axis must be a Python integer"):
        prox.Along(prox.L1(1), None)
    with pytest.raises(ValueError, match="distinct axes"):
        prox.Along(prox.L1(1), 3).value(V)
    with pytest.raises(ValueError, match=r"alpha has shape \(3,\).*shape \(4,\)"):
        prox.Along(prox.L1(np.ones(3)), 1).value(V)
    with pytest.raises(ValueError, match="needs a single array"):
        prox.Along(prox.L1(1), 0).value([V, V])
    unsolved = prox.Along(prox.L2Norm(1) + prox.Box(0, 1), 0)
    with pytest.raises(ValueError, match="closed form"):
        jaxgmm.optax.proximal(optax.sgd(0.1), unsolved).init(V)


@pytest.mark.slow
def test_solvers_bound_each_column():
    rs = np.random.RandomState(1)
    X = rs.randn(30, 4) * np.array([1, 5, 0.5, 1])
    Y = X @ (rs.randn(4, 3) * np.array([2, 0.1, 1]))
    W = cp.Variable((4, 3))
    solve(cp.Minimize(cp.sum_squares(X @ W - Y) / 60), [cp.norm(W, axis=0) <= 1, W >= 0])
    penalty = prox.Along(prox.L2Ball(1.0), 0) + prox.NonNegative()
    fit = linear.fit(X, Y, penalty, fit_intercept=False)
    solution = minimize(lambda W: jnp.sum((X @ W - Y) ** 2) / 60, np.zeros((4, 3)), penalty)
    assert fit.converged and fit.gap < 1e-6 and solution.converged
    assert_allclose([fit.coef, solution.x], [W.value, W.value], atol=1e-4)
