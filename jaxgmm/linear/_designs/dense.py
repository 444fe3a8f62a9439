"""Dense designs, stored by rows or by columns."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import static
from jaxgmm._core.numerics import root, unit_for
from jaxgmm._jax import platform
from jaxgmm.linear._designs import bulk, host
from jaxgmm.linear._designs.base import (
    Design,
    InputDesign,
    Moments,
    Standardised,
    Traits,
    finite_part,
    squares,
)
from jaxgmm.linear._designs.blocks import block_of, sum_blocks
from jaxgmm.linear._designs.digits import Split
from jaxgmm.linear._rows import by_row, heaviest_row, weighted_sum, where_weighted

# Beyond so many entries, a transposed copy costs more than it saves in gathering columns.
_MOST_TRANSPOSED = 2**19
# The moments are summed over blocks that stay in the cache at so many bytes for each entry.
_BYTES_PER_ENTRY = 8
_FEWEST_ROWS = 4
# Weights may differ by lane, and no lane should hold more than one in so many rows of X.
_FEWEST_WEIGHTED_BLOCKS = 32


class Dense(InputDesign):
    matrix: Array
    low: Array | None = None  # what rounding has left out of the matrix
    # Whether it is a copy that `host.centred` has made, which need not be copied again.
    is_centred: bool = static(default=False)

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

    def row_block(self, start: Any, count: int) -> Design:
        return Dense(matrix=block_of(self.matrix, start, count))

    def rows(self, start: Any, count: int, centre: Split) -> Array:
        return self._entries.map(lambda part: block_of(part, start, count)).minus(centre)

    def astype(self, dtype: Any, keep_digits: bool = False) -> "Dense":
        if not keep_digits:
            return Dense(matrix=host.cast(self.matrix, dtype))
        high, low = host.split(self.matrix, dtype)
        return Dense(matrix=high, low=low)

    def moments(self, weights: Array, intercept: bool) -> Moments:
        """The corrected two-pass algorithm, with the squares taken in a unit near their root."""
        work = functools.partial(_moments, intercept=intercept)
        size = functools.partial(self._rows_per_block, weights)
        return platform.with_plan(size, work, self, weights)

    def mean_squares(self, weights: Array, moments: Moments, factor: Array) -> Array:
        near = self._entries.minus(moments.centre) - moments.rest[None]
        return weighted_sum(weights, squares(near * factor[None]))

    def on_bulk(self, moments: Moments, weights: Array) -> Moments:
        size = functools.partial(self._rows_per_block, weights)
        return platform.with_plan(size, _on_bulk, self, moments, weights)

    def nearest_to_zero(self) -> Array:
        return finite_part(jnp.clip(0, jnp.nanmin(self.matrix, 0), jnp.nanmax(self.matrix, 0)))

    def product_on_host(self, w: Any) -> Any:
        return self.matrix @ w

    def less(self, centre: Split, finite: bool = True) -> Design:
        near = self._entries.minus(centre)
        near = finite_part(near) if finite else near
        return Dense(matrix=near) if near.size > _MOST_TRANSPOSED else Columns(transposed=near.T)

    def standardised(
        self, moments: Moments, factor: Array, weights: Array, intercept: bool
    ) -> Design:
        if self.matrix.size <= _MOST_TRANSPOSED:
            near = self._entries.minus(moments.centre) - moments.rest[None]
            return Columns(transposed=where_weighted(weights, near * factor[None]).T)
        # A copy is for taking off a centre, and for clearing rows that have no weight.
        if self.is_centred or not (intercept or weights.ndim):
            return Standardised(design=self, mean=moments.mean, factor=factor)
        return self.centred(moments, factor)

    def _rows_per_block(self, weights: Array, costs: platform.Costs) -> int:
        """A CPU stores the terms of a sum, for every lane. An accelerator does not."""
        n, p = self.shape
        if costs.is_launch_bound or platform.is_sharded(self):
            return n
        rows = costs.cache_bytes // (_BYTES_PER_ENTRY * p)
        if weights.ndim:
            rows = min(rows, n // _FEWEST_WEIGHTED_BLOCKS)
        return min(n, max(rows, _FEWEST_ROWS))

    @property
    def _entries(self) -> Split:
        return Split(self.matrix, self.low)


def _moments(size: int, design: Dense, weights: Array, intercept: bool) -> Moments:
    n, p = design.shape

    def totals(centre: Split, other_terms: Callable[[Array, Array], Array]) -> tuple[Array, Array]:
        def of_block(start: Any, weights: Array) -> tuple[Array, Array]:
            near = where_weighted(weights, design.rows(start, size, centre))
            return weighted_sum(weights, near), jnp.sum(other_terms(near, by_row(weights, near)), 0)

        return sum_blocks(of_block, weights, n, size)

    zeros = jnp.zeros_like(design.matrix, shape=(p,))
    # The first pass is about a row that counts, which makes the centre of a constant column exact.
    centre = design._entries.map(lambda part: part[heaviest_row(weights)] if intercept else zeros)
    shift, spread = totals(centre, lambda near, weights: weights * jnp.abs(near))
    centre = centre.plus(shift) if intercept else centre
    unit = unit_for(spread)
    rest, of_squares = totals(
        centre, lambda near, weights: (near * (1 / unit)[None] * root(weights)) ** 2
    )
    rest = rest if intercept else zeros
    variance = jnp.maximum(of_squares - (rest / unit) ** 2, 0)
    return Moments(centre=centre, rest=rest, deviation=unit * root(variance))


def _on_bulk(size: int, design: Dense, moments: Moments, weights: Array) -> Moments:
    n = design.shape[0]
    median = bulk.median(design.matrix[bulk.sampled_rows(weights, n)])
    drag = bulk.drag(moments, median)[None]

    def of_block(start: Any, weights: Array) -> bulk.Closeness:
        near = where_weighted(weights, design.rows(start, size, Split(median)))
        terms = bulk.closeness(near, drag, by_row(weights, near))
        return jax.tree.map(lambda terms: jnp.sum(terms, 0), terms)

    return bulk.recentred(moments, median, sum_blocks(of_block, weights, n, size))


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

    def row_block(self, start: Any, count: int) -> Design:
        return Columns(transposed=block_of(self.transposed, start, count, axis=1))
