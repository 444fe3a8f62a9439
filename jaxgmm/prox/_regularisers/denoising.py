"""The prox of total variation along a vector."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.numerics import largest, unit_for
from jaxgmm._core.platform import with_plan
from jaxgmm.prox._parameters import times
from jaxgmm.prox._regularisers.level_sets import find_jumps
from jaxgmm.prox._regularisers.shrinkage import prefers_rounds, run_means

_RIGHTWARDS = 1
_LEFTWARDS = -1


@jax.jit
def denoise(v: Array, threshold: Array) -> Array:
    """The x that minimises ‖x − v‖²/2 + threshold·Σ|x[i+1] − x[i]|, for a real vector v.

    Each flat run sits at its mean, moved by `threshold` towards each neighbour.
    """
    if v.size < 2:
        return v
    jumps = with_plan(prefers_rounds, _jump_signs, *lax.stop_gradient((v, threshold)))
    starts = jnp.pad((jumps != 0) | (threshold == 0), (1, 0), constant_values=True)
    # Adding the shifts to the means, and not to v, keeps a large threshold from swamping the data.
    shifts = jnp.diff(jnp.pad(jumps, 1))
    means, mean_shifts = jax.vmap(run_means, (0, None))(jnp.stack([v, shifts]), starts)
    return jnp.where(jnp.all(jnp.isfinite(v)), means + times(threshold, mean_shifts), jnp.nan)


def _jump_signs(in_parallel: bool, v: Array, threshold: Array) -> Array:
    """The sign of each x[i+1] − x[i] in the prox."""
    return find_jumps(v, threshold, threshold).signs if in_parallel else _in_one_pass(v, threshold)


class _Knots(NamedTuple):
    """A rising, piecewise linear function. Its knots fill a buffer from `first` to `last`."""

    places: Array
    rate_changes: Array  # by how much its rate of rise changes at each knot
    first: Array
    last: Array


class _Walker(NamedTuple):
    """A point on that function, on the way in from one of its ends."""

    next_knot: Array
    rate: Array
    place: Array
    height: Array


def _in_one_pass(v: Array, threshold: Array) -> Array:
    """Those signs, by the dynamic programme of Johnson (2013).

    The least cost of the samples up to i, as a function of x[i+1], has a piecewise linear
    derivative that is clipped to ±threshold. The best x[i] is x[i+1] clipped to the two places
    where that sets in. Each sample adds two knots and each knot is dropped at most once, so the
    work is linear.
    """
    n = v.size
    unit = unit_for(largest(v))
    y = v / unit - jnp.mean(v / unit)
    flat = threshold / unit > largest(jnp.cumsum(y))  # the answer is one run
    t = jnp.where(flat, 0, threshold / unit)

    def absorb(knots: _Knots, sample: Array) -> tuple[_Knots, Array]:
        low, low_rate, first = _walk(knots, sample, _RIGHTWARDS)
        high, high_rate, last = _walk(knots._replace(first=first), sample, _LEFTWARDS)
        bounds = jnp.stack([low, jnp.maximum(low, high)])
        ends = jnp.stack([first - 1, last + 1])
        knots = _Knots(
            places=knots.places.at[ends].set(bounds),
            rate_changes=knots.rate_changes.at[ends].set(jnp.stack([low_rate, -high_rate])),
            first=first - 1,
            last=last + 1,
        )
        return knots, bounds

    def retrace(following: Array, bounds: Array) -> tuple[Array, Array]:
        x = jnp.clip(following, bounds[0], bounds[1])
        return x, jnp.sign(following - x)

    # The first two knots start in the middle of the buffer, which leaves room on both sides.
    opening = jnp.stack([y[0] - t, y[0] + t])
    knots = _Knots(
        places=jnp.pad(opening, n - 1),
        rate_changes=jnp.pad(jnp.array([1, -1], jnp.int32), n - 1),
        first=jnp.int32(n - 1),
        last=jnp.int32(n),
    )
    knots, bounds = lax.scan(absorb, knots, y[1:-1])
    final, _, _ = _walk(knots, y[-1] + t, _RIGHTWARDS)
    _, signs = lax.scan(retrace, final, jnp.concatenate([opening[None], bounds]), reverse=True)
    return jnp.where(flat, 0, signs)


def _walk(knots: _Knots, sample: Array, way: int) -> tuple[Array, Array, Array]:
    """Adds x − sample to the function, and walks in from one end until back at that end's level.

    Returns that place, the rate of rise there and the next knot. The loop carries only scalars, so
    that `vmap` copies no buffer.
    """

    def height_at_next(walker: _Walker) -> Array:
        distance = knots.places[walker.next_knot] - walker.place
        return walker.height + walker.rate.astype(sample.dtype) * distance

    def falls_short(walker: _Walker) -> Array:
        has_next = (knots.first <= walker.next_knot) & (walker.next_knot <= knots.last)
        return has_next & (way * height_at_next(walker) < 0)

    def advance(walker: _Walker) -> _Walker:
        return _Walker(
            next_knot=walker.next_knot + way,
            rate=walker.rate + way * knots.rate_changes[walker.next_knot],
            place=knots.places[walker.next_knot],
            height=height_at_next(walker),
        )

    end = knots.first if way == _RIGHTWARDS else knots.last
    start = _Walker(
        next_knot=end, rate=jnp.ones_like(end), place=sample, height=jnp.zeros_like(sample)
    )
    last = lax.while_loop(falls_short, advance, start)
    crossing = last.place - last.height / last.rate.astype(sample.dtype)
    return crossing, last.rate, last.next_knot
