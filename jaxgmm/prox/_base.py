"""What users call on every penalty: its value, its prox, and `+`."""

import operator
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.checks import real_scalar
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import norm, real_dtype, resolution, rounding, with_derivatives_of
from jaxgmm._objective.parameters import NON_NEGATIVE
from jaxgmm._objective.penalty import BasePenalty, as_one_piece, onto_domain
from jaxgmm.prox._sums.sum import SumOfTerms


class Penalty(BasePenalty):
    """A function Ψ with a proximal operator. Build your own with `Custom`, not by subclassing.

    A penalty is an immutable pytree whose strengths are leaves, so they can be traced and batched.
    It treats all of a pytree `x` as one long vector.
    """

    def value(self, x: ArrayTree) -> Array:
        """Ψ(x), which is `inf` outside a constraint."""
        x = _as_inexact(x)
        pieces, _ = self._split(_widened(x))
        if resolution(x) > resolution(pieces):
            # The prox rounded its output to the narrower leaves.
            slack = (resolution(x) + rounding(pieces)) * norm(pieces)
            pieces = [admit(self, piece, slack) for piece in pieces]
        first, *others = (self._value(piece) for piece in pieces)
        with jax.numpy_dtype_promotion("standard"):  # leaves may differ in precision
            return sum(others, first)

    def prox(self, v: ArrayTree, step: ArrayLike) -> ArrayTree:
        """The x that minimises Ψ(x) + ‖x − v‖² / (2·step)."""
        step = real_scalar("step", step, *NON_NEGATIVE)
        v = _as_inexact(v)
        pieces, join = self._split(_widened(v))
        x = join([self._prox(piece, jnp.asarray(step, real_dtype(piece))) for piece in pieces])
        return jax.tree.map(lambda new, old: new.astype(old.dtype), x, v)

    def __add__(self, other: "Penalty") -> "Penalty":
        """The sum of two penalties."""
        return Sum(self, other) if isinstance(other, Penalty) else NotImplemented

    def __radd__(self, other: int) -> Self:
        """The built-in `sum` starts from 0."""
        return self if isinstance(other, int) and other == 0 else NotImplemented


class Sum(SumOfTerms, Penalty):
    """What `a + b` gives."""

    def __reduce__(self) -> tuple[Any, ...]:
        # This class has no public name, so a pickle adds up any sum and then gives it the terms.
        return operator.add, (Penalty(), Penalty()), self._arguments()


def admit(penalty: BasePenalty, x: Any, slack: Array) -> Any:
    """x, moved into the domain of Ψ if rounding has left it outside by no more than `slack`."""
    parts = (penalty,) if penalty._has_closed_form(x) else penalty._splitting(x).on_x

    def nudge(outside: Any) -> Any:
        inside = outside
        for part in parts:
            pieces, join = as_one_piece(inside) if part is penalty else part._split(inside)
            inside = join([onto_domain(part._prox, piece) for piece in pieces])
        distance = norm(jax.tree.map(jnp.subtract, inside, outside))
        near = distance.astype(slack.dtype) <= slack
        return jax.tree.map(lambda new, old: jnp.where(near, new, old), inside, outside)

    frozen = lax.stop_gradient(x)
    moved = lax.cond(jnp.isinf(penalty._value(frozen)), nudge, lambda same: same, frozen)
    return jax.tree.map(with_derivatives_of, lax.stop_gradient(moved), x)


def _widened(x: ArrayTree) -> ArrayTree:
    """Half precision has no factorisations, and too few digits for sums."""

    def widen(leaf: Array) -> Array:
        is_narrow = leaf.dtype.itemsize < jnp.dtype(jnp.float32).itemsize
        return leaf.astype(jnp.float32) if is_narrow else leaf

    return jax.tree.map(widen, x)


def _as_inexact(x: ArrayTree) -> ArrayTree:
    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)

    if not jax.tree.leaves(x):
        raise ValueError("x holds no arrays")
    return jax.tree.map(convert, x)
