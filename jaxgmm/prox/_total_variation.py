"""Total variation in one dimension, which makes a signal piecewise constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.numerics import largest, run_means, unit_for
from jaxgmm.prox._base import ShapedPenalty, reach, spread, times


class TotalVariation(ShapedPenalty):
    """α·Σ|x[i+1] − x[i]| for a real vector. The prox is exact, and takes linear time.

    Args:
        alpha: A non-negative scalar. `inf` makes x constant.
    """

    def _check(self, x: Array) -> None:
        if jnp.iscomplexobj(x):
            raise TypeError(
                "penalty TotalVariation has an exact prox for real x only, got complex x"
            )
        if x.ndim != 1:
            raise ValueError(f"penalty TotalVariation needs a vector, got shape {x.shape}")

    def _value(self, x: Array) -> Array:
        return times(spread("alpha", self._alpha, x), jnp.sum(jnp.abs(jnp.diff(x))))

    def _prox(self, v: Array, step: Array) -> Array:
        return v if v.size < 2 else _denoise(v, reach(spread("alpha", self._alpha, v), step))

    def _changes(self, old: Array, new: Array) -> Array:
        before, after = jnp.diff(old), jnp.diff(new)
        same_way = jnp.sign(before) == jnp.sign(after)
        terms = jnp.where(
            same_way, jnp.sign(after) * jnp.diff(new - old), jnp.abs(after) - jnp.abs(before)
        )
        return times(spread("alpha", self._alpha, new), terms)


@jax.jit
def _denoise(v: Array, threshold: Array) -> Array:
    """Each flat run sits at its mean, pulled by `threshold` towards each of its two neighbours."""
    jumps = _jump_signs(lax.stop_gradient(v), lax.stop_gradient(threshold))
    starts = jnp.pad((jumps != 0) | (threshold == 0), (1, 0), constant_values=True)
    # Adding the pulls to the means, and not to v, keeps a large threshold from swamping the data.
    means = jax.vmap(run_means, (0, None))(jnp.stack([v, jnp.diff(jnp.pad(jumps, 1))]), starts)
    return jnp.where(jnp.all(jnp.isfinite(v)), means[0] + times(threshold, means[1]), jnp.nan)


_Walker = tuple[Array, Array, Array, Array]  # the next knot, and the slope, place and height so far


class _Knots(NamedTuple):
    """A rising, piecewise linear function. Its knots fill a buffer from `first` to `last`."""

    places: Array
    bends: Array  # the change of slope at each knot
    first: Array
    last: Array


def _jump_signs(v: Array, threshold: Array) -> Array:
    """The sign of each x[i+1] − x[i] in the prox, by N. A. Johnson's dynamic programme.

    The least cost of the samples up to i, as a function of x[i+1], has a piecewise linear derivative that
    is clipped to ±threshold. The best x[i] is x[i+1] clipped to the two places where that sets in. Each
    sample adds two knots and each knot is dropped at most once, so the work is linear.
    """
    n, unit = v.size, unit_for(largest(v))
    y = v / unit - jnp.mean(v / unit)
    flat = threshold / unit > largest(jnp.cumsum(y))
    t = jnp.where(flat, 0, threshold / unit)

    def absorb(knots: _Knots, sample: Array) -> tuple[_Knots, Array]:
        low, low_slope, first = _walk(knots, sample, 1)
        high, high_slope, last = _walk(knots._replace(first=first), sample, -1)
        bounds = jnp.stack([low, jnp.maximum(low, high)])
        ends = jnp.stack([first - 1, last + 1])
        places = knots.places.at[ends].set(bounds)
        bends = knots.bends.at[ends].set(jnp.stack([low_slope, -high_slope]))
        return _Knots(places, bends, first - 1, last + 1), bounds

    def retrace(following: Array, bounds: Array) -> tuple[Array, Array]:
        x = jnp.clip(following, bounds[0], bounds[1])
        return x, jnp.sign(following - x)

    opening = jnp.stack([y[0] - t, y[0] + t])
    bends = jnp.pad(jnp.array([1, -1], jnp.int32), n - 1)
    knots = _Knots(jnp.pad(opening, n - 1), bends, jnp.int32(n - 1), jnp.int32(n))
    knots, bounds = lax.scan(absorb, knots, y[1:-1])
    final, _, _ = _walk(knots, y[-1] + t, 1)
    _, signs = lax.scan(retrace, final, jnp.concatenate([opening[None], bounds]), reverse=True)
    return jnp.where(flat, 0, signs)


def _walk(knots: _Knots, sample: Array, way: int) -> tuple[Array, Array, Array]:
    """Adds x − sample to the function, and walks in from one end until it is back at that end's level.

    Returns that place, the slope there and the next knot. The loop carries only scalars, so that `vmap`
    copies no buffer.
    """

    def height_at_next(state: _Walker) -> Array:
        index, slope, place, height = state
        return height + slope.astype(height.dtype) * (knots.places[index] - place)

    def short(state: _Walker) -> Array:
        return (
            (knots.first <= state[0]) & (state[0] <= knots.last) & (way * height_at_next(state) < 0)
        )

    def advance(state: _Walker) -> _Walker:
        index, slope, _, _ = state
        return (
            index + way,
            slope + way * knots.bends[index],
            knots.places[index],
            height_at_next(state),
        )

    end = knots.first if way > 0 else knots.last
    start = (end, jnp.ones_like(end), sample, jnp.zeros_like(sample))
    index, slope, place, height = lax.while_loop(short, advance, start)
    return place - height / slope.astype(height.dtype), slope, index
