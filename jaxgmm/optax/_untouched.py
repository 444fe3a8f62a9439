"""Coordinates whose gradient is exactly 0, such as the rows of an embedding that a batch misses.

An adaptive optimiser takes their silence for flatness, and lengthens their step up to rate/ε. Alone
that does no harm, since the step multiplies 0. But a penalty pulls all the time, and would erase
them. So a coordinate keeps its scale, such as Adam's v, between the batches that touch it, as in
lazy Adam. Until the first of them it borrows a scale from the others.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array


class Scale(NamedTuple):
    """A leaf of the optimiser's state that gathers the sizes of gradients."""

    first: Array  # as `init` leaves it
    before: Array  # this update
    after: Array


def kept(scale: Scale, is_silent: Array) -> Scale:
    """The scale, unchanged wherever this update had no gradient."""
    return scale._replace(after=jnp.where(is_silent, scale.before, scale.after))


def borrowing(scales: list[Scale], count: Array) -> list[Scale]:
    """The scales, with a stand-in for each coordinate that has had no gradient yet.

    It is the largest scale in the leaf over the count of updates, as if one of all the batches had
    brought a large gradient. So the step grows, and a weight that is never used still goes to 0.
    """
    gathered = [jnp.max((s.after - s.first).real, initial=0).astype(float) for s in scales]
    of_any_leaf = functools.reduce(jnp.maximum, gathered)
    # With no gradient anywhere, the penalty alone must make the first move.
    of_any_leaf = jnp.where(of_any_leaf > 0, of_any_leaf, 1)

    def lent(scale: Scale, own: Array) -> Scale:
        share = jnp.where(own > 0, own, of_any_leaf) / count.astype(own.dtype)
        stand_in = scale.first + share.astype(scale.first.dtype)
        is_new = scale.after == scale.first
        return scale._replace(
            before=jnp.where(is_new, stand_in, scale.before),
            after=jnp.where(is_new, stand_in, scale.after),
        )

    return list(map(lent, scales, gathered))
