"""Sparse designs, which are never made dense."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core.lanes import lane_mean
from jaxgmm._core.node import static
from jaxgmm._core.numerics import root, unit_for
from jaxgmm.linear._designs.base import InputDesign, Moments, Traits, cast
from jaxgmm.linear._rows import by_row

# A column with more entries than this is summed with compensation in float32.
_LONG_COLUMN = 128
# Float32 adds multiples of this share of their total exactly, down to its least normal number.
_EXACT_GRAIN = 2.0**-21
_LEAST_GRAIN = 2.0**-126
# A Gram matrix is formed only from a design that has an entry in every so many places.
_MOST_SPARSITY = 24
# An entry comes with its row and its column, and is gathered and scattered.
_READS_PER_ENTRY = 4
# The count of entries is rounded up to so many leading bits, and to a multiple of the second.
_COUNT_BITS = 4
_COUNT_GRAIN = 256


class Sparse(InputDesign):
    """Entries with their rows and columns. No two that differ from 0 share a place."""

    entries: Array
    row_indices: Array
    column_indices: Array
    size: tuple[int, int] = static()
    has_long_columns: bool = static()

    @classmethod
    def from_triplets(cls, entries: Any, rows: Any, columns: Any, shape: Any) -> "Sparse":
        """From NumPy arrays. Zeros round their length up, so a similar matrix compiles nothing."""
        grain = max(2 ** (len(entries).bit_length() - _COUNT_BITS), _COUNT_GRAIN)
        spare = np.arange(grain - len(entries) % grain, dtype=np.int32)
        spare_rows, spare_columns = _places_for_zeros(spare, shape)
        return cls(
            entries=np.append(entries, np.zeros(len(spare), entries.dtype)),
            row_indices=np.append(rows.astype(np.int32, copy=False), spare_rows),
            column_indices=np.append(columns.astype(np.int32, copy=False), spare_columns),
            size=shape,
            has_long_columns=bool(np.bincount(columns).max(initial=0) > _LONG_COLUMN),
        )

    @classmethod
    def from_padded(cls, entries: Array, indices: Array, shape: Any) -> "Sparse":
        """From the arrays of a BCOO matrix, whose padding has indices past the end."""
        rows, columns = indices.T.astype(jnp.int32)
        inside = (rows < shape[0]) & (columns < shape[1])
        spare_rows, spare_columns = _places_for_zeros(jnp.arange(len(rows), dtype=jnp.int32), shape)
        return cls(
            entries=jnp.where(inside, entries, 0),
            row_indices=jnp.where(inside, rows, spare_rows),
            column_indices=jnp.where(inside, columns, spare_columns),
            size=shape,
            has_long_columns=shape[0] > _LONG_COLUMN,
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    @property
    def traits(self) -> Traits:
        n, p = self.size
        count = self.entries.size
        return Traits(reads=_READS_PER_ENTRY * count, has_rows=n * p <= _MOST_SPARSITY * count)

    @property
    def numbers(self) -> list[Any]:
        return [self.entries]

    @property
    def fewest_rows(self) -> int:
        # Each call takes a pass over all entries.
        return self.entries.size // self.size[1]

    def astype(self, dtype: Any) -> "Sparse":
        return self._replace(entries=cast(self.entries, dtype))

    def product(self, w: Array) -> Array:
        terms = by_row(self.entries, w) * _at(w, self.column_indices)
        return _totals(terms, self.row_indices, self.size[0])

    def adjoint(self, r: Array) -> Array:
        return self._accurate_totals(by_row(self.entries, r) * _at(r, self.row_indices))

    def rows(self, start: Any, count: int) -> Array:
        zeros = jnp.zeros_like(self.entries, shape=(count, self.size[1]))
        places = zeros.at[self.row_indices - jnp.asarray(start, jnp.int32), self.column_indices]
        return places.add(self.entries, mode="drop", wrap_negative_indices=False)

    def less(self, centre: Array) -> "Sparse":
        taken = jnp.where(self.entries != 0, _at(centre, self.column_indices), 0)
        return self._replace(entries=self.entries - taken)

    def moments(self, weights: Array, intercept: bool) -> Moments:
        n, p = self.size
        columns = self.column_indices
        shares = _at(weights, self.row_indices) if weights.ndim else weights
        shares = jnp.broadcast_to(shares, columns.shape)
        is_stored = self.entries != 0
        marks = jnp.stack([is_stored, is_stored & (shares > 0)], 1)
        stored_count, weighted_count = self._column_totals(marks.astype(jnp.int32)).T

        centre = rest = jnp.zeros_like(self.entries, shape=(p,))
        entries = self.entries
        if intercept:
            # Only a column without zeros can lie far from 0, and centring it keeps X sparse.
            common = lane_mean(lax.stop_gradient(shares))
            means = self._column_totals(common * entries)
            centre = lax.stop_gradient(jnp.where(stored_count == n, means, 0))
            entries = self.less(centre).entries
            rest = self._accurate_totals(shares * entries)

        stored_shares = jnp.where(is_stored, shares, 0)
        weighted_rows = jnp.sum(weights > 0, dtype=jnp.int32) if weights.ndim else n
        share_of_zeros = jnp.maximum(1 - self._accurate_totals(stored_shares), 0)
        share_of_zeros = jnp.where(weighted_count == weighted_rows, 0, share_of_zeros)
        unit = unit_for(self._column_totals(stored_shares * jnp.abs(entries)))
        deviations = (entries - _at(rest, columns)) / _at(unit, columns)
        variance = self._column_totals(stored_shares * deviations**2)
        variance += share_of_zeros * (rest / unit) ** 2
        return Moments(centre=centre, rest=rest, deviation=unit * root(variance))

    def _column_totals(self, terms: Array) -> Array:
        return _totals(terms, self.column_indices, self.size[1])

    def _accurate_totals(self, terms: Array) -> Array:
        """A scatter adds one term at a time, which in float32 costs a long column its digits.

        So each term is split into a part on a coarse grid, which sums exactly, and a small rest.
        """
        if terms.dtype != jnp.float32 or not self.has_long_columns:
            return self._column_totals(terms)
        fixed = lax.stop_gradient(terms)
        grains = unit_for(self._column_totals(jnp.abs(fixed))) * _EXACT_GRAIN
        grain = _at(jnp.maximum(grains, _LEAST_GRAIN), self.column_indices)
        coarse = jnp.round(fixed / grain) * grain
        return self._column_totals(coarse) + self._column_totals(terms - coarse)


def _places_for_zeros(counter: Any, shape: tuple[int, int]) -> tuple[Any, Any]:
    """Padding takes the rows and the columns in turn: atomic adds to one place would contend."""
    return counter % max(shape[0], 1), counter % max(shape[1], 1)


def _at(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _totals(terms: Array, indices: Array, length: int) -> Array:
    zeros = jnp.zeros_like(terms, shape=(length, *terms.shape[1:]))
    return zeros.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
