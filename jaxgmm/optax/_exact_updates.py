"""Updates that reach a point, although `optax.apply_updates` rounds their sum."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxgmm._core.node import ArrayTree
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.penalty import onto_domain
from jaxgmm._solver import inputs
from jaxgmm.prox import Penalty


def updates_to(target: ArrayTree, params: ArrayTree, penalty: Composite) -> ArrayTree:
    """target − params, such that the sum reaches zeros exactly and never rounds past a bound."""
    updates = jax.tree.map(lambda new, old: (new - old).astype(old.dtype), target, params)
    reached = inputs.working(optax.tree.add(params, updates))
    return jax.tree.map(_kept_feasible, updates, reached, penalty.map(_projected, reached), target)


def counts_only(part: Penalty) -> bool:
    """Whether a penalty is nothing but a bound on counts of nonzeros."""
    return part._traits.cardinality and part._traits.indicator


def _projected(part: Penalty | None, x: Any) -> Any:
    # A count of nonzeros needs nothing but exact zeros.
    if part is None or counts_only(part) or part._traits.without_bounds:
        return x
    return onto_domain(part._prox, x)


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
