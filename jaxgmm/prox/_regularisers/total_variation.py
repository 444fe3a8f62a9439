"""Total variation in one dimension, which makes a signal piecewise constant."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.numerics import largest, unit_for
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._capabilities import Difference, Traits
from jaxgmm.prox._parameters import NON_NEGATIVE, aligned, parameter, times, times_step
from jaxgmm.prox._regularisers.shrinkage import run_means

_RIGHTWARDS = 1
_LEFTWARDS = -1


class TotalVariation(Penalty):
    """α·Σ|x[i+1] − x[i]| for a real vector. The prox is exact, and takes linear time.

    Args:
        alpha: A non-negative scalar. `inf` makes x constant.
    """

    _alpha: Any = parameter(NON_NEGATIVE)

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)

    def _value(self, x: Array) -> Array:
        return times(aligned("alpha", self._alpha, x), jnp.sum(jnp.abs(jnp.diff(x))))

    def _prox(self, v: Array, step: Array) -> Array:
        if v.size < 2:
            return v
        return _denoise(v, times_step(aligned("alpha", self._alpha, v), step))

    @property
    def _traits(self) -> Traits:
        return Traits(needs_one_array=True)

    @property
    def _difference(self) -> Difference["TotalVariation"]:
        return _Difference(self)

    def _check(self, x: Array) -> None:
        if jnp.iscomplexobj(x):
            raise TypeError(
                "penalty TotalVariation has an exact prox for real x only, got complex x"
            )
        if x.ndim != 1:
            raise ValueError(f"penalty TotalVariation needs a vector, got shape {x.shape}")


class _Difference(Difference[TotalVariation]):
    def terms(self, old: Array, new: Array) -> Array:
        before = jnp.diff(old)
        after = jnp.diff(new)
        # A jump that keeps its sign changes by the jump of the move, which is accurate.
        same_sign = jnp.sign(before) == jnp.sign(after)
        by_move = jnp.sign(after) * jnp.diff(new - old)
        terms = jnp.where(same_sign, by_move, jnp.abs(after) - jnp.abs(before))
        return times(aligned("alpha", self.penalty._alpha, new), terms)


@jax.jit
def _denoise(v: Array, threshold: Array) -> Array:
    """The prox. Each flat run sits at its mean, moved by `threshold` towards each neighbour."""
    jumps = _jump_signs(lax.stop_gradient(v), lax.stop_gradient(threshold))
    starts = jnp.pad((jumps != 0) | (threshold == 0), (1, 0), constant_values=True)
    # Adding the shifts to the means, and not to v, keeps a large threshold from swamping the data.
    shifts = jnp.diff(jnp.pad(jumps, 1))
    means, mean_shifts = jax.vmap(run_means, (0, None))(jnp.stack([v, shifts]), starts)
    return jnp.where(jnp.all(jnp.isfinite(v)), means + times(threshold, mean_shifts), jnp.nan)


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


def _jump_signs(v: Array, threshold: Array) -> Array:
    """The sign of each x[i+1] − x[i] in the prox, by the dynamic programme of Johnson (2013).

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
