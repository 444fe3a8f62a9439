"""The Gram matrix XᵀWX, which is the Hessian of a squared loss, as one more design."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import platform, tree
from jaxgmm._core.lanes import typed_as
from jaxgmm._core.numerics import root
from jaxgmm.linear._designs.base import Design, InputDesign, Moments, standardised_rows
from jaxgmm.linear._designs.dense import Columns
from jaxgmm.linear._rows import by_row

# A block of rows has at least so many, and its product takes as long as so many launches.
_FEWEST_ROWS = 512
_LAUNCHES_PER_BLOCK = 200
_WIDEST_NUMBER_BYTES = 8


class Gram(Design):
    """A Gram matrix that is stored."""

    matrix: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.matrix.shape[0], self.matrix.shape[1]

    def product(self, w: Array) -> Array:
        return Columns(transposed=self.matrix).product(w)

    def block(self, chosen: Array | None) -> Array:
        """The Gram matrix of some columns, or of all."""
        return self.matrix if chosen is None else self.matrix[chosen][:, chosen]


class ImplicitGram(Design):
    """A Gram matrix that is applied as a product with X and one with Xᵀ."""

    design: Design
    weights: Array

    @property
    def shape(self) -> tuple[int, int]:
        return self.design.shape[1], self.design.shape[1]

    def product(self, w: Array) -> Array:
        image = self.design.product(w)
        return self.design.adjoint(by_row(self.weights, image) * image)

    def block(self, chosen: Array | None) -> Array:
        """The Gram matrix of some columns, or of all."""
        return square(self.design.columns(chosen) * jnp.sqrt(self.weights).reshape(1, -1))


def square(rows: Array) -> Array:
    """rows·rowsᵀ."""
    # The barrier keeps XLA from folding a transpose into the product, which is far slower.
    rows = lax.optimization_barrier(rows)
    return jnp.tensordot(rows, rows, (1, 1))


def form_gram(
    design: InputDesign, moments: Moments, factor: Array, weights: Array, y: Array
) -> tuple[Gram, Array]:
    """XᵀWX and XᵀWy for the standardised X, summed over blocks of rows so that X is not copied."""
    n, p = design.shape

    def rows_per_block(costs: platform.Costs) -> int:
        """A CPU wants blocks that stay in its cache, and an accelerator few launches."""
        if platform.is_sharded(design):
            return n
        in_cache = costs.cache_bytes // (_WIDEST_NUMBER_BYTES * p)
        busy = int(_LAUNCHES_PER_BLOCK * costs.launch / (2 * p * p * costs.flop))
        return min(n, max(in_cache, busy, design.fewest_rows, _FEWEST_ROWS))

    matrix, correlations = platform.with_plan(
        rows_per_block, _sum_blocks, design, moments, factor, jnp.broadcast_to(weights, (n,)), y
    )
    return Gram(matrix=matrix), correlations


def _sum_blocks(
    size: int, design: InputDesign, moments: Moments, factor: Array, weights: Array, y: Array
) -> tuple[Array, Array]:
    n, p = design.shape
    roots = root(weights)

    def products(start: Any, roots: Array, targets: Array) -> tuple[Array, Array]:
        rows = standardised_rows(design.rows(start, size), moments, factor) * roots[:, None]
        block = Columns(transposed=rows.T)
        return square(block.transposed), block.adjoint(by_row(roots, targets) * targets)

    def add_block(index: Any, total: tuple[Array, Array]) -> tuple[Array, Array]:
        # The last block is moved back to fit, and the rows that it repeats get no weight.
        start = jnp.minimum(index * size, n - size)
        is_new = start + jnp.arange(size, dtype=start.dtype) >= index * size
        own_roots = jnp.where(is_new, lax.dynamic_slice_in_dim(roots, start, size), 0)
        return tree.add(total, products(start, own_roots, lax.dynamic_slice_in_dim(y, start, size)))

    if size == n:
        return products(0, roots, y)
    zeros = jnp.zeros_like(factor, shape=(p, p)), jnp.zeros_like(y, shape=(p, *y.shape[1:]))
    depends_on_all = jnp.any(y * factor[0] > 0)
    return lax.fori_loop(0, -(-n // size), add_block, typed_as(depends_on_all, zeros))
