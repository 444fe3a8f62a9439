"""What a design matrix can do, dense ones, and the standardised form of any."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.lanes import is_sharded, lane_mean, typed_as
from jaxgmm._node import Node
from jaxgmm.prox._numerics import root, unit_for

_BLOCK_ENTRIES = 2**17
# Beyond this, a transposed copy costs more than it saves in gathering columns.
_MOST_TRANSPOSED = 2**19


class Moments(NamedTuple):
    """The weighted mean of each column is `centre + rest`, and its standard deviation is `spread`.

    The centre is taken off the entries themselves, and the rest may be taken off the products.
    Without an intercept both are 0, and the spread is the root mean square.
    """

    centre: Array
    rest: Array
    spread: Array


def by_row(vector: Array, like: Array) -> Array:
    """A scalar, or one entry per row of `like`, in a shape that broadcasts to it."""
    return vector[:, None] if vector.ndim == 1 and like.ndim == 2 else vector


def weighted_sum(weights: Array, terms: Array) -> Array:
    """Over the rows. `weights` is a scalar if they are all alike."""
    return (
        jnp.sum(by_row(weights, terms) * terms, axis=0)
        if weights.ndim
        else weights * jnp.sum(terms, axis=0)
    )


class Design(Node):
    """An n × p matrix. Products take a vector, or a matrix with a column for each target."""

    dense: ClassVar[bool] = False

    @property
    def shape(self) -> tuple[int, int]:
        raise NotImplementedError

    def product(self, w: Array) -> Array:
        raise NotImplementedError

    def adjoint(self, r: Array) -> Array:
        raise NotImplementedError

    def astype(self, dtype: Any) -> "Design":
        return self

    def moments(self, weights: Array, intercept: bool) -> Moments:
        raise NotImplementedError

    def standardised(self, moments: Moments, factor: Array, weights: Array) -> "Design":
        """(X − mean)·factor."""
        return Implicit(self._less(moments.centre), moments.rest, factor)

    def gram(
        self, moments: Moments, factor: Array, weights: Array, y: Array
    ) -> tuple[Array, Array]:
        """XᵀWX and XᵀWy for the standardised design, summed over blocks of rows so that X is never copied."""
        n, p = self.shape
        size = n if is_sharded(self) else min(n, max(self._block_entries // p, 512))
        roots = jnp.broadcast_to(root(weights), (n,))

        def products(start: Any, roots: Array, targets: Array) -> tuple[Array, Array]:
            columns = (_standard_rows(self._rows(start, size), moments, factor) * roots[:, None]).T
            return square(columns), Columns(columns).adjoint(by_row(roots, targets) * targets)

        def add(index: Any, total: tuple[Array, Array]) -> tuple[Array, Array]:
            # The last block is moved back to fit, and the rows that it repeats get no weight.
            start = jnp.minimum(index * size, n - size)
            shares, targets = (lax.dynamic_slice_in_dim(whole, start, size) for whole in (roots, y))
            shares = jnp.where(start + jnp.arange(size) >= index * size, shares, 0)
            return tree.add(total, products(start, shares, targets))

        if size == n:
            return products(0, roots, y)
        zeros = jnp.zeros_like(factor, shape=(p, p)), jnp.zeros_like(y, shape=(p, *y.shape[1:]))
        return lax.fori_loop(0, -(-n // size), add, typed_as(jnp.any(y * factor[0] > 0), zeros))

    def columns(self, chosen: Array | None) -> Array:
        """Some columns of a dense, standardised design, or all of them, as rows."""
        raise NotImplementedError

    @property
    def _block_entries(self) -> int:
        return _BLOCK_ENTRIES

    def _rows(self, start: Any, count: int) -> Array:
        raise NotImplementedError

    def _less(self, centre: Array) -> "Design":
        return self


class Dense(Design):
    _leaves = ("matrix",)
    dense = True
    matrix: Array

    def __init__(self, matrix: Any) -> None:
        self._set(matrix=matrix)

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def product(self, w: Array) -> Array:
        return self.matrix @ w

    def adjoint(self, r: Array) -> Array:
        return jnp.tensordot(r, self.matrix, (0, 0)).T

    def columns(self, chosen: Array | None) -> Array:
        return (self.matrix if chosen is None else self.matrix[:, chosen]).T

    def astype(self, dtype: Any) -> "Dense":
        return Dense(cast(self.matrix, dtype))

    def moments(self, weights: Array, intercept: bool) -> Moments:
        centre = rest = jnp.zeros_like(self.matrix, shape=self.shape[1:])
        fixed = lax.stop_gradient(self.matrix)
        low, high = jnp.min(fixed, axis=0), jnp.max(fixed, axis=0)
        # Any centre near the mean will do, so lanes that differ only in their weights share one matrix.
        common = lane_mean(lax.stop_gradient(weights))
        if intercept:
            centre = jnp.clip(weighted_sum(common, fixed), low, high)  # exact for a constant column
            near = self.matrix - centre[None]
            rest = weights @ near if weights.ndim else weighted_sum(weights, near)
        near = fixed - centre[None]
        if weights.ndim:
            unit = unit_for(weighted_sum(common, jnp.abs(near)))
            variance = jnp.sum(
                ((near - rest[None]) * (1 / unit)[None] * root(weights)[:, None]) ** 2, axis=0
            )
        else:
            # The rest is then a mere rounding error.
            unit = unit_for(jnp.maximum(high - centre, centre - low))
            variance = weighted_sum(weights, (near * (1 / unit)[None]) ** 2)
        return Moments(centre, rest, lax.stop_gradient(unit * root(variance)))

    def standardised(self, moments: Moments, factor: Array, weights: Array) -> Design:
        if weights.ndim or self.matrix.size > _MOST_TRANSPOSED:
            return super().standardised(moments, factor, weights)
        return Columns(_standard_rows(self.matrix, moments, factor).T)

    def _rows(self, start: Any, count: int) -> Array:
        return (
            self.matrix
            if count == len(self.matrix)
            else lax.dynamic_slice_in_dim(self.matrix, start, count)
        )

    def _less(self, centre: Array) -> Design:
        near = self.matrix - centre[None]
        return Dense(near) if near.size > _MOST_TRANSPOSED else Columns(near.T)


def cast(array: Any, dtype: Any) -> Any:
    """Without a copy. JAX remembers a NumPy array's conversion by identity, across precisions, hence the view."""
    return (
        array.astype(dtype, copy=False).view()
        if isinstance(array, np.ndarray)
        else array.astype(dtype)
    )


