"""The user's penalty argument, bound to the structure of x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.numerics import products, real_dtype
from jaxgmm._node import Node
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._custom import Custom


class Change(NamedTuple):
    """A difference between two values of a function."""

    bound: Array  # never below the difference, but for noise
    estimate: Array  # equal to the bound unless Ψ's value is unknown
    noise: Array  # how far rounding may have moved either


class Composite(Node):
    """A sum of penalties, one for each subtree of x that a pytree prefix names."""

    _leaves = ("parts",)
    parts: tuple[Penalty | None, ...]
    prefix: Any

    def __init__(self, penalty: Any, x: ArrayTree) -> None:
        prefix: Any
        leaves, prefix = jax.tree.flatten(
            penalty, is_leaf=lambda node: node is None or isinstance(node, Penalty)
        )
        try:
            prefix.flatten_up_to(x)
        except (TypeError, ValueError) as error:
            raise ValueError(f"penalty must be a pytree prefix of x0: {error}") from None
        self._set(parts=tuple(map(_as_penalty, leaves)), prefix=prefix)

    @property
    def convex(self) -> bool:
        return all(part is None or part._convex for part in self.parts)

    @property
    def has_value(self) -> bool:
        return all(part is None or part._has_value for part in self.parts)

    def valid(self) -> Array:
        return jnp.all(jnp.array([part._valid() for part in self.parts if part is not None], bool))

    def value(self, x: ArrayTree) -> Array:
        values = [part._value(piece) for part, piece in self.pieces(x) if part is not None]
        return sum(values, jnp.zeros((), real_dtype(x)))

    def prox(self, v: ArrayTree, step: Array) -> ArrayTree:
        return self.map(lambda part, piece: piece if part is None else part._prox(piece, step), v)

    def project(self, x: ArrayTree) -> ArrayTree:
        """The nearest point at which Ψ is finite: the prox, at a step too short to move any other."""
        limits = jnp.finfo(real_dtype(x))
        near = self.prox(x, jnp.asarray(limits.tiny / limits.eps, limits.dtype))
        # A prox that divides by its step may overflow at this one.
        return tree.select(tree.is_finite(near), near, x)

    def strong_convexity(self, x: ArrayTree) -> Array:
        """μ_Ψ, the strong convexity of the sum."""
        zero = jnp.zeros((), real_dtype(x))
        least = jnp.stack(
            [
                zero if p is None else jnp.min(p._strong_convexity(piece))
                for p, piece in self.pieces(x)
            ]
        ).min()
        return jnp.where(jnp.isfinite(least), least, 0)

    modulus = strong_convexity

    def remember(self, x: ArrayTree, subgradient: ArrayTree) -> list[Any]:
        """What `change` needs to know of a point, piece by piece: nothing, Ψ, or a subgradient."""

        def memo(part: Penalty | None, piece: Any, slope: Any) -> Any:
            if part is None or part._changes(piece, piece) is not None:
                return None
            return part._value(piece) if part._has_value else slope

        return [memo(*row) for row in self.pieces(x, subgradient)]

    def change(
        self, old: ArrayTree, before: Any, new: ArrayTree, after: Any, subgradient: ArrayTree
    ) -> Change:
        """Ψ(new) − Ψ(old), from the memos of both points and a subgradient at the new one."""
        terms = self.change_terms(old, before, new, after, subgradient)
        return self.change_from(jax.tree.map(jnp.sum, terms), real_dtype(new))

    def change_terms(
        self, old: ArrayTree, before: Any, new: ArrayTree, after: Any, subgradient: ArrayTree
    ) -> list["_Terms"]:
        """The first half of `change`: real arrays to be summed, in a kernel of the caller's."""
        rows = zip(self.pieces(old, new, subgradient), before, after, strict=True)
        return [
            _change_terms(part, start, was, end, now, piece_subgradient)
            for (part, start, end, piece_subgradient), was, now in rows
            if part is not None
        ]

    def change_from(self, sums: list["_Terms"], dtype: Any) -> Change:
        """The second half of `change`: `sums` is `change_terms` with each leaf summed."""
        zero = jnp.zeros((), dtype)
        changes = [Change(bound=zero, estimate=zero, noise=zero)]
        changes += [_change_from(piece, jnp.finfo(dtype).eps) for piece in sums]
        return jax.tree.map(lambda *terms: tree.total(terms), *changes)

    def pieces(self, *trees: ArrayTree) -> list[tuple[Any, ...]]:
        """Each penalty with the matching piece of every tree."""
        return [(part, *row) for part, rows, _ in self._split(trees) for row in rows]

    def map(self, function: Callable[..., Any], *trees: ArrayTree) -> ArrayTree:
        """Applies `function(penalty, *pieces)` throughout, and restores the structure of x."""
        joined = [
            join([function(part, *row) for row in rows]) for part, rows, join in self._split(trees)
        ]
        return self.prefix.unflatten(joined)

    def _split(
        self, trees: tuple[ArrayTree, ...]
    ) -> list[tuple[Penalty | None, list[Any], Callable[..., Any]]]:
        split = []
        for part, *subtrees in zip(self.parts, *map(self.prefix.flatten_up_to, trees), strict=True):
            cut = part._split if part is not None and jax.tree.leaves(subtrees) else _by_leaf
            pieces, joins = zip(*map(cut, subtrees), strict=True)
            split.append((part, list(zip(*pieces, strict=True)), joins[0]))
        return split


