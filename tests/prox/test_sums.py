"""Sums of penalties: each rule against cvxpy or a search, and what is left unmerged or refused."""

import itertools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxgmm.optax
from jaxgmm import Status, linear, minimize, prox
from tests.prox import catalogue
from tests.prox.catalogue import (
    CENTER,
    DCT,
    FALLING,
    GROUP_WEIGHTS,
    LABELS,
    STEP,
    WEIGHTS,
    group_norms,
    l1,
    solve,
    squares,
)

slow = pytest.mark.slow
POINTS = 1.5 * np.random.RandomState(0).randn(3, 6)
LOWER = np.array([-1.0, 0.3, -np.inf, -2.0, 0.0, -0.2])
UPPER = np.array([0.5, 2.0, 1.0, 4.0, 0.8, np.inf])
CUSTOM = prox.Custom(catalogue.shrink, catalogue.absolute_sum, params=0.5, separable=True)

# Each term, with its cost and its constraints.
TERMS = {
    "l1": (prox.L1(0.3), lambda x: (0.3 * l1(x), [])),
    "l1s": (prox.L1(0.4 * WEIGHTS), lambda x: (0.4 * l1(x, WEIGHTS), [])),
    "ridge": (prox.Ridge(0.8), lambda x: (0.8 * squares(x), [])),
    "ridges": (prox.Ridge(WEIGHTS), lambda x: (squares(x, WEIGHTS), [])),
    "net": (prox.ElasticNet(1, 0.25, True), lambda x: (l1(x) / 4 + 0.75 * squares(x), [x >= 0])),
    "cone": (prox.NonNegative(), lambda x: (0, [x >= 0])),
    "box": (prox.Box(-0.5, 0.9), lambda x: (0, [x >= -0.5, x <= 0.9])),
    "boxes": (
        prox.Box(LOWER, UPPER),
        lambda x: (0, [x >= LOWER.clip(-1e3), x <= UPPER.clip(max=1e3)]),
    ),
    "group": (
        prox.GroupLasso(0.3, LABELS, weights=GROUP_WEIGHTS),
        lambda x: (0.3 * group_norms(x), []),
    ),
    "tv": (prox.TotalVariation(0.5), lambda x: (0.5 * l1(cp.diff(x)), [])),
    "slope": (prox.Slope(0.3 * FALLING), lambda x: (0.3 * catalogue.sorted_l1(x), [])),
    "ball": (prox.L2Ball(0.7), lambda x: (0, [cp.norm(x) <= 0.7])),
    "diamond": (prox.L1Ball(0.9), lambda x: (0, [l1(x) <= 0.9])),
    "simplex": (prox.Simplex(), lambda x: (0, [x >= 0, cp.sum(x) == 1])),
    "shifted": (prox.Shifted(prox.L1(0.5), CENTER), lambda x: (0.5 * l1(x - CENTER), [])),
    "dct": (
        prox.Transformed(prox.L1(0.5), catalogue.dct, catalogue.idct),
        lambda x: (0.5 * l1(DCT @ x), []),
    ),
    "custom": (CUSTOM, lambda x: (0.5 * l1(x), [])),
}
CLOSED = [
    *("l1s ridges boxes", "box boxes cone", "net l1s box", "cone ridges", "l1 l1s"),
    *("group l1s cone ridge", "group cone", "group net", "slope l1s cone", "slope ridge"),
    *("tv box", "tv net box", "tv ridge", "ball l1s cone", "diamond cone ridge", "simplex ridge"),
    *("shifted ridges cone boxes", "dct ridge", "custom ridges boxes"),
]
# Where a rule would be wrong.
NOT_CLOSED = [
    *("tv l1s", "tv boxes", "tv ridges", "group box", "group ridges", "group group", "ball box"),
    *("shifted l1", "dct l1", "dct cone", "custom l1", "slope tv"),
]

at_each_point = jax.jit(jax.vmap(lambda penalty, v: penalty.prox(v, STEP), (None, 0)))


def total(names):
    return sum(TERMS[name][0] for name in names.split())


def minimiser(names, smooth):
    x = cp.Variable(6)
    costs, constraints = zip(*(TERMS[name][1](x) for name in names.split()), strict=True)
    value = solve(cp.Minimize(smooth(x) + sum(costs)), [*itertools.chain(*constraints)])
    return x.value, value


