"""Padding data to one of a few sizes, since each new shape takes seconds to compile."""

from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

_SMALLEST = (512, 32)
_FEWEST_TARGETS = 8
# Up to this many entries a fit takes milliseconds, so sharing a program matters more than the waste.
_SMALL_ENTRIES = 2**16
_MOST_COPIED_BYTES = 2**28


def padded_shape(X: Any) -> tuple[int, int]:
    n, p = X.shape
    if n <= _SMALLEST[0] and p <= _SMALLEST[1]:
        return _SMALLEST
    if is_small(X):
        return _power_of_two(n), _power_of_two(p)
    if not scipy.sparse.issparse(X) and X.nbytes > _MOST_COPIED_BYTES:
        return n, p
    return _next_size(n), _next_size(p)


def padded_targets(X: Any, count: int) -> int:
    return max(_power_of_two(count), _FEWEST_TARGETS) if padded_shape(X) == _SMALLEST else count


def is_small(X: Any) -> bool:
    return _power_of_two(X.shape[0]) * _power_of_two(X.shape[1]) <= _SMALL_ENTRIES


def padded_design(X: Any, dtype: Any, spare_row: int) -> Any:
    """X on the device, with more columns of zeros and more rows, which must get no weight."""
    (n, p), shape = X.shape, padded_shape(X)
    if scipy.sparse.issparse(X):
        if not is_small(X):
            return _padded_sparse(X, shape)
        X = X.toarray()
    if shape == (n, p):
        # JAX remembers an array's conversion by identity, across precisions, hence the view.
        return jax.device_put(X.astype(dtype, copy=False).view())
    padded = np.zeros(shape, dtype)
    # A row of zeros may lie far from the data, where a loss overflows.
    padded[:n, :p], padded[n:, :p] = X, X[spare_row]
    return jax.device_put(padded)


def zero_padded(array: np.ndarray, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    padded = np.zeros(shape, dtype)
    padded[tuple(map(slice, array.shape))] = array
    return padded


def _padded_sparse(X: Any, shape: tuple[int, int]) -> BCOO:
    if not X.has_canonical_format:
        X = X.copy()
        X.sum_duplicates()
    X, size = X.tocoo(copy=False), _next_size(max(X.nnz, 1))
    # BCOO ignores the entries whose indices lie past the end.
    indices = np.full((size, 2), shape, np.int32)
    indices[: X.nnz, 0], indices[: X.nnz, 1] = X.row, X.col
    return BCOO(
        jax.device_put((zero_padded(X.data, (size,), X.dtype), indices)),
        shape=shape,
        unique_indices=True,
    )


def _power_of_two(size: int) -> int:
    return 1 << (int(size) - 1).bit_length()


def _next_size(size: int) -> int:
    """One of eight sizes in each doubling, so less than an eighth is added."""
    unit = max(_power_of_two(size) // 16, 1)
    return -(-int(size) // unit) * unit