class _Terms(NamedTuple):
    """What the change of Ψ on one piece is summed from. Those that it does not need are `None`."""

    difference: Any = None  # the penalty's own terms
    magnitude: Any = None  # their moduli, where they alone set the rounding error
    overlap: Any = None  # |subgradient|·|new|, which prices the rounding of the new point
    new_linear: Any = None  # of ⟨new subgradient, new − old⟩, an upper bound by convexity
    old_linear: Any = None  # of ⟨old subgradient, new − old⟩, a lower bound
    old_value: Any = None
    new_value: Any = None


def _change_terms(
    part: Penalty, old: Any, before: Any, new: Any, after: Any, subgradient: Any
) -> _Terms:
    difference = part._changes(old, new)
    if difference is not None and part._faces is not None:
        return _Terms(difference=difference, magnitude=jnp.abs(difference))
    # Without a face, rounding moves a point off the set or the kink on which Ψ was smooth.
    overlap = jax.tree.map(lambda g, x: jnp.abs(g) * jnp.abs(x), subgradient, new)
    if difference is not None:
        return _Terms(difference=difference, overlap=overlap)
    move = jax.tree.map(jnp.subtract, new, old)
    new_linear = jax.tree.map(products, subgradient, move)
    if part._traits.has_value:
        return _Terms(overlap=overlap, new_linear=new_linear, old_value=before, new_value=after)
    old_linear = jax.tree.map(products, before, move)
    return _Terms(overlap=overlap, new_linear=new_linear, old_linear=old_linear)


def _change_from(sums: _Terms, eps: Any) -> Change:
    rounding = 2 * eps  # of two values
    if sums.difference is not None:
        exact = sums.difference
        size = sums.magnitude
        if size is None:
            size = tree.total(sums.overlap) + jnp.abs(exact)
        return Change(bound=exact, estimate=exact, noise=rounding * size)

    bound = tree.total(sums.new_linear)
    noise = rounding * tree.total(sums.overlap)
    if sums.new_value is None:
        midpoint = (bound + tree.total(sums.old_linear)) / 2
        return Change(bound=bound, estimate=midpoint, noise=noise)

    change = sums.new_value - sums.old_value
    known = Change(bound=change, estimate=change, noise=noise + rounding * jnp.abs(sums.new_value))
    # A user's indicator may call its own projection infeasible.
    linear = Change(bound=bound, estimate=bound, noise=noise)
    return tree.select(jnp.isfinite(change), known, linear)


def _by_leaf(x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    return leaves, structure.unflatten


def _as_penalty(leaf: Any) -> Penalty | None:
    if leaf is None or isinstance(leaf, Penalty):
        return leaf
    if isinstance(leaf, type):
        raise TypeError(f"penalty must be an instance, got the class {leaf.__name__}; call it")
    if callable(leaf):
        return Custom(leaf)
    raise TypeError(
        f"penalty must hold penalties from jaxgmm.prox, functions prox(v, step) or None, got {leaf!r}"
    )
