"""NumPy data on their way to the device, where they may have fewer digits."""

import math
from typing import Any

import jax
import numpy as np

from jaxgmm.linear._designs.digits import DoubleWord

# XLA's CPU backend copies a NumPy array unless it starts at a multiple of so many bytes.
_ALIGNMENT = 64
# From this size on, one copy less is worth the slower arithmetic of NumPy.
_LARGE_BYTES = 2**27
_ENTRIES_PER_BLOCK = 2**18
_SAMPLED_ROWS = 15


def cast(array: Any, dtype: Any) -> Any:
    """`array.astype(dtype)` without a copy."""
    if not isinstance(array, np.ndarray):
        return array.astype(dtype)
    # JAX remembers a NumPy array's conversion by identity, across precisions, hence the view.
    with np.errstate(over="ignore"):
        return array.astype(dtype, copy=False).view()


def loses_digits(array: Any, dtype: Any) -> bool:
    """Whether it is a NumPy array of a type that `dtype` cannot hold."""
    is_single = np.dtype(dtype).itemsize <= 4
    is_wide = isinstance(array, np.ndarray) and array.dtype.itemsize >= 4
    return is_single and is_wide and array.dtype != np.float32


def is_large_beside_device(array: Any) -> bool:
    """Whether it is a large NumPy array whose copies on the device would share its memory."""
    is_large = isinstance(array, np.ndarray) and array.nbytes >= _LARGE_BYTES
    return is_large and jax.default_backend() == "cpu"


def split(array: Any, dtype: Any) -> DoubleWord:
    """The array in `dtype`, with the digits that it cannot hold kept apart."""
    high = cast(array, dtype)
    if not loses_digits(array, dtype):
        return DoubleWord(high)
    low = _aligned_empty(array.shape, dtype)
    with np.errstate(all="ignore"):
        np.subtract(array, high, dtype=float, out=low, casting="unsafe")
    return DoubleWord(high, low)


def centred(
    matrix: np.ndarray, weights: Any, intercept: bool, dtype: Any
) -> tuple[Any, DoubleWord]:
    """A copy in `dtype` that the device need not copy again, and what was taken off its columns.

    Any centre among the bulk of a column will do, since the device finds the means. It is a median
    of a few rows, or 0 without an intercept. Rows without weight come out finite.
    """
    n, p = matrix.shape
    weights = np.ones(n) if weights is None else np.asarray(weights, float)
    copy = _aligned_empty(matrix.shape, dtype)
    with np.errstate(all="ignore"):
        centre = _median_of_a_few(matrix, weights) if intercept else np.zeros(p)
        # Bad entries stay as they are, for the message that names them.
        offset = split(np.where(np.isfinite(centre.astype(dtype)), centre, 0), dtype)
        wide = float if loses_digits(matrix, dtype) else dtype
        taken = sum(part.astype(wide) for part in offset.parts)
        np.subtract(matrix, taken, dtype=wide, out=copy, casting="unsafe")
    dropped = np.flatnonzero(weights == 0)
    for rows in np.array_split(dropped, len(dropped) * p // _ENTRIES_PER_BLOCK + 1):
        copy[rows] = np.nan_to_num(copy[rows], posinf=0, neginf=0)
    return copy, offset


def _median_of_a_few(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The median of each column, over a few rows that are evenly spaced in weight."""
    totals = np.cumsum(weights)
    places = (np.arange(_SAMPLED_ROWS) + 0.5) / _SAMPLED_ROWS
    sample = matrix[np.searchsorted(totals, places * totals[-1])].astype(float)
    return np.sort(sample, axis=0)[_SAMPLED_ROWS // 2]


def _aligned_empty(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    size = math.prod(shape) * np.dtype(dtype).itemsize
    buffer = np.empty(size + _ALIGNMENT, np.uint8)
    start = -buffer.ctypes.data % _ALIGNMENT
    return buffer[start : start + size].view(dtype).reshape(shape)
