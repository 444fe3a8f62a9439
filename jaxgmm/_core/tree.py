"""Pytrees as vectors, and stacks of them as matrices with the memory axis first.

What `optax.tree` has is taken from it. The rest differs from its namesakes there: reductions are
mergeable, real factors suit complex leaves under strict promotion, and `select` spares buffers.
"""

import functools
import operator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.reductions import mergeable_max, mergeable_sum

T = TypeVar("T")

add = optax.tree.add
sub = optax.tree.sub
zeros_like = optax.tree.zeros_like


def total(parts: Any) -> Array:
    """The leaves added to each other."""
    return functools.reduce(operator.add, jax.tree.leaves(parts))


def sum(terms: ArrayTree) -> Array:
    """The sum of all entries. It may lose tens of roundings, so values of f take `jnp.sum`."""
    return total(jax.tree.map(mergeable_sum, terms))


def largest(x: ArrayTree) -> Array:
    """The largest modulus of an entry."""
    peaks = [mergeable_max(jnp.abs(leaf)) for leaf in jax.tree.leaves(x)]
    return functools.reduce(jnp.maximum, peaks)


def any(mask: ArrayTree) -> Array:
    return functools.reduce(operator.or_, map(mergeable_max, jax.tree.leaves(mask)))


def is_finite(x: Any) -> Array:
    return ~any(jax.tree.map(lambda leaf: ~jnp.isfinite(leaf), x))


def inner(a: ArrayTree, b: ArrayTree) -> Array:
    """The real inner product."""
    return sum(jax.tree.map(_real_product, a, b))


def quadratic_form(x: ArrayTree, curvature: ArrayLike) -> Array:
    """curvature·‖x‖². It has the units of F, so it stays in range where ‖x‖² would not."""
    scaled = scale(jnp.sqrt(curvature), x)
    return inner(scaled, scaled)


def overlap(a: ArrayTree, b: ArrayTree) -> Array:
    """Σ|a||b|, which sets the rounding error of ⟨a, b⟩."""
    return sum(jax.tree.map(lambda p, q: jnp.abs(p) * jnp.abs(q), a, b))


def norm(x: ArrayTree) -> Array:
    """‖x‖ without underflow or overflow, in one sweep.

    As in Blue's algorithm, the squares are summed at three scales, and one in range is taken.
    """
    plain = inner(x, x)
    limits = jnp.finfo(plain.dtype)
    factor = 2.0 ** (limits.maxexp * 3 // 4)

    def scaled_square(factor: float) -> Array:
        # The cap keeps XLA from multiplying the two factors first, which would overflow.
        moduli = jax.tree.map(lambda leaf: jnp.minimum(factor * jnp.abs(leaf), limits.max), x)
        return inner(moduli, moduli)

    is_small = plain < limits.tiny / limits.eps**2
    square = jnp.where(is_small, scaled_square(factor), scaled_square(1 / factor))
    is_in_range = ~is_small & (plain < limits.max)
    unit = jnp.where(is_in_range, 1, jnp.where(is_small, 1 / factor, factor)).astype(plain.dtype)
    return unit * jnp.sqrt(jnp.where(is_in_range, plain, square))


def scale(factor: ArrayLike, x: T) -> T:
    return jax.tree.map(lambda leaf: times(factor, leaf), x)


def add_scaled(a: T, factor: ArrayLike, b: T) -> T:
    return jax.tree.map(lambda p, q: p + times(factor, q), a, b)


def times(real: Any, leaf: Array) -> Array:
    """A real number or array times a leaf that may be complex."""
    return (jnp.asarray(real, leaf.dtype) if jnp.iscomplexobj(leaf) else real) * leaf


def select(condition: ArrayLike, a: T, b: T) -> T:
    """`a` if `condition` else `b`. A leaf that both share is not touched, so buffers pass free."""
    return jax.tree.map(lambda p, q: p if p is q else jnp.where(condition, p, q), a, b)


def where(mask: ArrayTree, a: T, b: T) -> T:
    """`a` on the coordinates where the mask is true, and `b` on the others."""
    return jax.tree.map(jnp.where, mask, a, b)


def masked(mask: ArrayTree, x: T) -> T:
    """x, or each of its rows, with zeros where the mask is false."""
    return jax.tree.map(
        lambda keep, leaf: jnp.where(jnp.broadcast_to(keep, leaf.shape), leaf, 0), mask, x
    )


def zero_rows(x: T, count: int) -> T:
    return jax.tree.map(
        lambda leaf: jnp.broadcast_to(jnp.zeros_like(leaf), (count, *leaf.shape)), x
    )


def get_row(rows: T, slot: Array) -> T:
    def read(stack: Array) -> Array:
        return jax.lax.dynamic_index_in_dim(
            stack, slot, keepdims=False, allow_negative_indices=False
        )

    return jax.tree.map(read, rows)


def set_row(rows: T, slot: Array, row: T) -> T:
    def write(stack: Array, leaf: Array) -> Array:
        return jax.lax.dynamic_update_index_in_dim(
            stack, leaf, slot, 0, allow_negative_indices=False
        )

    return jax.tree.map(write, rows, row)


def row_inners(rows: ArrayTree, x: ArrayTree) -> Array:
    """⟨row, x⟩ for every row."""

    def product(stack: Array, leaf: Array) -> Array:
        return jnp.tensordot(stack, jnp.conj(leaf), leaf.ndim).real

    return total(jax.tree.map(product, rows, x))


def cross_inners(rows: ArrayTree, others: ArrayTree) -> Array:
    """⟨row, other⟩ for every pair."""

    def product(a: Array, b: Array) -> Array:
        axes = list(range(1, a.ndim))
        return jnp.tensordot(a, jnp.conj(b), (axes, axes)).real

    return total(jax.tree.map(product, rows, others))


def combine(weights: Array, rows: T) -> T:
    """Σ weight·row, contracted without a transpose."""
    return jax.tree.map(lambda stack: jnp.tensordot(weights.astype(stack.dtype), stack, 1), rows)


def _real_product(a: Array, b: Array) -> Array:
    return (jnp.conj(a) * b).real if jnp.iscomplexobj(a) or jnp.iscomplexobj(b) else a * b
