"""A fixed-capacity store of curvature pairs, and the minimiser of the BFGS model that they give.

A pair is a move s and the change y of the gradient along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._linalg.elimination import solve_without_pivoting

# A pair is made conjugate to the last if f looks quadratic across both, and they are not parallel.
_MOST_ASYMMETRY = 0.1
_MOST_OVERLAP = 0.99


class Latest(NamedTuple):
    """The part of the store that a step changes. It is small enough to be masked."""

    move: ArrayTree
    change: ArrayTree
    slot: Array
    diagonal: ArrayTree  # the Hessian that the pairs correct


class Pairs(NamedTuple):
    """Pairs scaled so that ⟨s, y⟩ = 1. Empty slots hold zeros.

    Writing the latest pair twice changes nothing, so the rows are never masked or copied.
    """

    rows: ArrayTree  # every y, then every s, so that one product reads them all
    products: Array  # ⟨sᵢ, yⱼ⟩ where pair i is older than pair j, 1 on the diagonal, else 0
    latest: Latest


def empty(like: ArrayTree, capacity: int, curvature: Array) -> Pairs:
    rows = tree.zero_rows(like, 2 * capacity)
    zeros = tree.zeros_like(like)
    diagonal = jax.tree.map(lambda leaf: leaf.real + curvature, zeros)
    latest = Latest(zeros, zeros, slot=jnp.int32(0), diagonal=diagonal)
    return Pairs(rows, jnp.eye(capacity, dtype=curvature.dtype), latest)


def add(
    pairs: Pairs, move: ArrayTree, change: ArrayTree, product: Array, lipschitz: Array, where: Array
) -> Pairs:
    """Replaces the oldest pair, unless `product`, which is ⟨move, change⟩, is not positive."""
    last = pairs.latest
    capacity = len(pairs.products)
    diagonal, is_sound = _next_diagonal(last.diagonal, move, change, product, lipschitz)
    slot = jnp.where(last.slot + 1 < capacity, last.slot + 1, 0)
    new = Latest(*_conjugated(last, move, change, product), slot, diagonal)
    latest = tree.select(where & is_sound, new, last)

    rows = tree.set_row(pairs.rows, latest.slot, latest.change)
    rows = tree.set_row(rows, capacity + latest.slot, latest.move)
    is_new = jnp.arange(capacity, dtype=jnp.int32) == latest.slot
    column = tree.row_inners(rows, latest.change)[capacity:]
    products = jnp.where(is_new[None], column[:, None], pairs.products)
    products = jnp.where(is_new[:, None], is_new[None].astype(products.dtype), products)
    return Pairs(rows, products, latest)


def newton_move(pairs: Pairs, gradient: ArrayTree, free: ArrayTree, forced: ArrayTree) -> ArrayTree:
    """The move that minimises the model, among those that equal `forced` where they are not `free`.

    The model's Hessian is in the compact form of Byrd, Nocedal and Schnabel. Restricting that, and
    not the pairs, keeps every pair true when the free coordinates change.
    """
    size = len(pairs.products)
    diagonal = pairs.latest.diagonal
    # Minus the move of the diagonal model alone.
    plain = tree.where(free, _divided(gradient, diagonal), tree.scale(-1, forced))

    # With D the diagonal, F the free coordinates and P the others, one product gives the blocks
    # YᵀF D⁻¹Y, SᵀPY and SᵀP DS of the system, and both halves of its right-hand side.
    def left_factor(rows: Array, d: Array, is_free: Array, plain: Array) -> Array:
        blocks = [
            _each_times(jnp.where(is_free, 1 / d, 0), rows[:size]),
            _each_times((~is_free).astype(d.dtype), rows[size:]),
            _each_times(jnp.where(is_free, 0, d), rows[size:]),
            plain[None],
            tree.times(d, plain)[None],
        ]
        return jnp.concatenate(blocks)

    left = jax.tree.map(left_factor, pairs.rows, diagonal, free, plain)
    on_changes, on_moves = jnp.split(tree.cross_inners(left, pairs.rows), 2, axis=1)
    of_changes = jnp.eye(size, dtype=on_changes.dtype) + on_changes[:size]
    mixed = on_changes[size : 2 * size] - pairs.products
    of_moves = on_moves[2 * size : 3 * size]
    system = jnp.block([[-of_changes, mixed.T], [mixed, of_moves]])
    weights = solve_without_pivoting(system, jnp.concatenate([on_changes[-2], on_moves[-1]]))

    is_change = jnp.arange(2 * size) < size
    from_changes = tree.combine(jnp.where(is_change, weights, 0), pairs.rows)
    from_moves = tree.combine(jnp.where(is_change, 0, weights), pairs.rows)
    correction = tree.add(_divided(from_changes, diagonal), from_moves)
    return tree.scale(-1, tree.add(plain, tree.masked(free, correction)))


def _conjugated(
    last: Latest, move: ArrayTree, change: ArrayTree, product: Array
) -> tuple[ArrayTree, ArrayTree]:
    """The pair at ⟨s, y⟩ = 1, made conjugate to the last one by a step of Gram-Schmidt.

    On a quadratic this gives unit steps the rate of conjugate gradients, with no exact line search.
    """
    unit = jax.lax.rsqrt(product)
    ahead = unit * tree.inner(move, last.change)
    behind = unit * tree.inner(change, last.move)
    overlap = ahead * behind
    is_symmetric = jnp.abs(ahead - behind) < _MOST_ASYMMETRY
    is_quadratic = is_symmetric & (overlap > 0) & (overlap < _MOST_OVERLAP)
    ahead, behind, overlap = (jnp.where(is_quadratic, term, 0) for term in (ahead, behind, overlap))
    move = tree.add_scaled(tree.scale(unit, move), -ahead, last.move)
    change = tree.add_scaled(tree.scale(unit, change), -behind, last.change)
    return tree.scale(jax.lax.rsqrt(1 - overlap), (move, change))


def _next_diagonal(
    diagonal: ArrayTree, move: ArrayTree, change: ArrayTree, product: Array, lipschitz: Array
) -> tuple[ArrayTree, Array]:
    """The diagonal of a BFGS update, and whether the pair allows one.

    It is rescaled as by Gilbert and Lemaréchal. This is what learns the scale of each variable.
    """

    def dual_share(d: Array, s: Array, y: Array) -> Array:
        return jnp.where(s != 0, (y * tree.times(1 / d, jnp.conj(y))).real, 0)

    shares = jax.tree.map(lambda d, s: (s * tree.times(d, jnp.conj(s))).real, diagonal, move)
    length = tree.sum(shares)
    factor = tree.sum(jax.tree.map(dual_share, diagonal, move, change)) / product
    # The entry of a variable that never moves would drift out of range.
    limits = jnp.finfo(lipschitz.dtype)
    least = jnp.maximum(lipschitz * limits.eps**2, limits.tiny / limits.eps)
    most = lipschitz / limits.eps

    def update(d: Array, share: Array, y: Array) -> Array:
        gained = (y * tree.times(1 / product, jnp.conj(y))).real
        return jnp.clip(factor * d * jnp.maximum(1 - share / length, 0) + gained, least, most)

    is_sound = (product > 0) & (length > 0) & jnp.isfinite(length / product + factor + 1 / product)
    return jax.tree.map(update, diagonal, shares, change), is_sound


def _divided(x: ArrayTree, diagonal: ArrayTree) -> ArrayTree:
    return jax.tree.map(lambda leaf, d: tree.times(1 / d, leaf), x, diagonal)


def _each_times(weights: Array, rows: Array) -> Array:
    """Each row times a real weight for each coordinate."""
    return tree.times(weights[None], rows)
