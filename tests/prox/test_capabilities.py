"""The private capabilities that solvers rely on, each against its definition."""

import functools

import chex
import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import prox
from tests.prox.catalogue import (
    CENTER,
    FALLING,
    LABELS,
    ROWS,
    STEP,
    TARGETS,
    WEIGHTS,
    dct,
    each_case,
    idct,
    inner,
    solve,
)

REAL_ONLY = (
    *("L1 positive", "Box", "NonNegative", "Simplex", "TotalVariation"),
    *("Custom", "Shifted set", "Transformed set"),
    *("L1 + Box", "GroupLasso + NonNegative + ElasticNet", "TotalVariation + L1 + Box"),
)

alpha_max = jax.jit(lambda penalty, z: penalty._path.alpha_max(z))


@functools.cache
def program(case):
    """Everything that the penalty offers at x = prox(v), for another point z."""

    def ask(penalty, v, z):
        x = penalty._prox(v, jnp.asarray(STEP))
        answers = {"x": x, "valid": penalty._valid()}
        answers["strong_convexity"] = penalty._strong_convexity(x)
        difference, dual = penalty._difference, penalty._dual
        if difference is not None and not (difference.real_only and case.complex):
            answers["difference"] = difference.terms(x, z)
        if penalty._faces is not None:
            answers["faces"] = penalty._faces.at(x)
        if penalty._screening is not None:
            answers["screening"] = penalty._screening.kkt_violation(z)
        if dual is not None:
            scale = dual.scale(z)
            answers["dual"] = dual.exists(x), scale, dual.gap(x, scale * z)
        if "alpha_max" in case.has:
            answers["alpha_max"] = penalty._path.alpha_max(z)
        return answers

    compiled = jax.jit(ask)
    return lambda v, z, penalty=None: jax.device_get(compiled(penalty or case.build(1.0), v, z))


def having(capability):
    return each_case(lambda case: capability in case.has)


@each_case()
def test_each_penalty_offers_what_it_should(case):
    penalty, v = case.build(1.0), case.random(0)
    answers = program(case)(v, v)
    offered = answers.keys() - {"x", "valid", "strong_convexity"}
    assert offered == set(case.has.split())
    assert "faces" not in offered or "difference" in offered
    assert answers["valid"] and penalty._traits.has_value
    assert penalty._traits.convex == (case.profile is None)
    expected = {"Ridge": WEIGHTS, "ElasticNet": 0.4}.get(case.name.split(" + ")[-1], 0)
    assert_allclose(answers["strong_convexity"], expected)
    if "alpha_max" not in case.has:
        with pytest.raises(TypeError, match="has no alpha"):
            penalty._require_path().alpha_max(v)


@having("difference")
def test_terms_sum_to_the_difference(case):
    v = case.random(0)
    new = program(case)(2 * case.random(1), v)["x"]
    answers = program(case)(v, new)
    assert_allclose(
        np.sum(answers["difference"]), case.psi(new) - case.psi(answers["x"]), atol=1e-12
    )


@each_case(lambda case: "difference" in case.has and case.psi(case.random(0)) > 0)
def test_terms_resolve_a_move_of_a_few_last_places(case):
    old = case.in_dtype(
        abs(case.random(0)) if case.name == "L1 positive" else case.random(0), np.float32
    )
    new = case.in_dtype(old * (1 + 3e-7 * case.random(1)), np.float32)
    terms = jax.jit(lambda penalty: penalty._difference.terms(old, new))(case.build(1.0))
    exact = case.psi(new.astype(np.result_type(new, float))) - case.psi(
        old.astype(np.result_type(old, float))
    )
    assert terms.dtype == np.float32
    assert_allclose(np.sum(terms), exact, rtol=1e-4)


@having("faces")
def test_face_holds_the_free_coordinates_and_their_gradient(case):
    for v in (case.random(0), 3 * case.random(1), 0.1 * case.random(2)):
        answers = program(case)(v, v)
        x, (free, gradient) = answers["x"], answers["faces"]
        assert np.array_equal(free, program(case)(v + 1e-6 * case.random(3), v)["x"] != x)
        assert_allclose(gradient[free], ((v - x) / STEP)[free], atol=1e-12)


@each_case(lambda case: "faces" in case.has and not case.complex)
def test_bounds_hold_the_face_and_rows_keep_their_penalty(case):
    v, rows = case.random(0), np.array([2, 0])
    kept = np.zeros_like(v)

    @jax.jit
    def ask(penalty):
        x = penalty.prox(v, STEP)
        low, high = penalty._faces.bounds(x)
        free = penalty._faces.at(x).free
        # Far out in both directions, but short of the bounds.
        ends = [jnp.where(free, x + 0.99 * (jnp.clip(b, -50, 50) - x), x) for b in (low, high)]
        still_free = [penalty._faces.at(end).free for end in ends]
        return x, low, high, free, still_free, penalty._faces.restrict(rows, x).value(x[rows])

    x, low, high, free, still_free, value = jax.device_get(ask(case.build(1.0)))
    assert np.all((low <= x) & (x <= high)) and free.any()
    assert np.array_equal(still_free, [free, free])
    kept[rows] = x[rows]
    assert_allclose(value, case.psi(kept), atol=1e-12)


