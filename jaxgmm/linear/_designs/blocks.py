"""Sums over blocks of rows, which need no copy of a whole design."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._jax import native, platform
from jaxgmm._jax.lanes import zeros_for
from jaxgmm._jax.packs import Batch, over_all_lanes
from jaxgmm._jax.sharding import is_sharded

T = TypeVar("T")

_ROWS_PER_TURN = 4
# Rounding errors grow with the length of a running sum, so none has more terms than this.
_LONGEST_SUM = 64


def sum_blocks(of_block: Callable[[Any, Array], T], weights: Array, n: int, size: int) -> T:
    """The sum of `of_block(start, weights)` over blocks of `size` of the n rows."""
    if size == n:
        return of_block(0, weights)
    weights = jnp.broadcast_to(weights, (n,))

    @jax.jit
    def at(index: Array) -> T:
        return of_block(*_block_at(index, size, weights))

    indices = jnp.arange(-(-n // size), dtype=jnp.int32)
    zeros = zeros_for(at, indices[0])
    return lax.scan(lambda total, index: (tree.add(total, at(index)), None), zeros, indices)[0]


def column_sums(terms: Callable[..., T], rows: Any, weights: Array, *shared: Any) -> T:
    """The sums over the first axis of `terms(rows, weights, *shared)`, with no derivatives.

    `terms` is elementwise, closes over no array, and gets the weights as a column. A CPU would
    store its results and then add them, so there it runs in one kernel, a few rows at a time.
    """
    n = len(jax.tree.leaves(rows)[0])

    def add_up(is_whole: bool, rows: Any, weights: Array, shared: Any) -> T:
        if is_whole:
            all_terms = terms(rows, weights[:, None], *shared)
            return jax.tree.map(lambda leaf: jnp.sum(leaf, 0), all_terms)
        work = functools.partial(_in_one_kernel, terms)
        return over_all_lanes(work, (rows, weights, shared), large=lambda values: values[0])

    operands = lax.stop_gradient((rows, jnp.broadcast_to(weights, (n,)), shared))
    is_whole = is_sharded(operands) or not platform.uses("column sums")
    return platform.with_plan(lambda target: target.is_accelerator or is_whole, add_up, *operands)


def _in_one_kernel(terms: Callable[..., T], lanes: Batch) -> T:
    _, weights, _ = lanes.shapes
    size = min(_ROWS_PER_TURN, len(weights))
    turns = -(-len(weights) // size)
    whole_span = 1
    while whole_span < turns:
        whole_span *= _LONGEST_SUM

    @jax.jit
    def of_turn(values: Any, lane: Array, index: Array) -> T:
        # Sliced here, a lane is never copied whole.
        rows, weights, shared = lanes._replace(values=values).lane(lane)
        start, own = _block_at(index, size, weights)
        block = jax.tree.map(lambda leaf: block_of(leaf, start, size), rows)
        block_terms = terms(block, own[:, None], *shared)
        return jax.tree.map(lambda leaf: functools.reduce(operator.add, leaf), block_terms)

    def of_span(values: Any, lane: Array, first: Array, span: int) -> T:
        """The sums over `span` turns, by cascade summation."""
        if span == 1:
            return of_turn(values, lane, first)
        stride = span // _LONGEST_SUM
        count = jnp.minimum((turns - first + stride - 1) // stride, _LONGEST_SUM)

        def add(index: Array, total: T) -> T:
            return tree.add(total, of_span(values, lane, first + index * stride, stride))

        return native.repeat(count, add, zeros_for(of_turn, values, lane, first))

    def kernel(values: Any, table: T) -> T:
        def write(lane: Array, table: T) -> T:
            sums = of_span(values, lane, jnp.int32(0), whole_span)
            put = functools.partial(lax.dynamic_update_index_in_dim, index=lane, axis=0)
            return jax.tree.map(put, table, sums)

        return native.repeat(lanes.lanes, native.phase(write), table)

    zeros = zeros_for(of_turn, lanes.values, jnp.int32(0), jnp.int32(0))
    blank = jax.tree.map(lambda leaf: lax.broadcast(leaf, (lanes.lanes,)), zeros)
    return native.as_one_kernel(kernel, lanes.values, blank)


def _block_at(index: Array, size: int, weights: Array) -> tuple[Array, Array]:
    """A block's first row and weights. The last is moved back to fit, with 0 for repeats."""
    start = jnp.minimum(index * size, len(weights) - size)
    is_new = start + jnp.arange(size, dtype=start.dtype) >= index * size
    return start, jnp.where(is_new, block_of(weights, start, size), 0)


def block_of(array: Array, start: Any, count: int, axis: int = 0) -> Array:
    if count == array.shape[axis]:
        return array
    return lax.dynamic_slice_in_dim(array, start, count, axis, allow_negative_indices=False)
