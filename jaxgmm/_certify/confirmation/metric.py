"""Steps through the prox in a diagonal metric, in which each variable has its own curvature."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.problem import epsilon
from jaxgmm.methods._lbfgs.face import exact_subgradient

_ERROR_ROUNDINGS = 2


class ProxPoint(NamedTuple):
    """An output of the prox."""

    x: ArrayTree
    subgradient: ArrayTree  # of Ψ there
    error: ArrayTree  # how far rounding may have moved each entry of that


class Steepest(NamedTuple):
    """What a prox-gradient step in the metric shows of a point."""

    gradient: ArrayTree  # of F. An entry that rounding can explain is 0
    subgradient: ArrayTree  # of Ψ, at the point
    hidden: Array  # the squared dual norm of what rounding can explain


def metric_prox(
    penalty: Composite, diagonal: ArrayTree, x: ArrayTree, push: ArrayTree
) -> ProxPoint:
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

    pooled = penalty.map(shared, diagonal)
    v = tree.add(x, jax.tree.map(jnp.divide, push, pooled))
    end = penalty.map(prox, v, diagonal)
    subgradient = jax.tree.map(lambda curvature, a, b: curvature * (a - b), pooled, v, end)
    subgradient = penalty.map(exact_subgradient, end, subgradient)
    errors = penalty.map(_subgradient_error, v, end, subgradient, diagonal)
    return ProxPoint(end, subgradient, jax.tree.map(jnp.real, errors))


def steepest(
    penalty: Composite, diagonal: ArrayTree, x: ArrayTree, gradient: ArrayTree
) -> Steepest:
    """The gradient of F at a feasible x, given that of f."""
    end, subgradient, error = metric_prox(penalty, diagonal, x, tree.scale(-1, gradient))
    total = tree.add(gradient, subgradient)
    is_clear = jax.tree.map(lambda entry, bound: jnp.abs(entry) > bound, total, error)
    # The step may have reached a kink that x itself is far from.
    midpoint = tree.scale(1 / 2, tree.add(x, end))
    on_the_way = penalty.map(exact_subgradient, midpoint, subgradient)
    return Steepest(
        gradient=tree.masked(is_clear, total),
        subgradient=penalty.map(exact_subgradient, x, on_the_way),
        hidden=tree.inner(error, divided(error, diagonal)),
    )


def hides_its_kinks(penalty: Composite) -> bool:
    """Whether a norm couples variables at kinks that only its prox knows, as the nuclear does."""
    traits = [part._traits for part in penalty.parts if part is not None and part._faces is None]
    return any(not (one.indicator or one.calls_user or one.separable) for one in traits)


def divided(x: ArrayTree, diagonal: ArrayTree) -> ArrayTree:
    return jax.tree.map(lambda leaf, entry: tree.times(1 / entry, leaf), x, diagonal)


def weighted(x: ArrayTree, diagonal: ArrayTree) -> ArrayTree:
    return jax.tree.map(tree.times, diagonal, x)


def _subgradient_error(part: Any, v: Any, end: Any, subgradient: Any, diagonal: Any) -> Any:
    """The rounding error of a subgradient, which is large if it is read off a short prox step."""
    sizes = jax.tree.map(jnp.abs, subgradient)
    if part is not None and part._faces is None:
        curvature = _pooled(part, diagonal)
        of_prox = jax.tree.map(lambda leaf: curvature * jnp.abs(leaf), v)
        if part._traits.indicator:
            # A set that does not act leaves no rounding error.
            of_prox = tree.masked(jax.tree.map(jnp.not_equal, v, end), of_prox)
        elif part._traits.calls_user and not part._traits.separable:
            of_prox = _after_a_long_step(part, end, subgradient, diagonal, of_prox)
        sizes = tree.add(sizes, of_prox)
    return jax.tree.map(
        lambda size, leaf: (_ERROR_ROUNDINGS * epsilon(size) * size).astype(leaf.dtype), sizes, v
    )


def _after_a_long_step(part: Any, end: Any, subgradient: Any, diagonal: Any, sizes: Any) -> Any:
    """A user's prox may be a projection. A true subgradient leads back to `end` at any step."""
    longest = tree.largest(jax.tree.map(lambda entry: 1 / entry.real, diagonal))
    # A variable that this error has masked may be far flatter than it was measured to be.
    step = longest / epsilon(longest) ** 0.5
    v = tree.add_scaled(end, step, subgradient)

    def of_leaf(v: Array, back: Array, end: Array, size: Array) -> Array:
        is_back = jnp.abs(back - end) <= _ERROR_ROUNDINGS * epsilon(size) * jnp.abs(v)
        return jnp.where(is_back, jnp.minimum(jnp.abs(v) / step, size), size)

    return jax.tree.map(of_leaf, v, part._prox(v, step), end, sizes)


def _pooled(part: Any, curvature: Any) -> Array:
    """Coordinates that the prox cannot step apart all get the largest curvature among them."""
    if not isinstance(curvature, Array):
        return tree.largest(curvature)
    return curvature.real if part is None else part._pool(curvature.real)
