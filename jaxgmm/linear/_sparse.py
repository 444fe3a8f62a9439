"""Sparse designs, which are never made dense."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.lanes import lane_mean
from jaxgmm.linear._design import Design, Moments, by_row, cast
from jaxgmm.prox._numerics import root, unit_for

_LONG_COLUMN = 128


class Sparse(Design):
    """Entries with their rows and columns, none of them repeated."""

    _leaves = ("entries", "rows", "cols")
    entries: Array
    rows: Array
    cols: Array
    size: tuple[int, int]
    long_columns: bool

    def __init__(
        self, entries: Any, rows: Any, cols: Any, size: tuple[int, int], longest: int
    ) -> None:
        """No column has more than `longest` entries."""
        self._set(
            entries=entries, rows=rows, cols=cols, size=size, long_columns=longest > _LONG_COLUMN
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self.size

    def astype(self, dtype: Any) -> "Sparse":
        return self._replace(entries=cast(self.entries, dtype))

    def product(self, w: Array) -> Array:
        return _totals(by_row(self.entries, w) * _at(w, self.cols), self.rows, self.size[0])

    def adjoint(self, r: Array) -> Array:
        return self._column_totals(by_row(self.entries, r) * _at(r, self.rows))

    def moments(self, weights: Array, intercept: bool) -> Moments:
        n, p = self.size
        shares = (
            _at(weights, self.rows) if weights.ndim else jnp.broadcast_to(weights, self.rows.shape)
        )
        counts = self._column_totals(
            jnp.stack([self.entries != 0, (self.entries != 0) & (shares > 0)], 1).astype(int)
        )
        centre = rest = jnp.zeros_like(self.entries, shape=(p,))
        entries = self.entries
        if intercept:
            # Only a column without zeros can lie far from 0, and centring it keeps the matrix sparse.
            common = lane_mean(lax.stop_gradient(shares))
            centre = lax.stop_gradient(
                jnp.where(counts[:, 0] == n, _totals(common * entries, self.cols, p), 0)
            )
            entries = self._less(centre).entries
            rest = self._column_totals(shares * entries)
        stored = jnp.where(self.entries != 0, shares, 0)
        full = counts[:, 1] == (jnp.sum(weights > 0) if weights.ndim else n)
        unstored = jnp.where(full, 0, jnp.maximum(1 - self._column_totals(stored), 0))
        unit = unit_for(_totals(stored * jnp.abs(entries), self.cols, p))
        squares = _totals(
            stored * ((entries - _at(rest, self.cols)) / _at(unit, self.cols)) ** 2, self.cols, p
        )
        return Moments(centre, rest, unit * root(squares + unstored * (rest / unit) ** 2))

    def _column_totals(self, terms: Array) -> Array:
        """A scatter adds one term at a time, which in float32 costs a long column most of its digits."""

        def totals(terms: Array) -> Array:
            return _totals(terms, self.cols, self.size[1])

        if terms.dtype != jnp.float32 or not self.long_columns:
            return totals(terms)
        # Multiples of this grain add up exactly, and what they leave over is small.
        fixed = lax.stop_gradient(terms)
        grain = _at(jnp.maximum(unit_for(totals(jnp.abs(fixed))) * 2.0**-21, 2.0**-126), self.cols)
        coarse = jnp.round(fixed / grain) * grain
        return totals(coarse) + totals(terms - coarse)

    @property
    def _block_entries(self) -> int:
        # Each block takes a pass over all entries.
        return max(super()._block_entries, self.entries.size)

    def _rows(self, start: Any, count: int) -> Array:
        zeros = jnp.zeros_like(self.entries, shape=(count, self.size[1]))
        return zeros.at[self.rows - start, self.cols].add(
            self.entries, mode="drop", wrap_negative_indices=False
        )

    def _less(self, centre: Array) -> "Sparse":
        return self._replace(
            entries=self.entries - jnp.where(self.entries != 0, _at(centre, self.cols), 0)
        )


def _at(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def _totals(terms: Array, indices: Array, length: int) -> Array:
    zeros = jnp.zeros_like(terms, shape=(length, *terms.shape[1:]))
    return zeros.at[indices].add(terms, mode="promise_in_bounds", wrap_negative_indices=False)