@pytest.mark.parametrize("names", CLOSED)
def test_prox_and_gap_match_cvxpy(names):
    penalty = total(names)
    assert len(penalty._merged(POINTS[0])) == 1
    found = np.asarray(at_each_point(penalty, POINTS))
    for v, x in zip(POINTS, found, strict=True):
        expected, _ = minimiser(names, lambda x, v=v: squares(x - v) / STEP)
        assert_allclose(x, expected, atol=1e-4)
        assert_array_equal(x == 0, abs(expected) < 1e-5)
    if penalty._dual is None:
        return

    @jax.jit
    def ask(penalty, x, z):
        scale = penalty._dual.scale(z)
        return penalty.value(x), scale, penalty._dual.gap(x, scale * z), penalty._dual.exists(x)

    value, scale, gap, exists = jax.device_get(ask(penalty, x, POINTS[0]))
    z = scale * POINTS[0]
    # A z outside the domain of the conjugate would make this problem unbounded.
    _, least = minimiser(names, lambda x: -(1 - 1e-8) * z @ x)
    assert exists
    assert_allclose(gap, value - least - x @ z, atol=1e-6)
    assert_allclose(jax.device_get(ask(penalty, x, (v - x) / STEP))[1:3], [1, 0], atol=1e-12)


def test_order_and_brackets_do_not_matter():
    terms = [TERMS[name][0] for name in ("l1", "group", "cone", "ridge")]
    expected = sum(terms).prox(POINTS[0], STEP)
    for a, b, c, d in itertools.permutations(terms):
        penalty = a + (b + c) + d
        assert penalty._terms == (a, b, c, d)
        assert_array_equal(penalty.prox(POINTS[0], STEP), expected)
    assert sum(terms[:1]) is terms[0]


@pytest.mark.parametrize(
    ("core", "profile"), [(prox.MCP(1, 3), catalogue.mcp), (prox.SCAD(1, 3.7), catalogue.scad)]
)
def test_a_concave_term_in_a_box_finds_the_global_minimum(core, profile):
    rs = np.random.RandomState(1)
    lower, upper = np.sort(rs.uniform(-6, 6, (2, 600)), axis=0)
    v = rs.uniform(-9, 9, 600)
    penalty = core + prox.Box(lower, upper) + prox.L1(0.1) + prox.Ridge(0.01)
    grid = np.linspace(lower, upper, 2001)
    apply = jax.jit(lambda penalty, step: penalty.prox(v, step))

    def cost(x, step):
        return profile(abs(x)) + 0.1 * abs(x) + 0.005 * x**2 + (x - v) ** 2 / (2 * step)

    for step in (0.5, 2.9, 4.0, 8.0):
        x = np.asarray(apply(penalty, step))
        assert np.all((lower <= x) & (x <= upper))
        assert np.all(cost(x, step) <= cost(grid, step).min(axis=0) + 1e-12)
    clipped = np.clip(apply(core + prox.L1(0.1) + prox.Ridge(0.01), step), lower, upper)
    assert np.any(cost(clipped, step) > cost(x, step) + 0.01)


def test_a_count_with_signs_and_shrinkage_finds_the_best_support():
    penalty = prox.TopK(2) + prox.L1(0.4 * WEIGHTS, positive=True) + prox.Ridge(0.8)
    for v, x in zip(POINTS, at_each_point(penalty, POINTS), strict=True):
        free = np.maximum(v - STEP * 0.4 * WEIGHTS, 0) / (1 + STEP * 0.8)
        points = [free * np.isin(range(6), kept) for kept in itertools.combinations(range(6), 2)]
        costs = [0.4 * WEIGHTS @ u + 0.4 * u @ u + (u - v) @ (u - v) / (2 * STEP) for u in points]
        assert_allclose(x, points[np.argmin(costs)], atol=1e-14)


@pytest.mark.parametrize("names", NOT_CLOSED)
def test_no_rule_is_used_where_it_fails(names):
    penalty = total(names)
    assert not penalty._has_closed_form(POINTS[0])
    assert len(penalty._merged(POINTS[0])) == 2
    assert not prox.Shifted(penalty, 1.0)._has_closed_form(POINTS[0])
    with pytest.raises(ValueError, match=r"closed form, and penalty \w+ \+ \w+ has none"):
        jaxgmm.optax.proximal(optax.sgd(0.1), penalty).init(POINTS[0])


def test_sets_merge_first_and_a_term_without_a_closed_form_stays_alone():
    unsolved = prox.Shifted(total("tv boxes"), 1.0)
    penalty = unsolved + total("l1s group box tv ridge cone")
    names = [part._name for part in penalty._merged(POINTS[0])]
    assert names == ["Box + NonNegative + TotalVariation + Ridge", "GroupLasso + L1", "Shifted"]


def test_hopeless_sums_are_refused():
    with pytest.raises(ValueError, match="one term that is not convex, got MCP and TopK"):
        prox.MCP(1, 3) + prox.L1(1) + prox.TopK(2)
    for other in (prox.Box(LOWER, UPPER), prox.NonNegative(), prox.L1(1, positive=True)):
        with pytest.raises(ValueError, match="leave no point"):
            prox.Box(-3, -1) + other
    by_row_and_column = prox.Box(np.array([[0], [2]]), 3) + prox.Box(0, np.array([1, 3, 3]))
    with pytest.raises(ValueError, match="leave no point"):
        minimize(lambda x: jnp.sum(x**2), np.zeros((2, 3)), by_row_and_column)
    valid = jax.vmap(lambda top: (prox.Box(0, top) + prox.Box(1, 2))._valid())
    assert_array_equal(valid(np.array([0.5, 1.0])), [False, True])
    for other in (1.0, None, catalogue.shrink):
        with pytest.raises(TypeError, match="unsupported operand"):
            prox.L1(1) + other
    with pytest.raises(TypeError, match="no meaning for complex"):
        total("l1 cone").prox(1j * POINTS[0], STEP)


