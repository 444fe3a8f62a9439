"""The nuclear norm, which lowers the rank of a matrix."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.numerics import largest, nonzero, products, unit_for, with_derivatives_of
from jaxgmm.prox._base import ShapedPenalty, reach, spread, times


class Nuclear(ShapedPenalty):
    """α times the sum of the singular values of a matrix.

    Args:
        alpha: A non-negative scalar.
    """

    def _check(self, x: Array) -> None:
        if x.ndim != 2:
            raise ValueError(f"penalty Nuclear needs a matrix, got shape {x.shape}")

    def _value(self, x: Array) -> Array:
        return times(spread("alpha", self._alpha, x), jnp.sum(_singular_values(x)))

    def _prox(self, v: Array, step: Array) -> Array:
        threshold = reach(spread("alpha", self._alpha, v), step)
        return _shrink(v, threshold) if v.shape[0] >= v.shape[1] else _shrink(v.T, threshold).T

    def _has_dual(self, x: Array) -> Array:
        return jnp.asarray(self._alpha > 0)

    def _dual_scale(self, z: Array) -> Array:
        alpha, pull = spread("alpha", self._alpha, z), self._alpha_max(z)
        return jnp.where(pull <= alpha, 1, alpha / nonzero(pull))

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return self._value(x) - jnp.sum(products(x, z))

    def _alpha_max(self, z: Array) -> Array:
        return largest(_singular_values(z))


def _tamed(x: Array) -> tuple[Array, Array]:
    """x as a matrix that an SVD is sure to finish on, times a factor that is NaN unless x is finite."""
    finite, unit = jnp.all(jnp.isfinite(x)), unit_for(largest(x))
    return jnp.where(finite, x / unit, 0), jnp.where(finite, unit, jnp.nan)


def _singular_values(x: Array) -> Array:
    scaled, unit = _tamed(x)
    return unit * jnp.linalg.svd(scaled, compute_uv=False)


@jax.jit
def _shrink(v: Array, threshold: Array) -> Array:
    """Soft-thresholds the singular values of a tall matrix.

    Singular vectors have no derivative at equal or zero singular values, although the result has. So the
    SVD only supplies a constant basis and the values. Derivatives of every order come from three matrix
    equations that define the result as V·F, for a function F of VᴴV.
    """
    scaled, unit = _tamed(v)
    left, values, right = jnp.linalg.svd(lax.stop_gradient(scaled), full_matrices=False)
    ceiling = largest(values) + 1  # every threshold above the top singular value acts alike
    t = jnp.where(threshold / unit < ceiling, threshold / unit, ceiling)
    level = lax.stop_gradient(t)
    kept, floor = jnp.maximum(values - level, 0), jnp.maximum(values, level)
    gaps = (values - level) * (values + level)
    shares = jnp.where(level == 0, 1, kept / nonzero(floor))
    eye = jnp.eye(len(values), dtype=v.dtype)

    def both_ways(a: Array, b: Array) -> Array:
        return a @ b + b @ a

    with jax.default_matmul_precision("highest"):
        columns = with_derivatives_of(left * values[None, :], scaled @ right.conj().T)
        gap = with_derivatives_of(
            eye * gaps[None, :], columns.conj().T @ columns - t * t * eye
        )  # σ² − t²
        excess = _diagonal_root(  # max(σ² − t², 0)
            lambda q: both_ways(q, q - gap), jnp.maximum(gaps, 0), jnp.abs(gaps), eye
        )
        shrunk = _diagonal_root(
            lambda e: e @ e + 2 * t * e - excess, kept, floor, eye
        )  # max(σ − t, 0)
        factor = _diagonal_root(  # max(σ − t, 0) / max(σ, t)
            lambda f: both_ways(f, shrunk + t * eye) - 2 * shrunk, shares, floor, eye
        )
        x = jnp.where(level == 0, scaled, (left * kept[None, :]) @ right)
        return unit * with_derivatives_of(x, columns @ factor @ right)


def _diagonal_root(
    residual: Callable[[Array], Array], diagonal: Array, slopes: Array, eye: Array
) -> Array:
    """A known diagonal root of `residual`, whose Jacobian multiplies entry (i, j) by slopes i + j."""
    divisors = nonzero(slopes[:, None] + slopes[None, :])  # zero only at a kink

    def divide(_: Any, rhs: Array) -> Array:
        return rhs / divisors

    def tangent_solve(jacobian: Callable[[Array], Array], rhs: Array) -> Array:
        return lax.custom_linear_solve(jacobian, rhs, divide, divide)

    return lax.custom_root(residual, eye * diagonal[None, :], lambda _, known: known, tangent_solve)
