"""Derivatives of the prox against central differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import prox
from tests.prox.catalogue import LABELS, ROWS, STEP, TARGETS, each_case, inner


def differentiate(function, probe):
    """A program for the output, the gradient of ⟨probe, output⟩, and their forward derivatives."""

    def both(point):
        x, pull = jax.vjp(function, *point)
        return x, pull(jnp.conj(probe))

    return jax.jit(lambda point, way: jax.jvp(both, (point,), (way,)))


def check(program, probe, point, way, smooth=True):
    (_, gradient), slopes = results = jax.device_get(program(point, way))
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(results))
    reverse = sum(np.sum(part * move).real for part, move in zip(gradient, way, strict=True))
    assert_allclose(reverse, inner(probe, slopes[0]), rtol=1e-10, atol=1e-12)
    if smooth:
        ahead, behind = (
            jax.device_get(
                program(tuple(p + h * w for p, w in zip(point, way, strict=True)), way)[0]
            )
            for h in (1e-6, -1e-6)
        )
        for slope, a, b in zip(*map(jax.tree.leaves, (slopes, ahead, behind)), strict=True):
            assert_allclose(slope, (a - b) / 2e-6, rtol=1e-6, atol=1e-7)


@each_case()
def test_first_and_second_derivatives_in_v_step_and_strength(case):
    probe = case.random(20)
    program = differentiate(lambda v, step, strength: case.build(strength).prox(v, step), probe)
    points = {seed: case.random(seed) for seed in range(3)} | case.special_points()
    for name, v in points.items():
        check(
            program,
            probe,
            (v, STEP, 1.0),
            (case.random(21), 0.3, -0.8),
            smooth=name not in case.kinks,
        )


@each_case(
    lambda case: case.name in ("L1", "GroupLasso", "Nuclear", "TotalVariation", "Slope", "MCP")
)
def test_strength_zero_is_the_identity_and_inf_is_constant(case):
    way = case.random(1)
    slope = jax.jit(lambda v, penalty: jax.jvp(lambda v: penalty.prox(v, STEP), (v,), (way,)))
    for v in (case.random(0), *case.special_points().values()):
        x, change = slope(v, case.build(0.0))
        assert_allclose([x, change], [v, way], atol=1e-14)
        x, change = slope(v, case.build(np.inf))
        level = (lambda u: 0 * u + u.mean()) if case.name == "TotalVariation" else np.zeros_like
        assert_allclose([x, change], [level(v), level(way)], atol=1e-14)


OTHER_PARAMETERS = {
    "l1_ratio": (lambda ratio: prox.ElasticNet(np.array([1, 0, np.inf, 1, 2, 1]), ratio), 0.4),
    "weights": (
        lambda weights: prox.SparseGroupLasso(1.0, weights[0], LABELS, weights=weights),
        np.array([0.3, np.inf, 0.5]),
    ),
    "gamma": (lambda gamma: prox.SCAD(0.8, gamma), 3.7),
    "a": (lambda a: prox.Halfspace(a, -9.0), ROWS[0]),
    "A with equal singular values": (lambda A: prox.Affine(A, TARGETS), np.eye(3, 6)),
    "A with a redundant row": (
        lambda A: prox.Affine(jnp.vstack([A, A[0] + A[1]]), TARGETS),
        ROWS[:2],
    ),
}


@pytest.mark.parametrize("name", OTHER_PARAMETERS)
def test_derivatives_in_other_parameters(name):
    build, parameter = OTHER_PARAMETERS[name]
    rs = np.random.RandomState(0)
    v, probe, way = 1.5 * rs.randn(6), rs.randn(6), rs.standard_normal(np.shape(parameter))
    program = differentiate(lambda parameter: build(parameter).prox(v, STEP), probe)
    check(program, probe, (parameter,), (way,))


@each_case(lambda case: case.name in ("L1", "GroupLasso", "L2Ball", "Nuclear"))
def test_float32_derivatives_do_not_depend_on_the_scale(case):
    gradient = jax.jit(jax.grad(lambda v, penalty: jnp.sum(penalty.prox(v, STEP)).real))
    tiny, usual, huge = (
        gradient(case.in_dtype(scale * case.random(0), np.float32), case.build(scale))
        for scale in (1e-20, 1.0, 1e20)
    )
    assert_allclose([tiny, huge], [usual, usual], atol=1e-5, equal_nan=False)
