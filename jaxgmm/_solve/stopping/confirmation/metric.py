"""Steps through the prox in a diagonal metric, in which each variable has its own curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._problem import epsilon
from jaxgmm.methods._quasi_newton.face import exact_subgradient

_DOUBT_ROUNDINGS = 2


class Landing(NamedTuple):
    """An output of the prox."""

    x: ArrayTree
    subgradient: ArrayTree  # of Ψ there
    doubt: ArrayTree  # how far rounding may have moved each entry of that


class Steepest(NamedTuple):
    """What a prox-gradient step in the metric shows of a point."""

    gradient: ArrayTree  # of F. An entry that rounding can explain is 0
    subgradient: ArrayTree  # of Ψ
    hidden: Array  # the squared dual norm of what rounding can explain


def land(penalty: Composite, diagonal: ArrayTree, x: ArrayTree, push: ArrayTree) -> Landing:
    """The prox of x + push/diagonal. If `push` is a subgradient at x, that is x again."""
    # Cast like x, the diagonal can be cut into the same pieces.
    diagonal = jax.tree.map(lambda entry, leaf: entry.astype(leaf.dtype), diagonal, x)

    def shared(part: Any, piece: Any) -> Any:
        pooled = _pooled(part, piece)
        return jax.tree.map(
            lambda leaf: jnp.broadcast_to(pooled, leaf.shape).astype(leaf.dtype), piece
        )

    def prox(part: Any, piece: Any, curvature: Any) -> Any:
        return piece if part is None else part._prox(piece, 1 / _pooled(part, curvature))

    def doubt(part: Any, v: Any, end: Any, subgradient: Any, curvature: Any) -> Any:
        def of_leaf(v: Array, end: Array, subgradient: Array, curvature: Array) -> Array:
            size = jnp.abs(subgradient)
            if part is not None and part._faces is None:
                # The subgradient is read off the prox. A set that does not act leaves no doubt.
                acts = (v != end) | (not part._traits.indicator)
                size += jnp.where(acts, curvature.real * jnp.abs(v), 0)
            return (_DOUBT_ROUNDINGS * epsilon(size) * size).astype(v.dtype)

        return jax.tree.map(of_leaf, v, end, subgradient, curvature)

    pooled = penalty.map(shared, diagonal)
    v = tree.add(x, jax.tree.map(jnp.divide, push, pooled))
    end = penalty.map(prox, v, diagonal)
    subgradient = jax.tree.map(lambda curvature, a, b: curvature * (a - b), pooled, v, end)
    subgradient = penalty.map(exact_subgradient, end, subgradient)
    doubts = penalty.map(doubt, v, end, subgradient, pooled)
    return Landing(end, subgradient, jax.tree.map(jnp.real, doubts))


def steepest(
    penalty: Composite, diagonal: ArrayTree, x: ArrayTree, gradient: ArrayTree
) -> Steepest:
    """At a feasible x, where f has this gradient."""
    _, subgradient, doubt = land(penalty, diagonal, x, tree.scale(-1, gradient))
    total = tree.add(gradient, subgradient)
    is_clear = jax.tree.map(lambda entry, bound: jnp.abs(entry) > bound, total, doubt)
    return Steepest(
        gradient=tree.masked(is_clear, total),
        subgradient=subgradient,
        hidden=tree.inner(doubt, divided(doubt, diagonal)),
    )


def divided(x: ArrayTree, diagonal: ArrayTree) -> ArrayTree:
    return jax.tree.map(lambda leaf, entry: tree.times(1 / entry, leaf), x, diagonal)


def weighted(x: ArrayTree, diagonal: ArrayTree) -> ArrayTree:
    return jax.tree.map(tree.times, diagonal, x)


def _pooled(part: Any, curvature: Any) -> Array:
    """Coordinates that the prox cannot step apart all get the largest curvature among them."""
    if not isinstance(curvature, Array):
        return tree.largest(curvature)
    return curvature.real if part is None else part._pool(curvature.real)
