"""Inputs with answers known by hand, or from another library."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose
from sklearn.isotonic import isotonic_regression

from jaxgmm import prox
from tests.prox.catalogue import DCT, ROWS, TARGETS, grid_prox, mcp, scad

apply = jax.jit(lambda penalty, v, step=1.0: penalty.prox(v, step))


@jax.jit
def with_value(penalty, v):
    x = penalty.prox(v, 1.0)
    return x, penalty.value(x)


def close(actual, expected, dtype=np.float64):
    for got, wanted in zip(jax.tree.leaves(actual), expected, strict=True):
        assert_allclose(got, wanted, rtol=20 * np.finfo(dtype).eps)


def test_l2_norm_at_and_away_from_the_origin(dtype):
    penalty = prox.L2Norm(1)
    close(
        [apply(penalty, np.array(v, dtype)) for v in ([0, 0], [3, 4])], [[0, 0], [2.4, 3.2]], dtype
    )
    jacobians = jax.jit(lambda v: [mode(penalty.prox)(v, 1) for mode in (jax.jacfwd, jax.jacrev)])
    assert not np.any(jacobians(np.zeros(2, dtype)))


def test_group_lasso_regression(dtype):
    rs = np.random.RandomState(0)
    X = rs.randn(30, 5)
    X[:, 1] += 0.8 * X[:, 0]
    y = X @ [2, 0, -3, 0, 0.5] + 1 + 0.1 * rs.randn(30)
    centred, penalty, w = X - X.mean(0), prox.GroupLasso(0.8, [0, 0, 1, 2, 2]), np.zeros(5)
    for _ in range(300):
        w = np.asarray(
            apply(penalty, (w - 0.3 * (centred @ w - y) @ centred / 30).astype(dtype), 0.3)
        )
    assert_allclose(w, [1.01954523, 0.38320991, -1.85910540, 0, 0], rtol=1e-5)
    assert_allclose(np.mean(y - X @ w), 0.99995592, rtol=1e-5)


def test_simplex_with_ties_at_any_size(dtype):
    for v in ([3e8, 3e8, 1e8], [0.8, 0.8, 0.2], [0, 0, -np.inf]):
        close(apply(prox.Simplex(), np.array(v, dtype)), [[0.5, 0.5, 0]], dtype)


def test_l1_on_a_pytree_with_a_plain_and_a_traced_strength(dtype):
    v = {"a": np.array([3, -0.5], dtype), "b": -2.0}
    for x in (prox.L1(1).prox(v, 1), jax.jit(lambda alpha: prox.L1(alpha).prox(v, 1))(1.0)):
        close(x, [[2, 0], -1], dtype)
        assert x["a"].dtype == x["b"].dtype == dtype


TREE = {"a": np.array([3.0, 0.0]), "b": np.array([[-4.0]])}
ON_A_TREE = {
    "L2Norm": (prox.L2Norm(1), [2.4, 0, -3.2], 4),
    "GroupLasso": (prox.GroupLasso(1, ["u", "v", "u"]), [2.4, 0, -3.2], 4),
    "Slope": (prox.Slope([3, 1, 0]), [1.5, 0, -1.5], 6),
    "Simplex": (prox.Simplex(5), [4, 1, 0], 0),
    "L1Ball": (prox.L1Ball(3), [1, 0, -2], 0),
    "Halfspace": (prox.Halfspace(1, -4), [2, -1, -5], 0),
    "Affine": (prox.Affine([1, 1, 1], 2), [4, 1, -3], 0),
    "Shifted": (prox.Shifted(prox.L1(1), {"a": np.array([1, 0.5]), "b": [[-7]]}), [2, 0.5, -5], 3),
    "Shifted Custom": (
        prox.Shifted(
            prox.Custom(
                lambda v, t: {"a": v["a"] / (1 + t), "b": v["b"]}, lambda x: x["a"] @ x["a"] / 2
            ),
            {"a": np.ones(2), "b": np.ones((1, 1))},
        ),
        [2, 0.5, -4],
        0.625,
    ),
    "Transformed": (
        prox.Transformed(
            prox.L1([1, 2, 1]), lambda x: (x["b"], -x["a"]), lambda u: {"a": -u[1], "b": u[0]}
        ),
        [1, 0, -3],
        5,
    ),
}


@pytest.mark.parametrize("name", ON_A_TREE)
def test_a_pytree_is_one_long_vector(name):
    penalty, expected, value = ON_A_TREE[name]
    close(with_value(penalty, TREE), [expected[:2], [expected[2:]], value])


def test_each_leaf_keeps_its_dtype_and_stays_feasible():
    v = {"a": np.array([1, 2], jnp.bfloat16), "b": np.array([3], np.float32), "c": np.array([4j])}
    x, value = with_value(prox.L2Ball(np.float64(1)), v)
    assert [leaf.dtype for leaf in x.values()] == [leaf.dtype for leaf in v.values()]
    assert_allclose(x["c"], 4j / np.sqrt(30))
    assert value == 0


def test_wrappers_take_a_custom_penalty_without_a_value():
    halve = prox.Custom(lambda v, step: v / (1 + step))
    penalty = prox.Shifted(prox.Transformed(halve, jnp.flip, jnp.flip), [1, 3])
    close(apply(penalty, np.array([3.0, 7.0])), [[2, 5]])
    with pytest.raises(ValueError, match="value is unknown"):
        penalty.value(np.zeros(2))


def test_transformed_takes_a_traced_basis():
    @jax.jit
    def shrink(basis, v):
        return prox.Transformed(
            prox.L1(1), Partial(jnp.matmul, basis), Partial(jnp.matmul, basis.T)
        ).prox(v, 1)

    assert_allclose(shrink(DCT, 3 * DCT[2] + 0.5 * DCT[4]), 2 * DCT[2], atol=1e-14)


@pytest.mark.parametrize(
    "labels",
    [
        [5, -1, 5],
        ["b", "a", "b"],
        np.array(["b", "a", "b"]),
        [(1, 0), (0, 9), (1, 0)],
        np.array([2.5, 1, 2.5]),
    ],
)
def test_weights_follow_the_sorted_labels(labels):
    v = np.array([3.0, 7.0, 4.0])
    close(with_value(prox.GroupLasso(1, labels, weights=[0, 1]), v), [[2.4, 7, 3.2], 4])
    close(with_value(prox.GroupLasso(1, labels, weights=[np.inf, 0]), v), [[3, 0, 4], 0])


def test_labels_may_be_of_mixed_types_or_traced():
    v, expected = np.array([3.0, 7.0, 4.0]), [[2.4, 6, 3.2]]
    close(apply(prox.GroupLasso(1, [1, "1", 1]), v), expected)
    close(
        jax.jit(lambda labels: prox.GroupLasso(1, labels).prox(v, 1))(np.array([8, -2, 8])),
        expected,
    )


def test_a_new_labelling_compiles_nothing():
    @jax.jit
    @chex.assert_max_traces(1)
    def value(penalty):
        return penalty.value(np.array([3.0, 4.0, 0.0]))

    assert_allclose(value(prox.GroupLasso(1, [0, 0, 1])), 5)
    assert_allclose(value(prox.GroupLasso(2.0, list("xyx"))), 14)


def test_each_group_has_its_own_scale():
    v = np.array([3e-20, 4e-20, 3e20, 4e20], np.float32)
    close(apply(prox.GroupLasso(1, [0, 0, 1, 1], weights=[1e-20, 1e20]), v), [0.8 * v], np.float32)


@pytest.mark.parametrize(
    ("kind", "profile", "gamma"), [(prox.MCP, mcp, 3.0), (prox.SCAD, scad, 3.7)]
)
def test_concave_prox_is_the_global_minimiser_at_every_step(kind, profile, gamma):
    v = np.linspace(-7, 7, 90)
    for step in (0.5, 2.7, 3.0, 3.5, 4.7, 9.0):
        x = np.asarray(apply(kind(0.8, gamma), v, step))
        found, best = (
            profile(abs(u), 0.8) + (u - v) ** 2 / (2 * step)
            for u in (x, grid_prox(lambda r: profile(r, 0.8), v, step))
        )
        assert np.all(found <= best + 1e-14)


def test_long_total_variation_meets_its_optimality_condition(dtype):
    rs = np.random.RandomState(0)
    for v in (
        rs.randn(2000),
        rs.randint(3, size=2000),
        np.cumsum(rs.randn(2000)),
        np.arange(2000) / 100,
    ):
        for alpha in (0.01, 1.0, 300.0):
            x = np.asarray(apply(prox.TotalVariation(alpha), v.astype(dtype)), float)
            last_place = np.finfo(dtype).eps * abs(v).max()
            # Integer data gives neighbouring runs with equal means, which may round apart.
            jumps = np.sign(np.diff(x)) * (abs(np.diff(x)) > 2 * last_place)
            dual, noise = np.cumsum(x - v), v.size * last_place
            assert abs(dual[-1]) <= noise and abs(dual).max() <= alpha + noise
            assert_allclose(dual[:-1][jumps != 0], alpha * jumps[jumps != 0], atol=noise)


def test_short_total_variation():
    close([apply(prox.TotalVariation(1), np.array(v)) for v in ([2.0], [0.0, 5.0])], [[2], [1, 4]])


def test_long_slope_matches_isotonic_regression(dtype):
    rs = np.random.RandomState(0)
    v, alphas = np.round(2 * rs.randn(2000), 2), np.linspace(4, 0, 2000)
    order, expected = np.argsort(-abs(v)), np.empty(2000)
    expected[order] = isotonic_regression(abs(v)[order] - alphas, y_min=0, increasing=False)
    x = apply(prox.Slope(alphas), v.astype(dtype))
    assert_allclose(x, np.sign(v) * expected, atol=100 * np.finfo(dtype).eps)


def test_slope_with_equal_alphas_does_not_tie_equal_entries():
    jacobian = jax.jit(jax.jacfwd(prox.Slope([1, 1, 1]).prox))(np.array([2.0, -2.0, 2.0]), 1.0)
    assert_allclose(jacobian, np.eye(3))


@pytest.mark.parametrize(
    "penalty", [prox.Halfspace(0.3, 0), prox.Affine(np.ones(7), 0)], ids=["≤", "="]
)
def test_a_projection_that_cancels_all_of_v_is_feasible(penalty):
    for size in np.geomspace(1e-3, 1e8, 30):
        x, value = with_value(penalty, np.full(7, size, np.float32))
        assert value == 0 and np.abs(x).max() <= 1e-6 * size


def test_simplex_keeps_small_entries_beside_a_large_one():
    v = np.append(0.9, np.full(10_000, 1e-5)).astype(np.float32)
    x, value = with_value(prox.Simplex(), v)
    assert_allclose(x, v, rtol=1e-5)
    assert value == 0


def test_affine_with_rounded_redundant_rows_in_any_units():
    units = np.array([1e-9, 0.3, 1e9])
    penalty = prox.Affine(
        (units[:, None] * ROWS).astype(np.float32), (units * TARGETS).astype(np.float32)
    )
    assert_allclose(apply(penalty, np.zeros(6)), np.linalg.pinv(ROWS) @ TARGETS, atol=1e-6)
    assert "svd" not in str(jax.make_jaxpr(penalty.prox)(np.zeros(6), 1.0))
