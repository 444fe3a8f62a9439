"""Splitting a penalty into parts whose proxes have closed forms."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import real_dtype
from jaxgmm._objective.capabilities import Splitting, Term
from jaxgmm._objective.penalty import BasePenalty, is_array


def has_closed_form(penalty: BasePenalty, x: ArrayTree) -> bool:
    """Whether the prox has a closed form on all of x, and not just on a piece."""
    pieces = [x] if is_array(x) else jax.eval_shape(lambda x: penalty._split(x)[0], x)
    return all(map(penalty._has_closed_form, pieces))


def splitting_of(penalty: BasePenalty, x: ArrayTree) -> Splitting:
    """The penalty as parts with closed forms. Only the shapes and dtypes of x matter."""
    if has_closed_form(penalty, x):
        return Splitting(on_x=(penalty,), terms=())

    def piece_at(index: int, x: ArrayTree) -> Any:
        return penalty._split(x)[0][index]

    splittings = [penalty._splitting(piece) for piece in penalty._split(x)[0]]
    terms = [
        term.after(functools.partial(piece_at, index), norm=1.0)
        for index, splitting in enumerate(splittings)
        for term in splitting.terms
    ]
    return Splitting(on_x=splittings[0].on_x, terms=tuple(terms))


def as_term(penalty: BasePenalty) -> Term:
    """A penalty with a closed form, with the identity for K."""

    def prox(v: ArrayTree, step: Array) -> ArrayTree:
        pieces, join = penalty._split(v)
        return join([penalty._prox(piece, step.astype(real_dtype(piece))) for piece in pieces])

    def value(z: ArrayTree) -> Array:
        values = [penalty._value(piece).astype(real_dtype(z)) for piece in penalty._split(z)[0]]
        return functools.reduce(jnp.add, values)

    known: Callable[[ArrayTree], Array] | None = value if penalty._traits.has_value else None
    return Term(operator=lambda x: x, prox=prox, value=known, norm=1.0)
