"""What saves kernels changes no result: merged reductions, packed scalars, blocks of passes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental import io_callback

from jaxgmm import methods, minimize, prox
from jaxgmm._core import tree
from jaxgmm._jax import platform
from jaxgmm._jax.carry import packer
from jaxgmm._jax.reductions import merged
from jaxgmm._linalg.elimination import solve_without_pivoting
from tests.pipelines.problems import assert_close, reference_lasso, regression, squared_loss

PLANS = {"cpu": platform.CPU, "accelerator": platform.ACCELERATOR}


def statistics(x, y):
    product = tree.inner(x, y)
    tree.overlap(x, x)  # dead
    return product, tree.largest(y), tree.is_finite(x), tree.inner(x - product * y, x)


@pytest.mark.parametrize("shape", [(7,), (30, 40), (100_003,)])
def test_merged_reductions_match_numpy(shape, dtype):
    x, y = np.random.default_rng(0).random((2, *shape)).astype(dtype)
    found = jax.jit(merged(statistics))(x, y)
    x, y = x.astype(float), y.astype(float)
    product = np.sum(x * y)
    expected = product, y.max(), True, np.sum((x - product * y) * x)
    np.testing.assert_allclose(found, expected, rtol=30 * np.finfo(dtype).eps)


def test_reductions_that_do_not_wait_for_each_other_share_an_equation():
    equations = jax.make_jaxpr(merged(statistics))(np.ones(5), np.ones(5)).eqns
    calls = [e for e in equations if e.params.get("name") == "_reduce_together"]
    assert len(calls) == 2 and len(calls[0].invars) == 3


def test_a_tree_of_many_leaves_takes_several_kernels():
    leaves = list(np.arange(120.0).reshape(40, 3))
    equations = jax.make_jaxpr(merged(tree.sum))(leaves).eqns
    assert max(len(equation.invars) for equation in equations) == 16
    assert jax.jit(merged(tree.sum))(leaves) == np.sum(leaves)


def test_merging_keeps_effects_in_their_order():
    seen = []

    def noisy(x):
        io_callback(lambda total: seen.append(float(total)), None, tree.sum(x), ordered=True)
        io_callback(lambda: seen.append("second"), None, ordered=True)

    jax.jit(merged(noisy))(np.ones(3))
    jax.effects_barrier()
    assert seen == [3.0, "second"]


def test_the_norm_neither_overflows_nor_underflows(dtype):
    limits = np.finfo(dtype)
    scales = np.geomspace(limits.tiny, limits.max / 8, 200).astype(dtype)
    found = jax.jit(jax.vmap(merged(tree.norm)))(scales[:, None] * np.array([3, -4], dtype))
    np.testing.assert_allclose(found, 5 * scales, rtol=4 * limits.eps)


def test_packed_scalars_come_back_as_they_were():
    reals = np.array([np.nan, np.inf, -np.inf, 1e-300, *range(16)])
    carry = [*reals, np.bool_(True), np.int32(2**31 - 1), np.bool_(False), np.ones(3)]
    pack, unpack = packer(carry)
    assert len(jax.tree.leaves(pack(carry))) == 3
    for found, expected in zip(jax.jit(lambda c: unpack(pack(c)))(carry), carry, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.parametrize(("plan", "half"), [("cpu", 4), ("accelerator", 4), ("accelerator", 3)])
def test_elimination_solves_a_quasi_definite_system(plan, half):
    first, second, mixed = np.random.default_rng(0).standard_normal((3, half, half))
    system = np.block([[-np.eye(half) - first @ first.T, mixed.T], [mixed, second @ second.T]])
    known = np.arange(2.0 * half)
    with platform.forced(PLANS[plan]):
        found = jax.jit(solve_without_pivoting)(system, known)
    np.testing.assert_allclose(found, np.linalg.solve(system, known), rtol=1e-10)


def test_the_plan_follows_the_platform_that_is_compiled_for():
    def scaled(x):
        return platform.with_plan(
            lambda target: 3 if target == platform.CPU else 5, jnp.multiply, x
        )

    def factors(name):
        text = jax.export.export(jax.jit(scaled), platforms=[name])(1).mlir_module()
        return {factor for factor in (3, 5) if f"dense<{factor}>" in text}

    assert factors("cpu") == {3} and factors("cuda") == factors("tpu") == {5}
    with platform.forced(platform.ACCELERATOR):
        assert jax.jit(scaled)(1) == 5


@pytest.mark.parametrize(
    "method", [None, pytest.param(methods.Restarted(methods.AGMM()), marks=pytest.mark.slow)]
)
def test_blocks_of_passes_stop_each_lane_at_its_own_step(method):
    X, y = regression(32, 48)

    def solve(steps):
        options = {"args": (X, y), "method": method, "max_steps": steps}
        return minimize(squared_loss, np.zeros(48), prox.L1(0.05), **options)

    with platform.forced(platform.ACCELERATOR):
        lanes = jax.jit(jax.vmap(solve))(np.array([0, 1, 2, 3, 5, 1000]))
    assert lanes.num_steps[:-1].tolist() == [0, 1, 2, 3, 5]
    assert lanes.converged.tolist() == 5 * [False] + [True]
    assert_close(lanes.x[-1], reference_lasso(X, y, 0.05), 1e-6)
