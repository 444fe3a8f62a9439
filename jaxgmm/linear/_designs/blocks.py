"""Sums over blocks of rows, which need no copy of a whole design."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._jax.lanes import zeros_for

T = TypeVar("T")


def sum_blocks(of_block: Callable[[Any, Array], T], weights: Array, n: int, size: int) -> T:
    """The sum of `of_block(start, weights)` over blocks of `size` of the n rows."""
    if size == n:
        return of_block(0, weights)
    weights = jnp.broadcast_to(weights, (n,))

    @jax.jit
    def at(index: Array) -> T:
        # The last block is moved back to fit, and the rows that it repeats get no weight.
        start = jnp.minimum(index * size, n - size)
        is_new = start + jnp.arange(size, dtype=start.dtype) >= index * size
        return of_block(start, jnp.where(is_new, lax.dynamic_slice_in_dim(weights, start, size), 0))

    indices = jnp.arange(-(-n // size), dtype=jnp.int32)
    zeros = zeros_for(at, indices[0])
    return lax.scan(lambda total, index: (tree.add(total, at(index)), None), zeros, indices)[0]


def block_of(array: Array, start: Any, count: int, axis: int = 0) -> Array:
    if count == array.shape[axis]:
        return array
    return lax.dynamic_slice_in_dim(array, start, count, axis)