def test_a_pytree_is_one_vector_and_a_users_function_sees_its_structure():
    def shrink_parts(v, step):
        steps = step if isinstance(step, dict) else dict.fromkeys(v, step)
        return {name: catalogue.shrink(v[name], steps[name], 0.5) for name in "ab"}

    of_parts = prox.Custom(shrink_parts, lambda x: optax.tree.norm(x, 1) / 2, separable=True)
    v = {"a": POINTS[0, :4].reshape(2, 2), "b": POINTS[0, 4:]}
    pairs = [(total(names), total(names)) for names in ("l1 box", "l1 boxes", "group net")]
    pairs.append((of_parts + total("ridges boxes"), total("custom ridges boxes")))

    @jax.jit
    def both(penalty, v):
        x = penalty.prox(v, STEP)
        return jnp.concatenate([*map(jnp.ravel, jax.tree.leaves(x)), penalty.value(x)[None]])

    for on_tree, on_vector in pairs:
        assert_allclose(both(on_tree, v), both(on_vector, POINTS[0]), atol=1e-14)


def test_a_path_sets_the_first_strength_and_keeps_ratios():
    def strengths(penalty, alpha):
        return np.hstack(jax.tree.leaves(penalty._path.at(alpha)))

    assert_allclose(strengths(prox.Box(0, 1) + prox.L1(2) + prox.Ridge(1), 10.0), [0, 1, 10, 5])
    assert_allclose(strengths(prox.L1([1, 2]) + prox.L2Norm(3), 10.0), [10, 20, 30])
    assert_allclose(strengths(prox.L1(0) + prox.Ridge([0, 2]), np.inf), [np.inf, 0, np.inf])
    with pytest.raises(TypeError, match=r"Box \+ NonNegative has no alpha"):
        total("box cone")._require_path()
    for names in ("tv ridge", "ridge box", "group box"):
        with pytest.raises(TypeError, match="no alpha at which"):
            total(names)._path.alpha_max(POINTS[0])


def test_alpha_max_and_its_derivative():
    z = np.array([3.0, -4.0])
    top = jax.jit(jax.value_and_grad(lambda z, penalty: penalty._path.alpha_max(z)))
    assert_allclose(np.hstack(top(z, prox.Ridge(2) + prox.L2Norm(1))), [10, 1.2, -1.6])
    assert_allclose(np.hstack(top(z, prox.MCP(1, 3) + prox.L1(1))), [2, 0, -0.5])
    assert_allclose(np.hstack(top(z, prox.L1([1, 1]) + prox.Box(0, 1))), [3, 1, 0])
    assert top(z, prox.L1([1, 1]) + prox.Box(1, 2))[0] == np.inf
    assert top(z, prox.L1([1, 0]) + prox.Ridge(1))[0] == np.inf


def regression():
    rs = np.random.RandomState(2)
    X = rs.randn(40, 6) * np.array([1, 8, 0.2, 1, 3, 1])
    return X, X @ np.array([1.5, 0.2, 0, -2, 0, 0]) + 0.3 * rs.randn(40)


@slow
@pytest.mark.parametrize("names", ["l1 boxes", "group l1s cone ridge", "tv l1 box"])
def test_solvers_reach_the_minimum_with_exact_zeros(names):
    X, y = regression()
    expected, least = minimiser(names, lambda w: cp.sum_squares(X @ w - y) / 80)

    def loss(w):
        return jnp.mean((X @ w - y) ** 2) / 2

    fit = linear.fit(X, y, total(names), fit_intercept=False)
    solution = minimize(loss, np.zeros(6), total(names))
    assert fit.status == solution.status == Status.CONVERGED
    assert (fit.gap < 1e-7) == ("tv" not in names)

    optimizer = jaxgmm.optax.proximal(optax.sgd(0.01), total(names))

    def update(_, carry):
        w, state = carry
        updates, state = optimizer.update(jax.grad(loss)(w), state, w)
        return optax.apply_updates(w, updates), state

    trained, _ = jax.lax.fori_loop(0, 20_000, update, (jnp.ones(6), optimizer.init(jnp.ones(6))))
    for w in (fit.coef, solution.x, trained):
        assert_allclose(loss(w) + total(names).value(w), least, rtol=1e-7)
        assert_array_equal(w == 0, abs(expected) < 1e-6)
