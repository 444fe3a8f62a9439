"""A penalty centred somewhere other than the origin."""

import numbers
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxgmm._core.numerics import norm, products, resolution, rounding
from jaxgmm.prox._base import Penalty, finite_array, in_precision, real_dtype, spread
from jaxgmm.prox._wrapper import Wrapper


class Shifted(Wrapper):
    """Ψ(x − center), for any penalty Ψ.

    Args:
        penalty: Ψ.
        center: A scalar, one entry per coordinate, or a pytree with the structure and shapes of x.
    """

    _leaves = ("_penalty", "_center")
    _center: Any

    def __init__(self, penalty: Penalty, center: ArrayTree) -> None:
        self._wrap(penalty)
        if not jax.tree.leaves(center):
            raise TypeError(
                f"center must be a number, an array or a pytree of arrays, got {center!r}"
            )
        written_out = all(isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(center))
        if written_out and isinstance(center, list):
            self._set(_center=finite_array("center", center))
        else:
            self._set(_center=jax.tree.map(lambda leaf: finite_array("center", leaf), center))

    @property
    def _separable(self) -> bool:
        return self._penalty._separable

    def _split(self, x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
        if not _is_array(self._center):
            _require_match(self._center, x)
        pieces, join = self._penalty._split(x)
        if len(pieces) > 1 and not (_is_array(self._center) and jnp.ndim(self._center) == 0):
            flat, unravel = ravel_pytree(
                x
            )  # a piece could not tell which part of the centre is its own
            pieces, join = [flat], lambda flats: unravel(flats[0])
        for piece in pieces:
            self._origin(piece)
        return pieces, join

    def _check(self, x: Array) -> None:
        self._split(x)

    def _origin(self, x: Any) -> Any:
        """The centre in the form of the piece x, which is a pytree if the inner penalty takes one whole."""
        center = self._center if _is_array(self._center) else ravel_pytree(self._center)[0]
        if _is_array(x):
            return spread("center", center, x)
        flat, unravel = ravel_pytree(x)
        return unravel(
            jnp.broadcast_to(spread("center", center, flat), flat.shape).astype(flat.dtype)
        )

    def _offset(self, x: Any) -> Any:
        return jax.tree.map(jnp.subtract, x, self._origin(x))

    def _feasible_offset(self, x: Any) -> Any:
        offset = self._offset(x)
        return self._penalty._admit(offset, resolution(x) * norm(x) + rounding(x) * norm(offset))

    def _valid(self) -> Array:
        return super()._valid() & jnp.all(jnp.isfinite(ravel_pytree(self._center)[0]))

    def _value(self, x: Any) -> Array:
        return self._penalty._value(self._feasible_offset(x))

    def _prox(self, v: Any, step: Array) -> Any:
        return jax.tree.map(jnp.add, self._penalty._prox(self._offset(v), step), self._origin(v))

    def _modulus(self, x: Array) -> Array:
        return self._penalty._modulus(x)

    def _pool(self, curvature: Array) -> Array:
        return self._penalty._pool(curvature)

    def _changes(self, old: Array, new: Array) -> Array | None:
        if self._indicator:
            return jnp.zeros((), real_dtype(new))
        before, after = self._offset(old), self._offset(new)
        terms, face = self._penalty._changes(before, after), self._penalty._face(after)
        if terms is None or face is None:
            return None
        # Subtracting the centre rounds away part of a small move, and the gradient prices that part.
        return terms + products(face.gradient, (new - old) - (after - before))

    def _has_dual(self, x: Array) -> Array | bool:
        return self._penalty._has_dual(x)

    def _dual_scale(self, z: Array) -> Array:
        return self._penalty._dual_scale(z)

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return self._penalty._dual_gap(self._feasible_offset(x), z)

    def _along_rows(self, rows: int) -> Self:
        by_row = _is_array(self._center) and jnp.shape(self._center) == (rows,)
        return (
            super()
            ._along_rows(rows)
            ._replace(_center=self._center[:, None] if by_row else self._center)
        )


def _is_array(tree: Any) -> bool:
    return jax.tree_util.treedef_is_leaf(jax.tree.structure(tree))


def _require_match(center: ArrayTree, x: ArrayTree) -> None:
    try:
        parts = jax.tree.map(lambda _, part: jnp.asarray(part), x, center)
    except (TypeError, ValueError):
        raise ValueError(
            f"center has the structure {jax.tree.structure(center)}, but x {jax.tree.structure(x)}"
        ) from None
    for part, leaf in zip(jax.tree.leaves(parts), jax.tree.leaves(x), strict=True):
        if in_precision("center", part, leaf).shape != leaf.shape:
            raise ValueError(f"center has a leaf of shape {part.shape} where x has {leaf.shape}")
