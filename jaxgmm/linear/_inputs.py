"""Checking the data of a linear model, and bringing it into one form."""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm._core.checks import is_hidden, is_traced, one_of, require, static_int
from jaxgmm._node import Node
from jaxgmm.linear._design import Dense, Design
from jaxgmm.linear._losses import NAMED, Loss, UserLoss
from jaxgmm.linear._operator import MatrixFree, Operator
from jaxgmm.linear._sparse import Sparse

_MOST_CLASSES = 100_000


class Data(Node):
    """Checked data. The offsets were taken off X and y before they were rounded to JAX's precision."""

    _leaves = ("design", "y", "weights", "x_offset", "y_offset", "loss")
    design: Design
    y: Any
    weights: Any
    x_offset: Any
    y_offset: Any
    loss: Loss
    fit_intercept: bool
    dtype: Any  # of the coefficients

    def __init__(
        self,
        X: Any,
        y: Any,
        loss: str | Callable[..., Any],
        fit_intercept: bool,
        sample_weight: Any,
        num_classes: Any,
    ) -> None:
        chosen = UserLoss(loss) if callable(loss) else NAMED[one_of("loss", loss, NAMED)]
        design, y = as_design(X), as_numbers("y", y)
        n, p = design.shape
        if n == 0 or p == 0:
            raise ValueError(f"X has no {'rows' if n == 0 else 'columns'}: its shape is {(n, p)}")
        if y.ndim not in (1, 2) or 0 in y.shape[1:]:
            raise ValueError(
                f"y must be a vector, or a matrix with a column for each target, got shape {y.shape}"
            )
        if len(y) != n:
            raise ValueError(f"X and y differ in length: X has {n} rows and y has {len(y)}")
        require("y", y, np.isfinite, "finite, with no NaN or inf")
        if num_classes is not None and chosen.name != "multinomial":
            raise ValueError("num_classes goes with loss='multinomial' and no other")

        labels = chosen.name in ("logistic", "multinomial")
        dtype = _common_dtype([*_entries(design), *([] if labels and _entries(design) else [y])])
        y = _one_hot(y, num_classes) if chosen.name == "multinomial" else y
        require("y", y, chosen.allows, chosen.targets)
        self._set(
            loss=chosen,
            fit_intercept=bool(fit_intercept),
            dtype=dtype,
            weights=_weights(sample_weight, n),
        )
        self._set(design=design, y=y, x_offset=0.0, y_offset=0.0)
        if fit_intercept and not is_hidden((y, self.weights)):
            self._require_finite_intercept()
        if fit_intercept and self.working_dtype == np.float32:
            self._centre_before_rounding()
        # One dtype for each precision: integers would compile anew, and 64-bit ones could wrap.
        self._set(y=self.y.astype(self.working_dtype))
        self._set(design=self.design.astype(self.working_dtype))

    @property
    def working_dtype(self) -> Any:
        return (
            np.promote_types(self.dtype, np.float32)
            if self.dtype.itemsize >= 4
            else np.dtype(np.float32)
        )

    def _require_finite_intercept(self) -> None:
        if self.loss.name not in ("logistic", "multinomial", "poisson"):
            return
        counted = (
            np.asarray(self.y)
            if self.weights is None
            else np.asarray(self.y)[np.asarray(self.weights) > 0]
        )
        if self.loss.name == "poisson" and not counted.any():
            raise ValueError("y is 0 for every sample with weight, so the best intercept is -inf")
        if self.loss.name != "poisson" and (counted == counted[0]).all():
            raise ValueError(
                "y holds only one class among the samples with weight, so the best intercept is infinite"
            )

    def _centre_before_rounding(self) -> None:
        weights = (
            None
            if self.weights is None or is_hidden(self.weights)
            else np.asarray(self.weights, float)
        )

        def centred(array: Any) -> tuple[Any, Any]:
            if (
                not isinstance(array, np.ndarray)
                or array.dtype.itemsize < 4
                or array.dtype == np.float32
            ):
                return array, 0.0
            with np.errstate(all="ignore"):
                mean = array.mean(axis=0) if weights is None else weights @ array / weights.sum()
                # An offset that float32 can hold is added back without error.
                mean = np.asarray(mean, np.float32)
                return np.subtract(
                    array,
                    mean,
                    dtype=float,
                    out=np.empty(array.shape, np.float32),
                    casting="unsafe",
                ), mean

        if isinstance(self.design, Dense):
            matrix, offset = centred(self.design.matrix)
            self._set(design=Dense(matrix), x_offset=offset)
        if self.loss.name == "squared":
            y, offset = centred(self.y)
            self._set(y=y, y_offset=offset)

    def explain_failure(self) -> None:
        """Raises if X is not finite. Looking costs a pass over it, so this waits until a fit has failed."""
        for entries in _entries(self.design):
            require(
                "X", entries, np.isfinite, f"finite in {self.working_dtype}, with no NaN or inf"
            )
        require("y", self.y, np.isfinite, f"finite in {self.working_dtype}")


def as_numbers(name: str, value: Any) -> Any:
    """A real JAX or NumPy array."""
    if isinstance(value, jax.Array):
        array: Any = value
    elif isinstance(value, list | tuple) and _starts_traced(value):
        array = jnp.asarray(value)
    elif np.ma.isMaskedArray(value) and np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries: drop or fill them")
    else:
        try:
            array = np.asarray(value.toarray() if _is_scipy_sparse(value) else value)
            if array.dtype == object:
                array = array.astype(float)
        except (TypeError, ValueError) as error:
            raise TypeError(
                f"{name} must be a rectangular array of numbers with none missing: {error}"
            ) from None
    if jnp.issubdtype(array.dtype, jnp.complexfloating):
        raise TypeError(f"{name} is complex, and linear models are real: use jaxgmm.minimize")
    if not any(jnp.issubdtype(array.dtype, kind) for kind in (np.floating, np.integer, np.bool_)):
        raise TypeError(f"{name} must hold numbers, got dtype {array.dtype}")
    return array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array


