"""Dense designs, stored by rows or by columns."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.lanes import lane_mean
from jaxgmm._core.numerics import root, unit_for
from jaxgmm.linear._designs.base import (
    Design,
    InputDesign,
    Moments,
    Traits,
    cast,
    standardised_rows,
)
from jaxgmm.linear._rows import weighted_sum

# Beyond so many entries, a transposed copy costs more than it saves in gathering columns.
_MOST_TRANSPOSED = 2**19


class Dense(InputDesign):
    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    @property
    def traits(self) -> Traits:
        return Traits(reads=self.matrix.size, has_columns=True, has_rows=True)

    @property
    def numbers(self) -> list[Any]:
        return [self.matrix]

    def product(self, w: Array) -> Array:
        return self.matrix @ w

    def adjoint(self, r: Array) -> Array:
        return jnp.tensordot(r, self.matrix, (0, 0)).T

    def columns(self, chosen: Array | None) -> Array:
        return (self.matrix if chosen is None else self.matrix[:, chosen]).T

    def rows(self, start: Any, count: int) -> Array:
        if count == len(self.matrix):
            return self.matrix
        return lax.dynamic_slice_in_dim(self.matrix, start, count)

    def astype(self, dtype: Any) -> "Dense":
        return Dense(matrix=cast(self.matrix, dtype))

    def moments(self, weights: Array, intercept: bool) -> Moments:
        """The corrected two-pass algorithm, with the squares taken in a unit near their root."""
        centre = rest = jnp.zeros_like(self.matrix, shape=self.shape[1:])
        fixed = lax.stop_gradient(self.matrix)
        low = jnp.min(fixed, axis=0)
        high = jnp.max(fixed, axis=0)
        # Any centre near the mean will do, so lanes that differ only in weights share one matrix.
        common = lane_mean(lax.stop_gradient(weights))
        if intercept:
            centre = jnp.clip(weighted_sum(common, fixed), low, high)  # exact if constant
            near = self.matrix - centre[None]
            rest = weights @ near if weights.ndim else weighted_sum(weights, near)
        near = fixed - centre[None]
        if weights.ndim:
            unit = unit_for(weighted_sum(common, jnp.abs(near)))
            terms = (near - rest[None]) * (1 / unit)[None] * root(weights)[:, None]
            variance = jnp.sum(terms**2, axis=0)
        else:
            # The rest is then a mere rounding error.
            unit = unit_for(jnp.maximum(high - centre, centre - low))
            variance = weighted_sum(weights, (near * (1 / unit)[None]) ** 2)
        return Moments(centre=centre, rest=rest, deviation=lax.stop_gradient(unit * root(variance)))

    def standardised(self, moments: Moments, factor: Array, weights: Array) -> Design:
        if weights.ndim or self.matrix.size > _MOST_TRANSPOSED:
            return super().standardised(moments, factor, weights)
        return Columns(transposed=standardised_rows(self.matrix, moments, factor).T)

    def less(self, centre: Array) -> Design:
        near = self.matrix - centre[None]
        return Dense(matrix=near) if near.size > _MOST_TRANSPOSED else Columns(transposed=near.T)


class Columns(Design):
    """A dense matrix stored by columns, which are then cheap to gather."""

    transposed: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.shape[1], self.transposed.shape[0]

    @property
    def traits(self) -> Traits:
        return Traits(reads=self.transposed.size, has_columns=True)

    def product(self, w: Array) -> Array:
        return jnp.tensordot(w, self.transposed, (0, 0)).T

    def adjoint(self, r: Array) -> Array:
        return jnp.tensordot(r, self.transposed, (0, 1)).T

    def columns(self, chosen: Array | None) -> Array:
        return self.transposed if chosen is None else self.transposed[chosen]
