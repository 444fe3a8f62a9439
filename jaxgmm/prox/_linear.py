"""Linear constraints: one inequality, or a system of equations."""

import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax
from jax.scipy.linalg import solve_triangular
from jax.typing import ArrayLike

from jaxgmm._core.checks import is_traced
from jaxgmm._core.numerics import (
    allowance,
    largest,
    nonzero,
    norm,
    products,
    rounding,
    unit_for,
    with_derivatives_of,
)
from jaxgmm.prox._base import FINITE, Rule, finite_array, in_precision, spread
from jaxgmm.prox._constraint import Constraint

_matmul = functools.partial(jnp.matmul, precision="highest")


class Halfspace(Constraint):
    """The constraint ⟨a, x⟩ ≤ b. For complex x it bounds the real part of Σ conj(a)·x.

    Args:
        a: A scalar or one entry per coordinate, not all zero.
        b: A scalar; `inf` for no constraint.
    """

    _leaves = ("_a", "_b")
    _by_coordinate = ("_a",)
    _rules: ClassVar[dict[str, Rule]] = {
        "_a": FINITE,
        "_b": Rule(lambda bound: bound > -np.inf, "a number above -inf"),
    }
    _a: Any
    _b: Any

    def __init__(self, a: ArrayLike, b: ArrayLike) -> None:
        self._set(_a=finite_array("a", a))
        self._store(b=b)
        if not is_traced(self._a) and not self._a.any():
            raise ValueError("a must have an entry that is not zero")

    def _valid(self) -> Array:
        return super()._valid() & jnp.any(self._a != 0)

    def _split(self, x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
        if jnp.iscomplexobj(self._a):
            _refuse_mixed(self, x)
        return super()._split(x)

    def _boundary(self, x: Array) -> tuple[Array, Array]:
        """a and b, rescaled so that ‖a‖² is in range."""
        a = jnp.broadcast_to(spread("a", self._a, x), x.shape)
        unit = unit_for(largest(a))
        return a / unit, spread("b", self._b, x) / unit

    def _contains(self, x: Array) -> Array:
        a, b = self._boundary(x)
        return jnp.sum(products(a, x)) - b <= rounding(x) * jnp.sum(jnp.abs(a) * jnp.abs(x))

    def _prox(self, v: Array, step: Array) -> Array:
        a, b = self._boundary(v)

        def overshoot(x: Array) -> Array:
            excess = jnp.sum(products(a, x)) - b
            return jnp.where(excess <= 0, 0, excess) / nonzero(jnp.sum(products(a, a))) * a

        x = v - overshoot(v)
        # The error in x is relative to v, which may be far larger. A reflection puts it on the inside.
        return with_derivatives_of(x - 2 * overshoot(x), x)


class Affine(Constraint):
    """The constraint A·x = b, with x read as one long vector. A is factorised once, here.

    Args:
        A: A dense matrix with a column per coordinate, or a vector for one equation. Rows may be redundant.
        b: One entry per row of A, or a scalar for all of them.
    """

    _leaves = ("_basis", "_levels", "_misfit")
    _basis: Any  # orthonormal rows that span those of A, and a zero row for each redundant one
    _levels: Any  # basis·x on the set
    _misfit: Any  # how far b is from the range of A, where rounding explains up to 1

    def __init__(self, A: ArrayLike, b: ArrayLike) -> None:
        matrix, target = finite_array("A", A), finite_array("b", b)
        if matrix.ndim not in (1, 2) or matrix.size == 0:
            raise ValueError(
                f"A must be a matrix with at least one row and column, got shape {matrix.shape}"
            )
        matrix = matrix.reshape(-1, matrix.shape[-1])
        if target.shape not in ((), matrix.shape[:1]):
            raise ValueError(
                f"b must have an entry for each of the {len(matrix)} rows of A, got {target.shape}"
            )
        with jax.default_matmul_precision("highest"):
            basis, levels, misfit = _orthonormalise(matrix, target, _epsilon(A), _epsilon(b))
        if not is_traced(misfit) and misfit > 1:
            raise ValueError("A and b are inconsistent: no x satisfies A @ x = b")
        self._set(_basis=basis, _levels=levels, _misfit=misfit)

    def _valid(self) -> Array:
        return jnp.asarray(self._misfit <= 1)

    def _split(self, x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
        _refuse_mixed(self, x)
        return super()._split(x)

    def _check(self, x: Array) -> None:
        if self._basis.shape[1] != x.size:
            raise ValueError(
                f"A has {self._basis.shape[1]} columns, but x has {x.size} coordinates"
            )
        self._equations(x)

    def _equations(self, x: Array) -> tuple[Array, Array]:
        return in_precision("A", self._basis, x), in_precision("b", self._levels, x)

    def _contains(self, x: Array) -> Array:
        basis, levels = self._equations(x)
        return norm(_matmul(basis, x.ravel()) - levels) <= rounding(x) * norm(x)

    def _prox(self, v: Array, step: Array) -> Array:
        basis, levels = self._equations(v)

        def project(x: Array) -> Array:
            return x - _matmul(_matmul(basis, x) - levels, jnp.conj(basis))

        # One pass leaves an error relative to v, and a second one relative to x. If the second removes most
        # of x, then x was all error, and the point of the set nearest to the origin is as good an answer.
        once = project(v.ravel())
        twice = project(once)
        x = jnp.where(norm(twice) < norm(once) / 2, _matmul(levels, jnp.conj(basis)), twice)
        return with_derivatives_of(x, once).reshape(v.shape)


def _orthonormalise(
    matrix: Any, target: Any, matrix_eps: float, target_eps: float
) -> tuple[Any, Any, Any]:
    """The fields of `Affine`. NumPy factorises a concrete matrix, in float64 and outside any program."""
    traced = is_traced(matrix)
    xp: Any = jnp if traced else np
    frozen = lax.stop_gradient(matrix) if traced else matrix
    finite = xp.isfinite(frozen).all()
    sizes = xp.abs(frozen).max(axis=1, keepdims=True)
    sizes = xp.where(
        sizes > 0, sizes, 1
    )  # the units of an equation must not decide whether it counts
    left, values, basis = xp.linalg.svd(xp.where(finite, frozen / sizes, 0), full_matrices=False)
    kept = values > allowance(matrix_eps, max(matrix.shape)) * values[0]
    mix = xp.where(kept, 1 / xp.where(kept, values, 1), 0)[:, None] * left.conj().T
    basis = basis * kept[:, None]

    xp = jnp if is_traced((matrix, target)) else np
    target = target / sizes[:, 0]
    levels = xp.matmul(mix, target)
    miss = xp.abs(target - xp.matmul(left, values * levels)).max()
    explained = math.sqrt(max(matrix_eps, target_eps)) * (
        xp.abs(target).max() + xp.abs(levels).max()
    )
    misfit = xp.where(finite, miss / xp.where(explained > 0, explained, 1), xp.inf)
    if traced:
        # Singular vectors have no derivative at ties. A constant mix of the rows spans the same space
        # nearby, and Cholesky keeps it orthonormal.
        rows = with_derivatives_of(basis, mix @ (matrix / sizes))
        factor = jnp.linalg.cholesky(rows @ rows.conj().T + jnp.diag(~kept))
        basis = solve_triangular(factor, rows, lower=True)
        levels = solve_triangular(factor, levels, lower=True)
    return basis, levels, lax.stop_gradient(misfit) if is_traced(misfit) else misfit


def _epsilon(given: Any) -> float:
    """The precision in which a parameter arrived, which decides what counts as redundant."""
    dtype = (jnp.asarray(given) if is_traced(given) else np.asarray(given)).dtype
    if not jnp.issubdtype(dtype, jnp.inexact):
        dtype = np.dtype(jnp.result_type(float) if is_traced(given) else float)
    return float(min(jnp.finfo(dtype).eps, np.finfo(np.float32).eps))


def _refuse_mixed(penalty: Constraint, x: ArrayTree) -> None:
    """The projection would give real leaves an imaginary part."""
    if len({jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)}) > 1:
        raise TypeError(
            f"penalty {type(penalty).__name__} needs leaves that are all real or all complex"
        )
