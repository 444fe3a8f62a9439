"""A fixed-capacity store of curvature pairs, and the minimiser of the BFGS model that they give.

A pair is a move s and the change y of the gradient along it.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import least_in_range
from jaxgmm._jax.platform import by_platform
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

    moves: ArrayTree
    changes: ArrayTree
    products: Array  # ⟨sᵢ, yⱼ⟩ where pair i is older than pair j, 1 on the diagonal, else 0
    latest: Latest


def empty(like: ArrayTree, capacity: int, curvature: Array) -> Pairs:
    rows = tree.zero_rows(like, capacity)
    zeros = tree.zeros_like(like)
    diagonal = jax.tree.map(lambda leaf: leaf.real + curvature, zeros)
    latest = Latest(zeros, zeros, slot=jnp.int32(0), diagonal=diagonal)
    return Pairs(rows, rows, jnp.eye(capacity, dtype=curvature.dtype), latest)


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

    moves = tree.set_row(pairs.moves, latest.slot, latest.move)
    changes = tree.set_row(pairs.changes, latest.slot, latest.change)
    is_new = jnp.arange(capacity, dtype=jnp.int32) == latest.slot
    column = tree.row_inners(moves, latest.change)
    products = jnp.where(is_new[None], column[:, None], pairs.products)
    products = jnp.where(is_new[:, None], is_new[None].astype(products.dtype), products)
    return Pairs(moves, changes, products, latest)


def newton_move(pairs: Pairs, gradient: ArrayTree, free: ArrayTree, forced: ArrayTree) -> ArrayTree:
    """The move that minimises the model, among those that equal `forced` where they are not `free`.

    The model's Hessian is in the compact form of Byrd, Nocedal and Schnabel. Restricting that, and
    not the pairs, keeps every pair true when the free coordinates change.
    """
    moves, changes, products, latest = pairs
    size = len(products)
    fixed = jax.tree.map(jnp.logical_not, free)
    inverse = jax.tree.map(jnp.reciprocal, latest.diagonal)
    # Minus the move of the diagonal model alone.
    plain = tree.where(free, _weighted(inverse, gradient), tree.scale(-1, forced))

    against_changes = [
        _weighted(tree.masked(free, inverse), changes),
        tree.masked(fixed, moves),
        plain,
    ]
    against_moves = [
        _weighted(tree.masked(fixed, latest.diagonal), moves),
        _weighted(latest.diagonal, plain),
    ]
    (of_changes, mixed, on_changes), (of_moves, on_moves) = by_platform(
        _inners, against_changes, changes, against_moves, moves
    )
    of_changes += jnp.eye(size, dtype=products.dtype)
    mixed -= products
    system = jnp.block([[-of_changes, mixed.T], [mixed, of_moves]])
    weights = solve_without_pivoting(system, jnp.concatenate([on_changes, on_moves]))

    from_changes = _weighted(inverse, tree.combine(weights[:size], changes))
    correction = tree.add(from_changes, tree.combine(weights[size:], moves))
    return tree.scale(-1, tree.add(plain, tree.masked(free, correction)))


def _inners(
    at_once: bool,
    against_changes: list[ArrayTree],
    changes: ArrayTree,
    against_moves: list[ArrayTree],
    moves: ArrayTree,
) -> tuple[list[Array], list[Array]]:
    """The inner products of each list's stacks, and of its last entry, a vector, with its rows.

    One product of everything with everything is twice the arithmetic, in half the launches.
    On a CPU it takes a quarter longer and 17 vectors more at a million variables.
    """
    if not at_once:

        def one_by_one(factors: list[ArrayTree], rows: ArrayTree) -> list[Array]:
            *stacks, vector = factors
            blocks = [tree.cross_inners(stack, rows) for stack in stacks]
            return [*blocks, tree.row_inners(rows, vector)]

        return one_by_one(against_changes, changes), one_by_one(against_moves, moves)

    def stacked(first: Array, second: Array, vector: Array, third: Array, last: Array) -> Array:
        return jnp.concatenate([first, second, third, vector[None], last[None]])

    left = jax.tree.map(stacked, *against_changes, *against_moves)
    right = jax.tree.map(lambda *stacks: jnp.concatenate(stacks), changes, moves)
    with_changes, with_moves = jnp.split(tree.cross_inners(left, right), 2, axis=1)
    first, second, _ = jnp.split(with_changes[:-2], 3)
    _, _, third = jnp.split(with_moves[:-2], 3)
    return [first, second, with_changes[-2]], [third, with_moves[-1]]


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
    least = jnp.maximum(lipschitz * limits.eps**2, least_in_range(lipschitz))
    most = lipschitz / limits.eps

    def update(d: Array, share: Array, y: Array) -> Array:
        gained = (y * tree.times(1 / product, jnp.conj(y))).real
        return jnp.clip(factor * d * jnp.maximum(1 - share / length, 0) + gained, least, most)

    is_sound = (product > 0) & (length > 0) & jnp.isfinite(length / product + factor + 1 / product)
    return jax.tree.map(update, diagonal, shares, change), is_sound


def _weighted(weights: ArrayTree, x: ArrayTree) -> ArrayTree:
    """x, or each of its rows, times a real weight for each coordinate."""

    def times(weight: Array, leaf: Array) -> Array:
        return tree.times(jnp.broadcast_to(weight, leaf.shape), leaf)

    return jax.tree.map(times, weights, x)