@having("screening")
def test_kkt_violation_is_positive_where_a_step_from_zero_moves(case):
    moved = []
    for z in (scale * case.random(seed) for seed in range(4) for scale in (0.1, 1)):
        answers = program(case)(STEP * z, z)
        moved.append(answers["x"] != 0)
        assert np.array_equal(answers["screening"] > 0, moved[-1])
    assert np.any(moved) and not np.all(moved)


@having("dual")
def test_dual_gap_is_the_fenchel_young_gap(case):
    v, z = case.random(0), 2 * case.random(1)
    answers = program(case)(v, z)
    x, (exists, scale, gap) = answers["x"], answers["dual"]
    assert exists and 0 < scale <= 1
    # Any excess of scale·z over the domain of the conjugate would pay off over all of this ball.
    y = case.variable()
    pairing = cp.sum(cp.multiply(np.conj(scale * z), y))
    gain = (cp.real(pairing) if case.complex else pairing) - case.cost(y)
    conjugate = solve(cp.Maximize(gain), [*case.domain(y), cp.abs(y) <= 30])
    assert_allclose(gap, case.psi(x) + conjugate - inner(x, scale * z), atol=1e-6)
    assert_allclose(program(case)(v, (v - x) / STEP)["dual"][1:], [1, 0], atol=1e-12)


@having("alpha_max")
def test_alpha_max_is_where_the_prox_reaches_zero(case):
    for z in map(case.random, range(4)):
        top = program(case)(z, z)["alpha_max"]
        above, below, infinite = (
            program(case)(STEP * z, z, case.build(1.0)._path.at(np.asarray(top * factor)))["x"]
            for factor in (1 + 1e-12, 1 - 1e-12, np.inf)
        )
        assert not above.any() and not infinite.any()
        assert below.any() == (top > 0)


@pytest.mark.parametrize(("ratio", "expected"), [(0.0, 2.5), (1.0, 9.0), (0.5, 18.0)])
def test_sparse_group_alpha_max_with_free_and_held_groups(ratio, expected):
    penalty = prox.SparseGroupLasso(1.0, ratio, [0, 0, 1, 2], weights=[2, 0, np.inf])
    assert_allclose(alpha_max(penalty, np.array([3.0, 4, 9, 8])), expected)


@each_case(lambda case: "faces" in case.has or case.name in ("Custom", "Shifted", "Slope"))
def test_an_array_step_acts_block_by_block(case):
    v, curvature = 2 * case.random(0), np.array([0.1, 2, 0.3, 0.2, 1, 4]).reshape(case.shape)
    by_group = [0.3, 4, 0.3, 0.2, 4, 4]
    pools = {
        "GroupLasso": by_group,
        "SparseGroupLasso": by_group,
        "L1 + GroupLasso": by_group,
        "Along": [1, 4, 1, 4, 1, 4],
        "GroupLasso + NonNegative + ElasticNet": by_group,
        "GroupLasso by axis": [2, 2, 0.3, 0.3, 4, 4],
    }
    expected = np.reshape(
        (pools | {"L2Norm": [4] * 6, "Slope": [4] * 6}).get(case.name, curvature), case.shape
    )

    @jax.jit
    def both(penalty):
        pooled = penalty._pool(curvature)
        return (
            pooled,
            penalty._prox(v, 1 / pooled),
            jax.vmap(penalty.prox, (None, 0))(v, 1 / expected.ravel()),
        )

    pooled, x, one_by_one = jax.device_get(both(case.build(1.0)))
    assert_allclose(pooled, expected)
    assert_allclose(x.ravel(), np.diag(one_by_one.reshape(6, 6)), atol=1e-14)


def test_no_dual_where_a_direction_is_free():
    penalties = [
        prox.L1(WEIGHTS * (LABELS != 9)),
        prox.Box(0, np.inf),
        prox.GroupLasso(1, LABELS, weights=[1, 0, 1]),
        prox.SparseGroupLasso(1, 0, LABELS, weights=[1, 0, 1]),
        prox.Slope(np.zeros(6)),
        prox.L2Ball(np.inf),
        prox.Shifted(prox.L2Norm(0), 1),
        prox.Transformed(prox.L1(0), dct, idct),
    ]
    assert not np.any(jax.jit(lambda x: [penalty._dual.exists(x) for penalty in penalties])(CENTER))


