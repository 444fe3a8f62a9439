"""The forms in which users give a linear map."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from jax import Array
from jax.experimental.sparse import BCOO, BCSR
from jax.tree_util import Partial

from jaxgmm._core.node import ArrayTree, Node, static
from jaxgmm._core.numerics import ravel, real_dtype
from jaxgmm._jax.tracing import is_hidden
from jaxgmm._objective.parameters import finite_array


class Sparse(Node):
    """A matrix by its entries. They stay in NumPy, and so in full precision, until they meet x."""

    entries: Any
    rows: Any
    columns: Any
    shape: tuple[int, int] = static()

    def times(self, x: Array) -> Array:
        # Padding points past the last row and column.
        gathered = x.at[self.columns].get(mode="fill", fill_value=0)
        entries = _in_precision(self.entries, x).reshape(-1, *[1] * (x.ndim - 1))
        return jax.ops.segment_sum(entries * gathered, self.rows, self.shape[0])

    def as_scipy(self) -> Any:
        is_entry = np.asarray((self.rows < self.shape[0]) & (self.columns < self.shape[1]))
        entries, *places = (np.asarray(part)[is_entry] for part in jax.tree.leaves(self))
        return scipy.sparse.coo_array((entries, tuple(places)), self.shape)


def checked_operator(operator: Any) -> Any:
    """A `Partial`, a `Sparse` or an array."""
    if isinstance(operator, BCOO | BCSR) or scipy.sparse.issparse(operator):
        return _checked_sparse(operator)
    if isinstance(operator, scipy.sparse.linalg.LinearOperator):
        raise TypeError("operator must be traceable by JAX, which SciPy's LinearOperator is not")
    if callable(operator):
        return operator if isinstance(operator, Partial) else Partial(operator)
    matrix = finite_array("operator", operator)
    if matrix.ndim != 2:
        raise ValueError(f"operator must be a function or a matrix, got shape {matrix.shape}")
    return matrix


def apply(operator: Any, x: ArrayTree) -> ArrayTree:
    """Kx, in the precision of x."""
    with jax.default_matmul_precision("highest"), jax.numpy_dtype_promotion("standard"):
        if isinstance(operator, Partial):
            return jax.tree.map(lambda leaf: _in_precision(leaf, x), operator(x))
        operand = _operand(operator.shape, x)
        if isinstance(operator, Sparse):
            return operator.times(operand)
        return jnp.tensordot(_in_precision(operator, x), operand, 1)


def _checked_sparse(matrix: Any) -> Sparse:
    if len(matrix.shape) != 2:
        raise ValueError(f"operator must be a function or a matrix, got shape {matrix.shape}")
    if scipy.sparse.issparse(matrix):
        matrix = matrix.tocoo()
        rows, columns = (np.array(places, np.int32) for places in (matrix.row, matrix.col))
    else:
        matrix = matrix.to_bcoo() if isinstance(matrix, BCSR) else matrix
        matrix = matrix.update_layout(n_batch=0, n_dense=0)
        rows, columns = (matrix.indices if is_hidden(matrix) else np.asarray(matrix.indices)).T
    entries = finite_array("operator", matrix.data)
    return Sparse(entries=entries, rows=rows, columns=columns, shape=tuple(map(int, matrix.shape)))


def _operand(shape: tuple[int, ...], x: ArrayTree) -> Array:
    """x as one long vector if the matrix fits that, and else as columns."""
    vector, _ = ravel(x)
    if shape[1] == vector.size:
        return vector
    first, *others = jax.tree.leaves(x)
    if others or first.shape[:1] != shape[1:]:
        raise ValueError(
            f"operator has shape {shape}, which does not fit x of shape "
            f"{jax.tree.map(jnp.shape, x)}"
        )
    return first


def _in_precision(array: Any, x: ArrayTree) -> Array:
    real = real_dtype(x)
    return jnp.asarray(
        array, np.result_type(real, np.complex64) if jnp.iscomplexobj(array) else real
    )
