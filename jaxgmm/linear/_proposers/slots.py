"""Buffers with a row for each slot, of which only the first `count` are in use.

A CPU visits just the blocks of rows that hold those, so the work goes with the support and not
with the capacity. An accelerator takes all rows in one kernel.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._jax import platform
from jaxgmm._jax.lanes import any_lane
from jaxgmm._jax.sharding import match_sharding
from jaxgmm.linear._designs.blocks import block_of

BLOCK = 16
# A loop saves nothing on a buffer of so few rows.
_MOST_AT_ONCE = 2 * BLOCK


def combination(rows: Array, factors: Array, count: Array) -> Array:
    """factors·rows. The factors past `count` must be 0."""

    def add(first: Any, size: int, total: Array) -> Array:
        block = block_of(rows, first, size)
        of_block = block_of(factors, first, size)
        if size == len(rows):
            return of_block @ block
        # Written out, the sum reads the block where it lies. A product would copy it.
        return total + sum(of_block[index] * block[index] for index in range(size))

    return _over_blocks(add, jnp.zeros_like(rows[0]), len(rows), count)


def products(rows: Array, vector: Array, count: Array) -> Array:
    """rows·vector. The entries past `count` mean nothing."""

    def write(first: Any, size: int, result: Array) -> Array:
        return lax.dynamic_update_slice_in_dim(
            result, block_of(rows, first, size) @ vector, first, 0
        )

    return _over_blocks(write, jnp.zeros_like(vector, shape=len(rows)), len(rows), count)


def updated(matrix: Array, kept: Array, a: Array, b: Array, count: Array) -> Array:
    """The rows and columns that are `kept`, plus abᵀ + baᵀ."""

    def write(first: Any, size: int, matrix: Array) -> Array:
        own_kept, own_a, own_b = (block_of(part, first, size)[:, None] for part in (kept, a, b))
        block = jnp.where(own_kept & kept[None], block_of(matrix, first, size), 0)
        block += own_a * b[None] + own_b * a[None]
        return lax.dynamic_update_slice_in_dim(matrix, block, first, 0)

    return _over_blocks(write, matrix, len(matrix), count)


def _over_blocks(
    work: Callable[[Any, int, Array], Array], start: Array, capacity: int, count: Array
) -> Array:
    """Repeats `work(first, size, result)`. All lanes go as far as the longest."""

    def step(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        first, result = carry
        return first + BLOCK, work(first, BLOCK, result)

    def run(at_once: bool, start: Array) -> Array:
        if at_once:
            return work(0, capacity, start)
        carry = match_sharding(count > 0, (jnp.int32(0), start))
        return lax.while_loop(lambda carry: any_lane(carry[0] < count), step, carry)[1]

    is_small = capacity <= _MOST_AT_ONCE or not platform.uses("blocks of slots")
    return platform.with_plan(lambda target: is_small or target.is_accelerator, run, start)
