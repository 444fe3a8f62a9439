"""A fixed-capacity, masked store of cuts, with the Gram matrix of their slopes."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._objective.problem import Point

REPLACEMENTS = ("cyclic", "max_norm")


class Bundle(NamedTuple):
    """Affine lower bounds on F.

    Slot 0 is a standing cut that is never replaced: AGMM's aggregate, or GMM's lower bound. Its
    slope is the caller's to keep. Slot i > 0 has its slope in `rows[i - 1]`.

    The slot at `cursor` is scratch until its step is accepted. So a rejected trial and a finished
    lane may write to it, and `rows` never has to be masked or copied.
    """

    rows: Point  # the paper's G, transposed
    gram: Array  # unit·GᵀG, which has the units of F where GᵀG itself would underflow
    offsets: Array  # each cut at the method's centre, less F at its iterate: no large values cancel
    filled: Array
    cursor: Array
    unit: Array  # a recent step length


def empty(like: Point, capacity: int, unit: Array) -> Bundle:
    size = capacity + 1
    return Bundle(
        rows=tree.zero_rows(like, capacity),
        gram=jnp.zeros((size, size), unit.dtype),
        offsets=jnp.zeros(size, unit.dtype),
        filled=jnp.zeros(size, bool),
        cursor=jnp.int32(1),
        unit=unit,
    )


def add(
    bundle: Bundle,
    row: Point,
    height: Array,
    unit: Array,
    *,
    to_centre: Any = None,
    standing: Any = None,
) -> Bundle:
    """Writes a cut at the cursor, and renews one row and column of the Gram matrix.

    `height` is the cut's at the centre, or at the point from which `to_centre` leads there.
    """
    rows = tree.set_row(bundle.rows, bundle.cursor - 1, row)
    # XLA may recompute the row in each kernel, and round it differently. A cut whose offset came
    # from another slope than the stored one would be false, so the slope is read back.
    stored = tree.get_row(rows.x, bundle.cursor - 1)
    offset = height if to_centre is None else height + tree.inner(stored, to_centre)
    inners = _inners(rows, standing, tree.scale(unit, stored))
    is_new = at_cursor(bundle)
    return bundle._replace(
        rows=rows,
        gram=_with_cross(bundle.gram * (unit / bundle.unit), is_new, inners),
        offsets=jnp.where(is_new, offset, bundle.offsets),
        filled=bundle.filled | is_new,
        unit=unit,
    )


def diagonal(gram: Array) -> Array:
    """The diagonal as a strided slice, which fuses with its users where a gather would not."""
    return gram.ravel()[:: len(gram) + 1]


def at_cursor(bundle: Bundle) -> Array:
    return jnp.arange(bundle.filled.size, dtype=jnp.int32) == bundle.cursor


def at_standing(bundle: Bundle) -> Array:
    return jnp.arange(bundle.filled.size) == 0


def fold(bundle: Bundle, weights: Array, square: Array) -> Bundle:
    """Makes a combination of the cuts the standing one.

    `square` is its unit·‖slope‖², measured afresh: the slopes nearly cancel, so λᵀQλ has few
    digits.
    """
    first = at_standing(bundle)
    gram, offsets = live_model(bundle)
    inners = jnp.where(first, square, gram @ weights)
    return bundle._replace(
        gram=_with_cross(bundle.gram, first, inners),
        offsets=jnp.where(first, offsets @ weights, bundle.offsets),
        filled=bundle.filled | first,
    )


def live_model(bundle: Bundle) -> tuple[Array, Array]:
    """The Gram matrix and the offsets, with zeros in the empty slots."""
    filled = bundle.filled
    return jnp.where(filled[:, None] & filled[None], bundle.gram, 0), jnp.where(
        filled, bundle.offsets, 0
    )


def recentre(bundle: Bundle, shift: Any, standing: Any = None) -> Bundle:
    """Reads the cuts at a centre that has moved by `shift`."""
    return bundle._replace(offsets=bundle.offsets + _inners(bundle.rows, standing, shift))


def rebase(bundle: Bundle, change: Array) -> Bundle:
    """Measures the cuts from a new iterate, at which F is higher by at most `change`."""
    return bundle._replace(offsets=bundle.offsets - change)


def clear(bundle: Bundle, where: Array) -> Bundle:
    return bundle._replace(filled=bundle.filled & ~where)


def commit(where: Array, new: Bundle, old: Bundle, replace: str) -> Bundle:
    """Keeps `new` where its step was accepted, and picks the slot to be replaced next."""
    if replace == "cyclic":
        victim = jnp.where(new.cursor + 1 < new.filled.size, new.cursor + 1, 1)
    else:
        victim = 1 + jnp.argmax(jnp.where(new.filled, diagonal(new.gram), jnp.inf)[1:])
    return tree.select(
        where, new._replace(cursor=victim.astype(jnp.int32)), old._replace(rows=new.rows)
    )


def _inners(rows: Point, standing: Any, x: Any) -> Array:
    """⟨slope, x⟩ for every slot. The standing cut is flat unless its slope is given."""
    others = tree.row_inners(rows.x, x)
    first = jnp.zeros((), others.dtype) if standing is None else tree.inner(standing, x)
    return jnp.concatenate([first[None], others])


def _with_cross(gram: Array, slot: Array, inners: Array) -> Array:
    """The Gram matrix with a new row and column at the slot that the mask names."""
    return jnp.where(slot[:, None], inners[None], jnp.where(slot[None], inners[:, None], gram))
