"""An elastic net's columns in use, with a square root of the inverse of their Gram matrix.

A column that enters borders the root, and one that leaves is reflected out of it by Householder's
method. The inverse itself would lose twice the digits, which on a coherent dictionary is all of
float32's.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.node import Node, static
from jaxgmm._objective.problem import epsilon
from jaxgmm.linear._proposers.active_set.buffers import Buffers, Root, entries, take

EMPTY = -1
# A column depends on the support if that explains all of its square but the larger of these.
_DEPENDENT_ROUNDINGS = 4
_LEAST_DEPENDENT_SHARE = 1e-13


class Net(Node):
    """Minimise ⟨w, Gw⟩/2 − ⟨correlations, w⟩ + Σ l1·|w| + l2·w²/2, over w ≥ 0 if `positive`."""

    correlations: Array
    l1: Array
    l2: Array | None
    size: Array  # of a correlation, roughly
    tol: Array
    most_steps: Array
    positive: bool = static()


class Gram(NamedTuple):
    """G, or an X with XᵀX = G from which a row of G is formed as its column enters."""

    matrix: Array | None = None
    design: Array | None = None
    width: Array | None = None  # if only so many of the columns count


class Support(NamedTuple):
    """The columns in use. Its vectors have an entry for each slot."""

    columns: Array  # EMPTY in an empty slot
    signs: Array  # 0 there, and for a column that has no kink at 0
    w: Array
    top: Array  # the slots from here on have never been used, and may hold another lane's rows
    root: Root
    rows: Array | None  # of G, one for each slot, if G is not stored

    @property
    def used(self) -> Array:
        return self.columns != EMPTY

    @property
    def slots(self) -> Array:
        return jnp.arange(len(self.columns), dtype=jnp.int32)


class Pivot(NamedTuple):
    """What the root R makes of a vector."""

    half: Array  # R times it
    solved: Array  # G⁻¹ times it
    square: Array  # ‖half‖²


def blank(buffers: Buffers, gram: Gram, capacity: int, like: Array) -> Support:
    zeros = jnp.zeros_like(like, shape=capacity)
    rows = None if gram.design is None else jnp.zeros_like(like, shape=(capacity, like.shape[-1]))
    root = buffers.blank_root(capacity, like)
    none = jnp.zeros_like(zeros, jnp.int32)
    return Support(columns=none + EMPTY, signs=zeros, w=zeros, top=none[0], root=root, rows=rows)


def emptied(support: Support) -> Support:
    return support._replace(
        columns=jnp.full_like(support.columns, EMPTY),
        signs=jnp.zeros_like(support.signs),
        w=jnp.zeros_like(support.w),
        top=jnp.zeros_like(support.top),
    )


def coefficients(buffers: Buffers, support: Support, like: Array) -> Array:
    return buffers.scatter(jnp.zeros_like(like), support.columns, support.w, support.top)


def errors_at(net: Net, support: Support, correlations: Array) -> Array:
    """The residuals of stationarity on the support, given the correlation of each slot."""
    errors = correlations - support.signs * take(net.l1, support.columns)
    if net.l2 is not None:
        errors -= take(net.l2, support.columns) * support.w
    return jnp.where(support.used, errors, 0)


def rows_of(gram: Gram, support: Support) -> tuple[Array, Array]:
    """A matrix that holds rows of G, and which of its rows each slot has."""
    return row_of(gram, support, support.slots, support.columns)


def row_of(gram: Gram, support: Support, slot: Array, column: Array) -> tuple[Array, Array]:
    if gram.matrix is not None:
        return gram.matrix, column
    assert support.rows is not None
    return support.rows, slot


def square_of(net: Net, gram: Gram, support: Support, slot: Array, column: Array) -> Array:
    """A column's product with itself, its ridge included."""
    square = entries(*row_of(gram, support, slot, column), column)
    return square if net.l2 is None else square + take(net.l2, column)


def with_row(
    buffers: Buffers, gram: Gram, support: Support, slot: Array, column: Array, is_due: Array
) -> Support:
    """Forms a column's row of G in an empty slot, unless G is stored."""
    design = gram.design
    if design is None:
        return support

    @buffers.phase
    def row() -> Array:
        factors = lax.dynamic_index_in_dim(design, column, 1, False, allow_negative_indices=False)
        count = jnp.where(is_due, jnp.int32(len(design)), 0)
        return buffers.combine(jnp.zeros_like(design[0]), design, factors, count, None)

    assert support.rows is not None
    return support._replace(rows=buffers.put(support.rows, slot, row()))


