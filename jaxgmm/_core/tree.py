"""Pytrees as vectors, and stacks of them as matrices with the memory axis first."""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

T = TypeVar("T")


def total(parts: Any) -> Array:
    return functools.reduce(operator.add, jax.tree.leaves(parts))


def inner(a: ArrayTree, b: ArrayTree) -> Array:
    """The real inner product."""
    return jnp.real(optax.tree.vdot(a, b))


def quadratic_form(x: ArrayTree, curvature: ArrayLike) -> Array:
    """curvature·‖x‖². It has the units of F, so it stays in range where ‖x‖² would not."""
    scaled = scale(jnp.sqrt(curvature), x)
    return inner(scaled, scaled)


def overlap(a: ArrayTree, b: ArrayTree) -> Array:
    """Σ|a||b|, which sets the rounding error of ⟨a, b⟩."""
    return total(jax.tree.map(lambda p, q: jnp.sum(jnp.abs(p) * jnp.abs(q)), a, b))


def largest(x: ArrayTree) -> Array:
    return functools.reduce(
        jnp.maximum, [jnp.max(jnp.abs(leaf), initial=0) for leaf in jax.tree.leaves(x)]
    )


def norm(x: ArrayTree) -> Array:
    """‖x‖ without underflow, at the price of a second pass."""
    peak = largest(x)
    unit = jax.tree.map(lambda leaf: leaf / jnp.where(peak > 0, peak, 1), x)
    return peak * jnp.sqrt(inner(unit, unit))


def is_finite(tree: Any) -> Array:
    return functools.reduce(
        operator.and_, [jnp.all(jnp.isfinite(leaf)) for leaf in jax.tree.leaves(tree)]
    )


def add(a: T, b: T) -> T:
    return jax.tree.map(operator.add, a, b)


def sub(a: T, b: T) -> T:
    return jax.tree.map(operator.sub, a, b)


def scale(factor: ArrayLike, x: T) -> T:
    return jax.tree.map(lambda leaf: factor * leaf, x)


def add_scaled(a: T, factor: ArrayLike, b: T) -> T:
    return jax.tree.map(lambda p, q: p + factor * q, a, b)


def zeros_like(x: T) -> T:
    return jax.tree.map(jnp.zeros_like, x)


def select(condition: ArrayLike, a: T, b: T) -> T:
    """`a` if `condition` else `b`. A leaf that both share is not touched, so large buffers pass free."""
    return jax.tree.map(lambda p, q: p if p is q else jnp.where(condition, p, q), a, b)


def zero_rows(x: T, count: int) -> T:
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(jnp.zeros_like(leaf), (count, *leaf.shape)), x
    )


def set_row(rows: T, slot: Array, row: T) -> T:
    return jax.tree.map(
        lambda stack, leaf: jax.lax.dynamic_update_index_in_dim(stack, leaf, slot, 0), rows, row
    )


def row_inners(rows: ArrayTree, x: ArrayTree) -> Array:
    """⟨row, x⟩ for every row."""
    return total(
        jax.tree.map(
            lambda stack, leaf: jnp.tensordot(stack, jnp.conj(leaf), leaf.ndim).real, rows, x
        )
    )


def cross_inners(rows: ArrayTree, others: ArrayTree) -> Array:
    """⟨row, other⟩ for every pair."""

    def product(a: Array, b: Array) -> Array:
        axes = list(range(1, a.ndim))
        return jnp.tensordot(a, jnp.conj(b), (axes, axes)).real

    return total(jax.tree.map(product, rows, others))


def masked(mask: ArrayTree, x: T) -> T:
    """x, or each of its rows, with zeros where the mask is false."""
    return jax.tree.map(
        lambda keep, leaf: jnp.where(jnp.broadcast_to(keep, leaf.shape), leaf, 0), mask, x
    )


def combine(weights: Array, rows: T) -> T:
    """Σ weight·row, contracted without a transpose."""
    return jax.tree.map(lambda stack: jnp.tensordot(weights.astype(stack.dtype), stack, 1), rows)
