"""A fixed-capacity, masked store of curvature pairs, and the L-BFGS step that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm import _tree as tree

# The scale of the step is the longest that any of this many recent pairs suggests.
_RECENT = 3
# A pair is left out if more of its move than this lies in coordinates that are now pinned.
_MOST_PINNED = 0.1


class Pairs(NamedTuple):
    """Moves s and the turns y of the gradient along them, each pair scaled so that ⟨s, y⟩ = 1.

    As in the bundle, the slot at `cursor` is scratch, so that the buffers are never masked or copied.
    """

    moves: ArrayTree
    turns: ArrayTree
    filled: Array
    cursor: Array


def empty(like: ArrayTree, capacity: int) -> Pairs:
    rows = tree.zero_rows(like, capacity + 1)
    return Pairs(rows, rows, jnp.zeros(capacity + 1, bool), jnp.int32(0))


def add(pairs: Pairs, move: ArrayTree, turn: ArrayTree, where: Array) -> Pairs:
    """Stores a pair, unless it shows no positive curvature."""
    product = tree.inner(move, turn)
    usable = where & (product > 0) & jnp.isfinite(product)
    factor = jax.lax.rsqrt(jnp.where(usable, product, 1))
    move, turn = tree.select(usable, tree.scale(factor, (move, turn)), tree.zeros_like((move, turn)))
    slots = jnp.arange(pairs.filled.size)
    cursor = (pairs.cursor + usable) % slots.size
    filled = (pairs.filled | (slots == pairs.cursor)) & (slots != cursor)
    return Pairs(
        tree.set_row(pairs.moves, pairs.cursor, move), tree.set_row(pairs.turns, pairs.cursor, turn), filled, cursor
    )


def newton_step(pairs: Pairs, free: ArrayTree, gradient: ArrayTree, fallback: Array) -> ArrayTree:
    """The inverse Hessian on the free coordinates, times `gradient`; with no pair, `fallback` times it.

    This is the two-loop recursion with each loop written as one triangular system.
    """
    moves, turns = tree.masked(free, pairs.moves), pairs.turns
    gradient = tree.masked(free, gradient)
    products = tree.cross_inners(moves, turns)
    diagonal = jnp.diagonal(products)
    turn_squares = _row_squares(tree.masked(free, turns))
    usable = pairs.filled & (diagonal > 1e-3) & (_row_squares(moves) >= (1 - _MOST_PINNED) * _row_squares(pairs.moves))

    age = (pairs.cursor - jnp.arange(usable.size)) % usable.size
    newer = usable[:, None] & usable & (age < age[:, None])
    recent = usable & (jnp.sum(newer, axis=1) < _RECENT)
    scale = jnp.where(jnp.any(usable), jnp.max(jnp.where(recent, diagonal / turn_squares, 0)), fallback)

    inverse_diagonal = jnp.where(usable, 1 / diagonal, 0)
    inverse = _invert_unit_triangle(jnp.where(newer, products * inverse_diagonal[:, None], 0)) * inverse_diagonal
    first = inverse @ tree.row_inners(moves, gradient)
    middle = tree.scale(scale, tree.masked(free, tree.sub(gradient, tree.combine(first, turns))))
    second = (diagonal * first - tree.row_inners(turns, middle)) @ inverse
    return tree.add(middle, tree.combine(second, moves))


def _row_squares(rows: ArrayTree) -> Array:
    return tree.total(
        jax.tree.map(lambda leaf: jnp.sum((leaf * jnp.conj(leaf)).real, tuple(range(1, leaf.ndim))), rows)
    )


def _invert_unit_triangle(strict: Array) -> Array:
    """(I + N)⁻¹ = (I − N)(I + N²)(I + N⁴)… for a nilpotent N, which need not be sorted into a triangle."""
    power = -strict
    inverse = jnp.eye(len(strict), dtype=strict.dtype) + power
    for _ in range(1, max(len(strict) - 2, 1).bit_length()):
        power = power @ power
        inverse += inverse @ power
    return inverse
