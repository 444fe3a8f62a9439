"""Running combinations along a vector: in one pass on a CPU, and else in a few wide kernels."""

import functools
import itertools
import math
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._jax.barriers import barrier
from jaxgmm._jax.platform import by_platform

T = TypeVar("T")

# Each kernel makes the span that an entry has combined at most this many times as long.
_LARGEST_RADIX = 8


def scan(combine: Callable[[T, T], T], entries: T, neutral: T, *, reverse: bool = False) -> T:
    """At each place, `combine(farther, nearer)` of all entries up to it, or with `reverse` from it.

    `combine` must be associative.
    """

    def planned(in_parallel: bool, entries: T) -> T:
        return (_in_stages if in_parallel else _in_one_pass)(combine, entries, neutral, reverse)

    # Under `shard_map`, this gives the entries the types that they will have once combined.
    return by_platform(planned, combine(neutral, entries))


def _in_one_pass(combine: Callable[[T, T], T], entries: T, neutral: T, reverse: bool) -> T:
    def advance(farther: T, nearer: T) -> tuple[T, T]:
        combined = combine(farther, nearer)
        return combined, combined

    start = jax.tree.map(lambda leaf, fill: jnp.full_like(leaf[0], fill), entries, neutral)
    return lax.scan(advance, start, entries, reverse=reverse)[1]


def _in_stages(combine: Callable[[T, T], T], entries: T, neutral: T, reverse: bool) -> T:
    """The scan of Hillis and Steele (1986), with a higher radix.

    It does more arithmetic than `lax.associative_scan`, in far fewer kernels.
    """
    n = len(jax.tree.leaves(entries)[0])
    stages = max(1, math.ceil(math.log(n, _LARGEST_RADIX)))
    radix = next(radix for radix in itertools.count(1) if radix**stages >= n)

    def padded(leaf: Array, fill: Array) -> Array:
        return jnp.pad(leaf, (0, n) if reverse else (n, 0), constant_values=fill)

    @jax.jit
    def widened(entries: T, span: Array) -> tuple[T, None]:
        wide = jax.tree.map(padded, entries, neutral)
        for multiple in range(1, radix):
            places = jnp.minimum(multiple * span, n)
            start = places if reverse else n - places
            window = functools.partial(
                lax.dynamic_slice,
                start_indices=[start],
                slice_sizes=[n],
                allow_negative_indices=False,
            )
            entries = combine(jax.tree.map(window, wide), entries)
        # Fused with the next stage, this one would be computed once for each shift.
        return barrier(entries), None

    def all_stages(entries: T, unroll: bool) -> T:
        spans = radix ** np.arange(stages, dtype=np.int32)
        return lax.scan(widened, entries, spans, unroll=unroll)[0]

    # A loop costs an accelerator a few copies for each stage. On a CPU, XLA fuses past the barrier.
    return lax.platform_dependent(
        entries,
        cpu=functools.partial(all_stages, unroll=False),
        default=functools.partial(all_stages, unroll=True),
    )


class _Tally(NamedTuple):
    total: Array  # since the latest start of a run
    first: Array  # the place of that start, or -1 if the span holds none


def _add_tallies(earlier: _Tally, later: _Tally) -> _Tally:
    total = jnp.where(later.first < 0, earlier.total + later.total, later.total)
    return _Tally(total=total, first=jnp.maximum(earlier.first, later.first))


def _nearest_marked(
    farther: tuple[Array, Array], nearer: tuple[Array, Array]
) -> tuple[Array, Array]:
    value, is_marked = nearer
    return jnp.where(is_marked, value, farther[0]), is_marked | farther[1]


@jax.jit
def next_marked(values: Array, is_marked: Array) -> Array:
    """Each entry replaced by the first marked one from its place on. The last must be marked."""
    neutral = jnp.zeros((), values.dtype), jnp.bool_(False)
    return scan(_nearest_marked, (values, is_marked), neutral, reverse=True)[0]


def run_means(values: Array, starts: Array) -> Array:
    """Each entry replaced by the mean of its run. `starts` marks where runs begin."""
    # A long running sum drifts, so a second pass averages what the first one left.
    rough = rough_run_means(lax.stop_gradient(values), starts)
    return rough + rough_run_means(values - rough, starts)


@jax.jit
def rough_run_means(values: Array, starts: Array) -> Array:
    """`run_means` in one pass. A scatter-add would have a run's entries contend for one place."""
    places = jnp.arange(values.size, dtype=jnp.int32)
    alone = _Tally(total=values, first=jnp.where(starts, places, -1))
    total, first = scan(_add_tallies, alone, _Tally(jnp.zeros((), values.dtype), jnp.int32(-1)))
    ends = jnp.pad(starts[1:], (0, 1), constant_values=True)
    return next_marked(total / (places + 1 - first).astype(values.dtype), ends)
