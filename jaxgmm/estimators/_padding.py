"""Padding data to one of a few sizes, since each new shape takes seconds to compile."""

import math
from typing import Any

import numpy as np
import scipy.sparse

_FEWEST_ROWS = 512
_FEWEST_COLUMNS = 32
_FEWEST_TARGETS = 8
_MOST_FREE_LANES = 128
# Up to this many entries a fit takes milliseconds, so sharing a program is worth the waste.
_SMALL_ENTRIES = 2**16
_MOST_COPIED_BYTES = 2**28
_SIZES_PER_DOUBLING = 8


def padded_shape(X: Any) -> tuple[int, int]:
    n, p = X.shape
    if n <= _FEWEST_ROWS and p <= _FEWEST_COLUMNS:
        return _FEWEST_ROWS, _FEWEST_COLUMNS
    if is_small(X):
        return _power_of_two(n), _power_of_two(p)
    if not scipy.sparse.issparse(X) and X.nbytes > _MOST_COPIED_BYTES:
        return n, p
    return _next_size(n), _next_size(p)


def padded_targets(X: Any, count: int) -> int:
    if padded_shape(X) == (_FEWEST_ROWS, _FEWEST_COLUMNS):
        return max(_power_of_two(count), _FEWEST_TARGETS)
    return count


def padded_lanes(count: int) -> int:
    """A lane of zeros takes no step, so few sizes cost little."""
    return _power_of_two(count) if count <= _MOST_FREE_LANES else _next_size(count)


def is_small(X: Any) -> bool:
    return _power_of_two(X.shape[0]) * _power_of_two(X.shape[1]) <= _SMALL_ENTRIES


def padded_design(X: Any, shape: tuple[int, int], dtype: Any, spare_row: int) -> Any:
    """X with more columns of zeros and more rows, which must get no weight."""
    n, p = X.shape
    if scipy.sparse.issparse(X):
        if not is_small(X):
            return _padded_sparse(X, shape)
        X = X.toarray()
    if shape == (n, p):
        return X.astype(dtype, copy=False)
    padded = np.zeros(shape, dtype)
    padded[:n, :p] = X
    # A row of zeros may lie far from the data, where a loss overflows.
    padded[n:, :p] = X[spare_row]
    return padded


def merged_rows(
    X: Any, y: np.ndarray, offset: np.ndarray | None, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray | None, np.ndarray]:
    """The distinct rows that have weight, sorted, each with the total weight of its copies."""
    X = X.toarray() if scipy.sparse.issparse(X) else X
    rows = np.flatnonzero(weights)
    table = np.column_stack([X, y] if offset is None else [X, y, offset])[rows]
    _, first, copy_of = np.unique(table, axis=0, return_index=True, return_inverse=True)
    kept = rows[first]
    totals = np.bincount(copy_of.ravel(), weights[rows])
    return X[kept], y[kept], None if offset is None else offset[kept], totals


def zero_padded(array: np.ndarray, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    padded = np.zeros(shape, dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _padded_sparse(X: Any, shape: tuple[int, int]) -> Any:
    """`jaxgmm.linear` rounds up the number of entries itself."""
    X = X.tocoo(copy=False)
    return scipy.sparse.coo_array((X.data, (X.row, X.col)), shape)


def _power_of_two(size: int) -> int:
    return 1 << (int(size) - 1).bit_length()


def _next_size(size: int) -> int:
    """The next of a few evenly spaced sizes between two powers of two."""
    lower_power = _power_of_two(size) // 2
    spacing = max(lower_power // _SIZES_PER_DOUBLING, 1)
    return math.ceil(size / spacing) * spacing
