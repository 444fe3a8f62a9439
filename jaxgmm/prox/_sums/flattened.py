"""A user's function takes x as the pytree that it is, while its fellow terms take one array."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import ArrayTree, static
from jaxgmm._core.numerics import ravel, real_dtype
from jaxgmm._objective.capabilities import Traits
from jaxgmm._objective.penalty import BasePenalty


class Flattened(BasePenalty):
    """A penalty on a pytree, as one on its `as_array`."""

    _penalty: BasePenalty
    _unflatten_x: Callable[[Array], ArrayTree] = static()

    def __init__(self, penalty: BasePenalty, like: ArrayTree) -> None:
        self._set(_penalty=penalty, _unflatten_x=as_array(like)[1])

    def _value(self, x: Array) -> Array:
        pieces, _ = self._penalty._split(self._unflatten_x(x))
        return jnp.asarray(
            sum(self._penalty._value(piece).astype(real_dtype(x)) for piece in pieces)
        )

    def _prox(self, v: Array, step: Array) -> Array:
        pieces, join = self._penalty._split(self._unflatten_x(v))
        steps = [step] * len(pieces)
        if jnp.ndim(step):
            of_leaves = self._unflatten_x(jnp.broadcast_to(step, v.shape).astype(v.dtype))
            steps = jax.tree.map(jnp.real, self._penalty._split(of_leaves)[0])
        return as_array(join(list(map(self._penalty._prox, pieces, steps))))[0]

    @property
    def _traits(self) -> Traits:
        return self._penalty._traits

    def _strong_convexity(self, x: Array) -> Array:
        pieces, _ = self._penalty._split(self._unflatten_x(x))
        bounds = [jnp.min(self._penalty._strong_convexity(piece)) for piece in pieces]
        return jnp.min(jnp.array(bounds, real_dtype(x)))


def as_array(x: ArrayTree) -> tuple[Array, Callable[[Array], ArrayTree]]:
    """A lone leaf in its own shape, or several as one long vector; and the way back."""
    structure: Any
    leaves, structure = jax.tree.flatten(x)
    if len(leaves) > 1:
        return ravel(x)
    return leaves[0], lambda array: structure.unflatten([array])
