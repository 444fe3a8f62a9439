"""Updates that reach a point, although `optax.apply_updates` rounds their sum."""

from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._solve import inputs


def required(params: Any, name: str) -> ArrayTree:
    if params is None:
        raise ValueError(
            f"jaxgmm.optax.{name} needs the parameters: call update(grads, state, params, ...)"
        )
    return inputs.inexact(jax.tree.map(jnp.asarray, params))


def updates_to(target: ArrayTree, params: ArrayTree, penalty: Composite) -> ArrayTree:
    """target − params. Zeros are reached exactly, and a sum that would round to outside a bound is kept inside."""
    updates = jax.tree.map(lambda new, old: (new - old).astype(old.dtype), target, params)
    landed = inputs.working(jax.tree.map(jnp.add, params, updates))

    def nudged(update: Array, reached: Array, inside: Array, wanted: Array) -> Array:
        if jnp.iscomplexobj(update):
            return update
        # The projection also moves a point by a sliver of a threshold, which is no reason to leave a zero.
        stray = (inside != reached) & (reached != wanted)
        further = jnp.nextafter(
            *jax.lax.stop_gradient(
                (update, jnp.where(wanted > reached, jnp.inf, -jnp.inf).astype(update.dtype))
            )
        )
        return update + jnp.where(stray, further - jax.lax.stop_gradient(update), 0)

    return jax.tree.map(nudged, updates, landed, penalty.project(landed), target)