def pivot_of(buffers: Buffers, support: Support, used: Array, vector: Array) -> Pivot:
    half, solved = buffers.solve(support.root, vector, used, support.top)
    return Pivot(
        half=half, solved=solved, square=buffers.phase(buffers.squared_norm)(half, support.top)
    )


def schur_complement(square: Array, pivot: Pivot) -> tuple[Array, Array]:
    """What the support leaves of a newcomer's square, and whether that is more than rounding.

    If it is not, a small ridge stands in.
    """
    least = max(_DEPENDENT_ROUNDINGS * epsilon(square), _LEAST_DEPENDENT_SHARE) * square
    schur = square - pivot.square
    return jnp.maximum(schur, least), schur > least


def bordered(
    buffers: Buffers, support: Support, pivot: Pivot, slot: Array, schur: Array, enters: Array
) -> Root:
    """The root with a newcomer in an empty slot, or else with that slot cleared."""
    row = jnp.where(support.slots == slot, 1, -pivot.solved) * lax.rsqrt(schur)
    return buffers.border(support.root, slot, jnp.where(enters, row, 0), support.top + 1)


def reflected(buffers: Buffers, support: Support, pivot: Pivot, slot: Array, leaves: Array) -> Root:
    """The root with the slot's column reflected on to the slot's row, which can then be cleared."""

    @buffers.phase
    def reflection() -> tuple[Array, Array]:
        own = buffers.at(pivot.half, slot)
        length = jnp.where(own < 0, -1, jnp.ones_like(own)) * jnp.sqrt(pivot.square)
        left = pivot.half + jnp.where(support.slots == slot, length, 0)
        right = pivot.solved + length * buffers.at(support.root.matrix, slot)[: len(left)]
        return left, right * (1 / (pivot.square + length * own))

    return buffers.reflect(support.root, slot, *reflection(), jnp.where(leaves, support.top, 0))


def holding(buffers: Buffers, net: Net, gram: Gram, support: Support, w: Array) -> Support:
    """A support of the nonzeros of w, or an empty one if too many. It needs `factored`."""
    capacity = len(support.w)
    indices, count = buffers.phase(buffers.nonzeros)(w, capacity)

    @buffers.phase
    def filled(support: Support) -> Support:
        top = jnp.where((count < capacity) & (net.most_steps > 0), count, 0)
        is_used = support.slots < top
        own = jnp.where(is_used, take(w, indices), 0)
        has_kink = net.positive | (take(net.l1, indices) > 0)
        signs = jnp.where(has_kink, jnp.sign(own), 0)
        return support._replace(
            columns=jnp.where(is_used, indices, EMPTY), signs=signs, w=own, top=top
        )

    def add_row(slot: Array, rows: Array | None) -> Array | None:
        column = buffers.at(support.columns, slot)
        return with_row(buffers, gram, support._replace(rows=rows), slot, column, slot >= 0).rows

    support = filled(support)
    if gram.design is None:
        return support
    return support._replace(rows=buffers.repeat(support.top, add_row, support.rows))


def factored(buffers: Buffers, net: Net, gram: Gram, support: Support) -> Support:
    """The support with a new root, for a start or another ridge, bordered slot by slot."""

    def add(slot: Array, root: Root) -> Root:
        so_far = support._replace(root=root, top=slot)

        @buffers.phase
        def products() -> tuple[Array, Array, Array]:
            column = buffers.at(support.columns, slot)
            is_earlier = support.used & (support.slots < slot)
            products = entries(*row_of(gram, support, slot, column), support.columns)
            return column, is_earlier, jnp.where(is_earlier, products, 0)

        column, is_earlier, vector = products()
        pivot = buffers.phase(pivot_of)(buffers, so_far, is_earlier, vector)

        @buffers.phase
        def remainder() -> tuple[Array, Array]:
            schur, _ = schur_complement(square_of(net, gram, support, slot, column), pivot)
            return schur, (column != EMPTY) & (schur > 0)

        return buffers.phase(bordered)(buffers, so_far, pivot, slot, *remainder())

    return support._replace(root=buffers.repeat(support.top, add, support.root))