def _standard_rows(rows: Array, moments: Moments, factor: Array) -> Array:
    return (rows - moments.centre[None] - moments.rest[None]) * factor[None]


def square(rows: Array) -> Array:
    """rows·rowsᵀ. The barrier keeps XLA from folding a transpose into the product, which is far slower."""
    rows = lax.optimization_barrier(rows)
    return jnp.tensordot(rows, rows, (1, 1))


class Columns(Design):
    """A dense matrix stored by columns, which are then cheap to gather."""

    _leaves = ("transposed",)
    dense = True
    transposed: Array

    def __init__(self, transposed: Array) -> None:
        self._set(transposed=transposed)

    @property
    def shape(self) -> tuple[int, int]:
        return self.transposed.shape[1], self.transposed.shape[0]

    def product(self, w: Array) -> Array:
        return jnp.tensordot(w, self.transposed, (0, 0)).T

    def adjoint(self, r: Array) -> Array:
        return jnp.tensordot(r, self.transposed, (0, 1)).T

    def columns(self, chosen: Array | None) -> Array:
        return self.transposed if chosen is None else self.transposed[chosen]


class Implicit(Design):
    """(X − mean)·factor, with X left as it is."""

    _leaves = ("design", "mean", "factor")
    design: Design
    mean: Array
    factor: Array

    def __init__(self, design: Design, mean: Array, factor: Array) -> None:
        self._set(design=design, mean=mean, factor=factor)

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape

    def product(self, w: Array) -> Array:
        w = by_row(self.factor, w) * w
        return self.design.product(w) - weighted_sum(self.mean, w)[None]

    def adjoint(self, r: Array) -> Array:
        return by_row(self.factor, r) * (
            self.design.adjoint(r) - by_row(self.mean, r) * jnp.sum(r, 0, keepdims=True)
        )

    def columns(self, chosen: Array | None) -> Array:
        mean, factor = (
            (self.mean, self.factor) if chosen is None else (self.mean[chosen], self.factor[chosen])
        )
        return (self.design.columns(chosen) - mean[:, None]) * factor[:, None]
