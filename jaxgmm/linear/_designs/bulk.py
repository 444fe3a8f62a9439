"""Centres for columns whose mean a few outlying cells have dragged far from all the rest.

A loss that levels off, as the logistic does, can ignore those cells and fit the rest. Taking the
mean off would round the rest away, so such a column is centred on a median instead.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.numerics import nonzero
from jaxgmm.linear._designs.base import Moments
from jaxgmm.linear._designs.digits import DoubleWord

# The median is Tukey's ninther, the median of three medians of three.
SAMPLED_ROWS = 9
# An entry is close to the median if the mean is so many times further from it.
_CLOSE_RATIO = 16


class Closeness(NamedTuple):
    """For each entry, or summed over each column."""

    votes: Array  # its weight if it is close to the median, 0 if it is on it, or less its weight
    weight: Array  # if it is close
    distance: Array  # times that weight


def sampled_rows(weights: Array, n: int) -> Array:
    """Evenly spaced among the rows that have weight."""
    places = (jnp.arange(SAMPLED_ROWS, dtype=weights.dtype) + 0.5) / SAMPLED_ROWS
    if weights.ndim == 0:
        return (places * n).astype(jnp.int32)
    counts = jnp.cumsum(weights > 0, dtype=jnp.int32)
    ranks = (places * counts[-1].astype(places.dtype)).astype(jnp.int32)
    return jnp.sum(counts[None] <= ranks[:, None], 1, dtype=jnp.int32)


def median(sample: Array) -> Array:
    while len(sample) > 1:
        a, b, c = jnp.split(sample, 3)
        sample = jnp.clip(c, jnp.minimum(a, b), jnp.maximum(a, b))
    return sample[0]


def drag(moments: Moments, median: Array) -> Array:
    """The mean less the median."""
    return moments.centre.minus(DoubleWord(median)) + moments.rest


def closeness(from_median: Array, drag: Array, weights: Array) -> Closeness:
    """Entries on the median have no vote, so a column of 0 and 1 keeps its mean."""
    distance = jnp.abs(from_median)
    weights = jnp.where(distance > 0, weights, 0)
    is_close = _CLOSE_RATIO * distance < jnp.abs(drag)
    return Closeness(
        votes=jnp.where(is_close, weights, -weights),
        weight=jnp.where(is_close, weights, 0),
        distance=jnp.where(is_close, weights * distance, 0),
    )


def recentred(moments: Moments, median: Array, totals: Closeness) -> Moments:
    """The moments, centred on the median in each column with most of its weight close to it."""
    moves = totals.votes > 0
    on_median = moments.centre.map(jnp.zeros_like)._replace(high=median)
    return moments._replace(
        centre=jax.tree.map(lambda new, old: jnp.where(moves, new, old), on_median, moments.centre),
        rest=jnp.where(moves, 0, moments.rest),
        mean_left=jnp.where(moves, drag(moments, median), 0),
        bulk_spread=jnp.where(moves, totals.distance / nonzero(totals.weight), moments.deviation),
    )
