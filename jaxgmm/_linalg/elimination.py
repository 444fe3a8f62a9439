"""Solving a small system inside a hot loop, with no library call and few kernels."""

import math

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._jax.platform import Platform, with_plan

# A wider block takes fewer launches, but its code grows with the cube of the width.
_WIDEST_BLOCK = 4


def solve_without_pivoting(system: Array, known: Array) -> Array:
    """Gauss-Jordan elimination, for a definite or quasi-definite system, which needs no pivoting.

    Each block of columns is one elementwise kernel, under `vmap` too.
    """
    size = known.size

    def block_width(target: Platform) -> int:
        return math.gcd(size, _WIDEST_BLOCK) if target.is_accelerator else 1

    def eliminate(width: int, table: Array) -> Array:
        def clear(block: Array, table: Array) -> Array:
            return _clear_columns(table, block * width, width)

        return lax.fori_loop(0, size // width, clear, table, unroll=width > 1)

    return with_plan(block_width, eliminate, jnp.column_stack([system, known]))[:, -1]


def _clear_columns(table: Array, first: Array, width: int) -> Array:
    """Turns `width` columns into those of the identity."""

    def take(array: Array, index: int, axis: int) -> Array:
        return lax.dynamic_slice_in_dim(array, first + index, 1, axis, allow_negative_indices=False)

    # The pivot block is mirrored in scalars. Read from the rows, it would split the kernel.
    rows = [take(table, i, 0) for i in range(width)]
    pivots = [[take(row, j, 1) for j in range(width)] for row in rows]
    for i in range(width):
        later = range(i + 1, width)
        reciprocal = 1 / pivots[i][i]
        rows[i] *= reciprocal
        for j in later:
            pivots[i][j] *= reciprocal
        for other in set(range(width)) - {i}:
            rows[other] -= pivots[other][i] * rows[i]
            for j in later:
                pivots[other][j] -= pivots[other][i] * pivots[i][j]

    cleared = table
    for i, row in enumerate(rows):
        cleared -= take(table, i, 1) * row
    places = lax.broadcasted_iota(jnp.result_type(first), table.shape, 0)
    for i, row in enumerate(rows):
        cleared = jnp.where(places == first + i, row, cleared)
    return cleared
