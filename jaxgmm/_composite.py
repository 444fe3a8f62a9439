"""The user's penalty argument, bound to the structure of x."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._node import Node
from jaxgmm.prox._base import Penalty, real_dtype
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

    def modulus(self, x: ArrayTree) -> Array:
        """μ_Ψ, the strong convexity of the sum."""
        zero = jnp.zeros((), real_dtype(x))
        least = jnp.stack(
            [zero if p is None else jnp.min(p._modulus(piece)) for p, piece in self.pieces(x)]
        ).min()
        return jnp.where(jnp.isfinite(least), least, 0)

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
        zero = jnp.zeros((), real_dtype(new))
        eps = jnp.finfo(zero.dtype).eps
        changes = [Change(zero, zero, zero)]
        for (part, start, end, slope), was, now in zip(
            self.pieces(old, new, subgradient), before, after, strict=True
        ):
            if part is None:
                continue
            terms = part._changes(start, end)
            if terms is not None:
                exact = jnp.sum(terms)
                # Without a face, rounding moves a point off the set or the kink on which Ψ was smooth.
                size = (
                    jnp.sum(jnp.abs(terms))
                    if part._face(end)
                    else tree.overlap(slope, end) + jnp.abs(exact)
                )
                changes.append(Change(exact, exact, 2 * eps * size))
                continue
            step = tree.sub(end, start)
            bound, noise = tree.inner(slope, step), 2 * eps * tree.overlap(slope, end)
            if part._has_value:
                known = Change(now - was, now - was, noise + 2 * eps * jnp.abs(now))
                # A user's indicator may call its own projection infeasible.
                changes.append(
                    tree.select(jnp.isfinite(now - was), known, Change(bound, bound, noise))
                )
            else:
                changes.append(Change(bound, (bound + tree.inner(was, step)) / 2, noise))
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
