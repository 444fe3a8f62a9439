"""The nuclear norm, which lowers the rank of a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.numerics import (
    largest,
    nonzero,
    products,
    promoted,
    unit_for,
    with_derivatives_of,
)
from jaxgmm._objective.capabilities import Dual, Path, Traits
from jaxgmm._objective.parameters import NON_NEGATIVE, aligned, parameter, times, times_step
from jaxgmm._objective.penalty import AlphaPath
from jaxgmm.prox._base import Penalty


class Nuclear(Penalty):
    """α times the sum of the singular values of a matrix.

    Args:
        alpha: A non-negative scalar.
    """

    _alpha: Any = parameter(NON_NEGATIVE)

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)

    def _value(self, x: Array) -> Array:
        return times(aligned("alpha", self._alpha, x), jnp.sum(_singular_values(x)))

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = times_step(aligned("alpha", self._alpha, v), step)
        rows, columns = v.shape
        return _shrink(v, threshold) if rows >= columns else _shrink(v.T, threshold).T

    @property
    def _traits(self) -> Traits:
        return Traits(needs_one_array=True, without_bounds=True)

    @property
    def _dual(self) -> Dual["Nuclear"]:
        return _Dual(self)

    @property
    def _path(self) -> Path["Nuclear"]:
        return _Path(self)

    def _check(self, x: Array) -> None:
        if x.ndim != 2:
            raise ValueError(f"penalty Nuclear needs a matrix, got shape {x.shape}")


class _Dual(Dual[Nuclear]):
    """Ψ* is the indicator of the matrices whose spectral norm is at most α."""

    def exists(self, x: Array) -> Array:
        return jnp.asarray(self.penalty._alpha > 0)

    def scale(self, z: Array) -> Array:
        alpha = aligned("alpha", self.penalty._alpha, z)
        spectral_norm = largest(_singular_values(z))
        return jnp.where(spectral_norm <= alpha, 1, alpha / nonzero(spectral_norm))

    def gap(self, x: Array, z: Array) -> Array:
        return self.penalty._value(x) - jnp.sum(products(x, z))


class _Path(AlphaPath[Nuclear]):
    def alpha_max(self, z: Array) -> Array:
        return largest(_singular_values(z))


def _safe_for_svd(x: Array) -> tuple[Array, Array]:
    """x as a matrix on which an SVD is sure to end, and a factor that is NaN unless x is finite."""
    finite = jnp.all(jnp.isfinite(x))
    unit = unit_for(largest(x))
    return jnp.where(finite, x / promoted(unit, x), 0), jnp.where(finite, unit, jnp.nan)


def _singular_values(x: Array) -> Array:
    scaled, unit = _safe_for_svd(x)
    return unit * jnp.linalg.svd(scaled, compute_uv=False)


@jax.jit
def _shrink(v: Array, threshold: Array) -> Array:
    """Singular value thresholding (Cai, Candès and Shen, 2010) of a tall matrix.

    Singular vectors have no derivative at equal or zero singular values, although the result has.
    So the SVD only supplies the value, and a constant basis for `_shrinking_factor`.
    """
    scaled, unit = _safe_for_svd(v)
    left, values, right = jnp.linalg.svd(lax.stop_gradient(scaled), full_matrices=False)
    ceiling = largest(values) + 1  # every threshold above the top singular value acts alike
    t = jnp.where(threshold / unit < ceiling, threshold / unit, ceiling)
    level = lax.stop_gradient(t)
    kept = jnp.maximum(values - level, 0)

    with jax.default_matmul_precision("highest"):
        rotated = scaled @ right.conj().T
        lost = jnp.where(level == 0, 0, level / nonzero(jnp.maximum(values, level)))
        # The error of an SVD goes with what it rebuilds, so that is the smaller part.
        x = jnp.where(
            2 * level < largest(values),
            scaled - (rotated * promoted(lost, v)[None, :]) @ right,
            (left * promoted(kept, v)[None, :]) @ right,
        )
        columns = with_derivatives_of(left * promoted(values, v)[None, :], rotated)
        formula = columns @ _shrinking_factor(columns, values, t) @ right
        return promoted(unit, v) * with_derivatives_of(x, formula)


def _shrinking_factor(columns: Array, values: Array, t: Array) -> Array:
    """max(σ − t, 0) / max(σ, t), as a matrix function of σ² = columnsᴴ·columns.

    The columns are orthogonal and have the norms `values`, so the result is diagonal. It is built
    as the root of three matrix equations in turn, which give it derivatives of every order.
    """
    level = lax.stop_gradient(t)
    kept = jnp.maximum(values - level, 0)
    floor = jnp.maximum(values, level)
    gaps = (values - level) * (values + level)
    shares = jnp.where(level == 0, 1, kept / nonzero(floor))
    eye = jnp.eye(len(values), dtype=columns.dtype)
    t = promoted(t, eye)

    def anticommutator(a: Array, b: Array) -> Array:
        return a @ b + b @ a

    # σ² − t²
    gram = columns.conj().T @ columns
    gap = with_derivatives_of(eye * promoted(gaps, eye)[None, :], gram - t * t * eye)
    # max(σ² − t², 0)
    excess = _diagonal_root(
        lambda q: anticommutator(q, q - gap), jnp.maximum(gaps, 0), jnp.abs(gaps), eye
    )
    # max(σ − t, 0)
    shrunk = _diagonal_root(lambda e: e @ e + 2 * t * e - excess, kept, floor, eye)
    return _diagonal_root(
        lambda f: anticommutator(f, shrunk + t * eye) - 2 * shrunk, shares, floor, eye
    )


def _diagonal_root(
    residual: Callable[[Array], Array], diagonal: Array, rates: Array, eye: Array
) -> Array:
    """A known diagonal root of `residual`, with the derivatives of an implicit function.

    The Jacobian of `residual` there must multiply entry (i, j) by rates[i] + rates[j].
    """
    divisors = promoted(nonzero(rates[:, None] + rates[None, :]), eye)  # zero only at a kink

    def divide(_: Any, rhs: Array) -> Array:
        return rhs / divisors

    def tangent_solve(jacobian: Callable[[Array], Array], rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, divide, divide)

    root = eye * promoted(diagonal, eye)[None, :]
    return lax.custom_root(residual, root, lambda _, known: known, tangent_solve)