def as_design(X: Any) -> Design:
    if isinstance(X, Operator):
        return MatrixFree(X)
    sparse = sys.modules.get("jax.experimental.sparse")
    if sparse is not None and isinstance(X, sparse.BCOO | sparse.BCSR):
        return _from_bcoo(X.to_bcoo() if isinstance(X, sparse.BCSR) else X)
    if (
        hasattr(X, "sparse")
        and hasattr(X.sparse, "to_coo")
        and all(kind.fill_value == 0 for kind in X.dtypes)
    ):
        X = X.sparse.to_coo()
    if not _is_scipy_sparse(X):
        X = as_numbers("X", X)
    if X.ndim != 2:
        raise ValueError(f"X must be a matrix with a row for each sample, got shape {X.shape}")
    if not _is_scipy_sparse(X):
        return Dense(X)
    if X.format not in ("csr", "csc") or not X.has_canonical_format:
        X = X.tocsr(copy=True)
        X.sum_duplicates()
    X = X.tocoo(copy=False)
    # Stored zeros round the count of entries up, so that a similar matrix compiles nothing.
    grain = max(2 ** (X.nnz.bit_length() - 4), 256)
    parts = (
        as_numbers("X", X.data),
        X.row.astype(np.int32, copy=False),
        X.col.astype(np.int32, copy=False),
    )
    entries, rows, cols = (
        np.append(part, np.zeros(grain - X.nnz % grain, part.dtype)) for part in parts
    )
    return Sparse(entries, rows, cols, X.shape, int(np.bincount(X.col).max(initial=0)))


def _from_bcoo(X: Any) -> Sparse:
    if X.ndim != 2:
        raise ValueError(f"X must be a matrix with a row for each sample, got shape {X.shape}")
    if X.n_batch or X.n_dense:
        X = X.update_layout(n_batch=0, n_dense=0)
    if not X.unique_indices:
        X = X.sum_duplicates(nse=X.nse, remove_zeros=False)
    # Padding has indices past the end.
    inside = (X.indices[:, 0] < X.shape[0]) & (X.indices[:, 1] < X.shape[1])
    rows, cols = jnp.where(inside, X.indices.T, 0).astype(jnp.int32)
    return Sparse(jnp.where(inside, as_numbers("X", X.data), 0), rows, cols, X.shape, X.shape[0])


def _is_scipy_sparse(value: Any) -> bool:
    sparse = sys.modules.get("scipy.sparse")
    return sparse is not None and sparse.issparse(value)


def _starts_traced(nested: Any) -> bool:
    return len(nested) > 0 and is_traced(
        nested[0] if isinstance(nested[0], list | tuple) else nested
    )


def _entries(design: Design) -> list[Any]:
    return (
        [design.matrix]
        if isinstance(design, Dense)
        else [design.entries]
        if isinstance(design, Sparse)
        else []
    )


def _common_dtype(arrays: list[Any]) -> Any:
    floats = [array.dtype for array in arrays if jnp.issubdtype(array.dtype, jnp.floating)]
    widest = [
        np.dtype(float) if dtype.itemsize > 8 else dtype for dtype in floats or [np.dtype(float)]
    ]
    return jnp.result_type(*map(jax.dtypes.canonicalize_dtype, widest))


def _one_hot(y: Any, num_classes: Any) -> Any:
    if y.ndim == 2 and y.shape[1] > 1:
        if num_classes not in (None, y.shape[1]):
            raise ValueError(
                f"num_classes is {num_classes}, but y has {y.shape[1]} one-hot columns"
            )
        return y
    y = y.reshape(-1) if is_hidden(y) else np.asarray(y).reshape(-1)
    if num_classes is None and is_hidden(y):
        raise TypeError(
            "y is traced, so its labels do not tell the number of classes: pass num_classes"
        )
    count = (
        _MOST_CLASSES
        if num_classes is None
        else static_int("num_classes", num_classes, 2, _MOST_CLASSES)
    )
    require(
        "y",
        y,
        lambda c: (c >= 0) & (c < count) & (c % 1 == 0),
        f"whole class labels from 0 to {count - 1:,}",
    )
    return y[:, None] == np.arange(max(int(y.max()) + 1, 2) if num_classes is None else count)[None]


def _weights(sample_weight: Any, n: int) -> Any:
    if sample_weight is None:
        return None
    weights = as_numbers("sample_weight", sample_weight)
    if weights.shape not in ((), (n,)):
        raise ValueError(
            f"sample_weight must have one entry for each of the {n} rows of X, got shape {weights.shape}"
        )
    require("sample_weight", weights, np.isfinite, "finite, with no NaN or inf")
    require("sample_weight", weights, lambda weight: weight >= 0, "non-negative")
    if is_hidden(weights):
        return jnp.broadcast_to(weights, (n,))
    if not np.any(weights):
        raise ValueError(
            "sample_weight is zero for every sample; it needs at least one non-zero weight"
        )
    if isinstance(weights, np.ndarray):
        weights = weights.astype(float) / weights.max()
    return weights * np.ones(n, np.float32)
