"""A fixed-capacity store of curvature pairs, and the minimiser of the BFGS model that they give."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree

# A pair is made conjugate to the last one if f looks quadratic across both, and the two are not parallel.
_MOST_ASYMMETRY = 0.1
_MOST_OVERLAP = 0.99


class Latest(NamedTuple):
    """The part of the store that a step changes. It is small enough to be masked."""

    move: ArrayTree
    turn: ArrayTree
    slot: Array
    diagonal: ArrayTree  # the Hessian that the pairs correct


class Pairs(NamedTuple):
    """Moves s and the turns y of the gradient along them, each pair scaled so that ⟨s, y⟩ = 1.

    Empty slots hold zeros. Writing the latest pair twice changes nothing, so the rows are never masked or copied.
    """

    moves: ArrayTree
    turns: ArrayTree
    products: Array  # ⟨sᵢ, yⱼ⟩ where pair i is older than pair j, 1 on the diagonal, else 0
    latest: Latest


def empty(like: ArrayTree, capacity: int, curvature: Array) -> Pairs:
    rows, zeros = tree.zero_rows(like, capacity), tree.zeros_like(like)
    diagonal = jax.tree.map(lambda leaf: leaf.real + curvature, zeros)
    return Pairs(
        rows,
        rows,
        jnp.eye(capacity, dtype=curvature.dtype),
        Latest(zeros, zeros, jnp.int32(0), diagonal),
    )


def learn(
    pairs: Pairs, move: ArrayTree, turn: ArrayTree, bend: Array, lipschitz: Array, where: Array
) -> Latest:
    """The next pair, given bend = ⟨move, turn⟩. One without positive curvature is passed over."""
    last = pairs.latest
    move, turn = tree.scale(jax.lax.rsqrt(bend), (move, turn))
    diagonal, sound = _next_diagonal(last.diagonal, move, turn, lipschitz)

    # On a quadratic this gives unit steps the rate of conjugate gradients, which needs exact line searches.
    ahead, behind = tree.inner(move, last.turn), tree.inner(turn, last.move)
    overlap = ahead * behind
    quadratic = (
        (jnp.abs(ahead - behind) < _MOST_ASYMMETRY) & (overlap > 0) & (overlap < _MOST_OVERLAP)
    )
    ahead, behind, overlap = (
        jnp.where(quadratic, number, 0) for number in (ahead, behind, overlap)
    )
    pair = tree.add_scaled(move, -ahead, last.move), tree.add_scaled(turn, -behind, last.turn)
    new = Latest(
        *tree.scale(jax.lax.rsqrt(1 - overlap), pair),
        (last.slot + 1) % len(pairs.products),
        diagonal,
    )
    return tree.select(where & sound, new, last)


def store(pairs: Pairs, latest: Latest) -> Pairs:
    moves = tree.set_row(pairs.moves, latest.slot, latest.move)
    turns = tree.set_row(pairs.turns, latest.slot, latest.turn)
    new = jnp.arange(len(pairs.products)) == latest.slot
    products = jnp.where(new[None], tree.row_inners(moves, latest.turn)[:, None], pairs.products)
    return Pairs(moves, turns, jnp.where(new[:, None], new[None], products), latest)


def newton_move(pairs: Pairs, gradient: ArrayTree, free: ArrayTree, forced: ArrayTree) -> ArrayTree:
    """The move that minimises the model, among those that equal `forced` wherever they are not `free`.

    The model's Hessian is in the compact form of Byrd, Nocedal and Schnabel. Restricting that, and not the
    pairs, keeps every pair true when the free coordinates change.
    """
    moves, turns, diagonal = pairs.moves, pairs.turns, pairs.latest.diagonal
    pinned = jax.tree.map(jnp.logical_not, free)
    inverse = jax.tree.map(jnp.reciprocal, diagonal)
    of_turns = tree.cross_inners(_weighted(tree.masked(free, inverse), turns), turns)
    of_moves = tree.cross_inners(_weighted(tree.masked(pinned, diagonal), moves), moves)
    mixed = tree.cross_inners(tree.masked(pinned, moves), turns) - pairs.products
    size = len(mixed)
    system = jnp.block([[-jnp.eye(size, dtype=mixed.dtype) - of_turns, mixed.T], [mixed, of_moves]])

    plain = jax.tree.map(jnp.where, free, _weighted(inverse, gradient), tree.scale(-1, forced))
    known = jnp.concatenate(
        [tree.row_inners(turns, plain), tree.row_inners(moves, _weighted(diagonal, plain))]
    )
    weights = _eliminate(system, known)
    correction = tree.add(
        _weighted(inverse, tree.combine(weights[:size], turns)), tree.combine(weights[size:], moves)
    )
    return tree.scale(-1, tree.add(plain, tree.masked(free, correction)))


def _next_diagonal(
    diagonal: ArrayTree, move: ArrayTree, turn: ArrayTree, lipschitz: Array
) -> tuple[ArrayTree, Array]:
    """The diagonal of a BFGS update, rescaled as by Gilbert and Lemaréchal, and whether the pair allows one.

    This is what learns the scale of each variable.
    """
    shares = jax.tree.map(lambda d, s: _square(jnp.sqrt(d) * s), diagonal, move)
    length = tree.total(jax.tree.map(jnp.sum, shares))
    factor = tree.total(
        jax.tree.map(
            lambda d, s, y: jnp.sum(jnp.where(s != 0, _square(y) / d, 0)), diagonal, move, turn
        )
    )
    limits = jnp.finfo(lipschitz.dtype)
    # The entry of a variable that never moves would drift out of range.
    least, most = (
        jnp.maximum(lipschitz * limits.eps**2, limits.tiny / limits.eps),
        lipschitz / limits.eps,
    )

    def update(d: Array, share: Array, y: Array) -> Array:
        return jnp.clip(factor * d * jnp.maximum(1 - share / length, 0) + _square(y), least, most)

    return jax.tree.map(update, diagonal, shares, turn), (length > 0) & jnp.isfinite(
        length + factor
    )


def _eliminate(system: Array, known: Array) -> Array:
    """Solves a quasi-definite system, which needs no pivoting. Under `vmap` this stays one kernel per column."""
    rows = jnp.arange(known.size)

    def clear(column: Array, table: Array) -> Array:
        pivot_row = table[column][None] / table[column, column]
        return jnp.where(
            (rows == column)[:, None], pivot_row, table - table[:, column, None] * pivot_row
        )

    return jax.lax.fori_loop(0, known.size, clear, jnp.column_stack([system, known]))[:, -1]


def _weighted(weights: ArrayTree, x: ArrayTree) -> ArrayTree:
    """x, or each of its rows, times a real weight for each coordinate."""
    return jax.tree.map(
        lambda w, leaf: jnp.broadcast_to(w, leaf.shape).astype(leaf.dtype) * leaf, weights, x
    )


def _square(leaf: Array) -> Array:
    return (leaf * jnp.conj(leaf)).real
