"""The private capabilities that solvers rely on, each against its definition."""

import functools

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

alpha_max = jax.jit(lambda penalty, z: penalty._alpha_max(z))


@functools.cache
def program(case):
    """Everything that the penalty offers at x = prox(v), for another point z."""

    def ask(penalty, v, z):
        x = penalty._prox(v, jnp.asarray(STEP))
        answers = {"x": x, "changes": penalty._changes(x, z), "face": penalty._face(x)}
        answers |= {"valid": penalty._valid(), "modulus": penalty._modulus(x)}
        if penalty._has_dual(x) is not False:
            scale = penalty._dual_scale(z)
            answers["dual"] = penalty._has_dual(x), scale, penalty._dual_gap(x, scale * z)
        if "alpha_max" in case.has:
            answers["alpha_max"] = penalty._alpha_max(z)
        return answers

    compiled = jax.jit(ask)
    return lambda v, z, penalty=None: jax.device_get(compiled(penalty or case.build(1.0), v, z))


def having(capability):
    return each_case(lambda case: capability in case.has)


@each_case()
def test_each_penalty_offers_what_it_should(case):
    penalty, v = case.build(1.0), case.random(0)
    answers = program(case)(v, v)
    offered = {
        name for name in ("changes", "face", "dual", "alpha_max") if answers.get(name) is not None
    }
    assert offered == set(case.has.split())
    assert answers["valid"] and penalty._has_value and penalty._convex == (case.profile is None)
    assert_allclose(answers["modulus"], {"Ridge": WEIGHTS, "ElasticNet": 0.4}.get(case.name, 0))
    if "alpha_max" not in case.has:
        with pytest.raises(TypeError, match="has no alpha"):
            penalty._alpha_max(v)


@having("changes")
def test_changes_sum_to_the_difference(case):
    v = case.random(0)
    new = program(case)(2 * case.random(1), v)["x"]
    answers = program(case)(v, new)
    assert_allclose(np.sum(answers["changes"]), case.psi(new) - case.psi(answers["x"]), atol=1e-12)


@each_case(lambda case: "changes" in case.has and case.psi(case.random(0)) > 0)
def test_changes_resolve_a_move_of_a_few_last_places(case):
    old = case.in_dtype(
        abs(case.random(0)) if case.name == "L1 positive" else case.random(0), np.float32
    )
    new = case.in_dtype(old * (1 + 3e-7 * case.random(1)), np.float32)
    terms = jax.jit(lambda penalty: penalty._changes(old, new))(case.build(1.0))
    exact = case.psi(new.astype(np.result_type(new, float))) - case.psi(
        old.astype(np.result_type(old, float))
    )
    assert terms.dtype == np.float32
    assert_allclose(np.sum(terms), exact, rtol=1e-4)


@having("face")
def test_face_holds_the_free_coordinates_and_their_gradient(case):
    for v in (case.random(0), 3 * case.random(1), 0.1 * case.random(2)):
        answers = program(case)(v, v)
        x, (free, gradient) = answers["x"], answers["face"]
        assert np.array_equal(free, program(case)(v + 1e-6 * case.random(3), v)["x"] != x)
        assert_allclose(gradient[free], ((v - x) / STEP)[free], atol=1e-12)


@having("dual")
def test_dual_gap_is_the_fenchel_young_gap(case):
    v, z = case.random(0), 2 * case.random(1)
    answers = program(case)(v, z)
    x, (exists, scale, gap) = answers["x"], answers["dual"]
    assert exists and 0 < scale <= 1
    # Any excess of scale·z over the domain of the conjugate would pay off over the whole of this ball.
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
            program(case)(STEP * z, z, case.build(1.0)._with_alpha(np.asarray(top * factor)))["x"]
            for factor in (1 + 1e-12, 1 - 1e-12, np.inf)
        )
        assert not above.any() and not infinite.any()
        assert below.any() == (top > 0)


@pytest.mark.parametrize(("ratio", "expected"), [(0.0, 2.5), (1.0, 9.0), (0.5, 18.0)])
def test_sparse_group_alpha_max_with_free_and_held_groups(ratio, expected):
    penalty = prox.SparseGroupLasso(1.0, ratio, [0, 0, 1, 2], weights=[2, 0, np.inf])
    assert_allclose(alpha_max(penalty, np.array([3.0, 4, 9, 8])), expected)


@each_case(lambda case: "face" in case.has or case.name in ("Custom", "Shifted", "Slope"))
def test_an_array_step_acts_block_by_block(case):
    v, curvature = 2 * case.random(0), np.array([0.1, 2, 0.3, 0.2, 1, 4]).reshape(case.shape)
    by_group = [0.3, 4, 0.3, 0.2, 4, 4]
    pools = {
        "GroupLasso": by_group,
        "SparseGroupLasso": by_group,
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
    assert not np.any(jax.jit(lambda x: [penalty._has_dual(x) for penalty in penalties])(CENTER))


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


def test_with_alpha_replaces_a_scalar_and_scales_weights():
    x = np.array([1.0, -2.0])
    penalties = [
        prox.TotalVariation(7),
        prox.Slope([2, 1]),
        prox.L1([2, 0]),
        prox.Shifted(prox.L1(7), 1),
    ]
    values = jax.jit(lambda alpha: [penalty._with_alpha(alpha).value(x) for penalty in penalties])(
        10.0
    )
    assert_allclose(values, [30, 50, 20, 30])
    with pytest.raises(TypeError, match="Simplex has no alpha"):
        prox.Simplex()._with_alpha(1.0)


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
        assert not wrap(prox.MCP(1, 3))._convex
        assert not wrap(prox.Custom(lambda v, step: v))._has_value
        assert wrap(prox.NonNegative())._has_dual(CENTER) is False
        assert wrap(prox.Ridge(2))._modulus(CENTER) == 2
