"""Updates that reach a point, although `optax.apply_updates` rounds their sum."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._solve import inputs


def required(params: Any, name: str) -> ArrayTree:
    """The parameters as floating-point arrays. optax lets a caller leave them out."""
    if params is None:
        raise ValueError(
            f"jaxgmm.optax.{name} needs the parameters: call update(grads, state, params, ...)"
        )
    return inputs.inexact(jax.tree.map(jnp.asarray, params))


def updates_to(target: ArrayTree, params: ArrayTree, penalty: Composite) -> ArrayTree:
    """target − params, such that the sum reaches zeros exactly and never rounds past a bound."""
    updates = jax.tree.map(lambda new, old: (new - old).astype(old.dtype), target, params)
    reached = inputs.working(optax.tree.add(params, updates))
    return jax.tree.map(_kept_feasible, updates, reached, penalty.project(reached), target)


def _kept_feasible(update: Array, reached: Array, projected: Array, target: Array) -> Array:
    """The update, one float nearer to the target wherever it would reach an infeasible point."""
    if jnp.iscomplexobj(update):
        return update
    # The projection also moves a point by a sliver of a threshold. That must not undo a zero.
    infeasible = (projected != reached) & (reached != target)
    towards = jnp.where(target > reached, jnp.inf, -jnp.inf).astype(update.dtype)
    fixed = jax.lax.stop_gradient(update)
    correction = jnp.nextafter(fixed, towards) - fixed
    return update + jnp.where(infeasible, correction, 0)