def test_valid_reports_traced_parameters():
    def verdicts(s):
        penalties = [
            *(
                kind(s)
                for kind in (prox.L1, prox.L2Norm, prox.Nuclear, prox.TotalVariation, prox.Simplex)
            ),
            prox.L1Ball(s),
            prox.Box(0, s),
            prox.GroupLasso(1, LABELS, weights=s * np.ones(3)),
            prox.GroupLasso(1, jnp.array([0, 1, 1 + s]), weights=np.ones(3)),
            prox.SparseGroupLasso(1, s, axis=0),
            prox.Slope(3 + s * FALLING),
            prox.MCP(1, s),
            prox.SCAD(1, 2 + s),
            prox.Halfspace(1 + s, 0),
            prox.Affine(ROWS, s * TARGETS + (1 - s)),
            prox.Affine(jnp.array([[1, 1], [s, s]]), 1),
            prox.Shifted(prox.L1(1), 1 / (1 + s)),
            prox.Transformed(prox.L1(s), dct, idct),
        ]
        return jnp.array([penalty._valid() for penalty in penalties])

    good, bad = np.asarray(jax.jit(jax.vmap(verdicts))(np.array([1.0, -1.0])))
    assert good.all() and not bad.any()


def test_a_path_replaces_a_scalar_and_scales_weights():
    x = np.array([1.0, -2.0])
    penalties = [
        prox.TotalVariation(7),
        prox.Slope([2, 1]),
        prox.L1([2, 0]),
        prox.Shifted(prox.L1(7), 1),
    ]
    values = jax.jit(lambda alpha: [penalty._path.at(alpha).value(x) for penalty in penalties])(
        10.0
    )
    assert_allclose(values, [30, 50, 20, 30])
    with pytest.raises(TypeError, match="Simplex has no alpha"):
        prox.Shifted(prox.Simplex(), 1)._require_path()
    assert prox.Shifted(prox.Simplex(), 1)._path is None


def test_along_rows_reads_parameters_by_row_of_a_square_matrix():
    x = np.array([[3.0, 4.0], [5.0, 12.0]])
    penalties = [
        prox.GroupLasso(1, ["b", "a"], weights=[1, 2]),
        prox.Shifted(prox.L1([1, 2]), [3, 5]),
    ]
    values = jax.jit(lambda x: [penalty._along_rows(2).value(x) for penalty in penalties])(x)
    assert_allclose(values, [2 * 5 + 13, 1 + 2 * 7])


def test_wrappers_pass_on_traits():
    for wrap in (lambda p: prox.Shifted(p, CENTER), lambda p: prox.Transformed(p, dct, idct)):
        assert not wrap(prox.MCP(1, 3))._traits.convex
        assert not wrap(prox.Custom(lambda v, step: v))._traits.has_value
        assert wrap(prox.NonNegative())._dual is None
        assert wrap(prox.Ridge(2))._strong_convexity(CENTER) == 2


@each_case()
def test_everything_traces_under_strict_promotion(case):
    def everything(v):
        penalty = case.build(1.0)
        x = penalty.prox(v, STEP)
        answers = [x, penalty.value(x), penalty._valid(), penalty._strong_convexity(x)]
        if penalty._difference is not None:
            answers.append(penalty._difference.terms(v, x))
        if penalty._dual is not None:
            answers += [penalty._dual.exists(x), penalty._dual.scale(v), penalty._dual.gap(x, v)]
        if penalty._faces is not None:
            answers.append(penalty._faces.at(x))
        if penalty._screening is not None:
            answers.append(penalty._screening.kkt_violation(v))
        if "alpha_max" in case.has:
            answers.append(penalty._path.at(penalty._path.alpha_max(v)).prox(v, STEP))
        return answers

    points = [case.random(0).real.astype(np.float32)]
    if case.name not in REAL_ONLY:
        points.append(points[0].astype(np.complex64))
    if case.name in ("Halfspace", "Affine"):  # their parameters are complex
        points.pop(0)
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for v in points:
            answers = jax.eval_shape(everything, v)
            assert {leaf.dtype for leaf in jax.tree.leaves(answers)} <= {
                np.dtype(kind) for kind in (bool, np.float32, v.dtype)
            }


def test_mixed_leaves_and_real_equations_on_complex_x_under_strict_promotion():
    mixed = {"a": np.ones(2, np.float32), "b": np.ones(3, np.complex128), "c": np.ones(1)}
    wave = np.ones(6, np.complex64)
    pairs = [
        (prox.L1, mixed),
        (prox.L2Ball, mixed),
        (lambda s: prox.Shifted(prox.L2Norm(s), CENTER), mixed),
        (lambda s: prox.Halfspace(s * WEIGHTS, 1), wave),
        (lambda s: prox.Affine(s * ROWS, TARGETS), wave),
    ]
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        for build, v in pairs:
            x, _ = jax.eval_shape(lambda s, b=build, v=v: (b(s).prox(v, 1), b(s).value(v)), 1.0)
            chex.assert_trees_all_equal_shapes_and_dtypes(x, v)
