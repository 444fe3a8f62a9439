"""Bounded sets: the simplex and the balls of the 1-norm and the 2-norm."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.numerics import (
    direction,
    largest,
    modulus,
    nonzero,
    norm,
    products,
    rounding,
    unit_for,
)
from jaxgmm._linalg.simplex import project_on_simplex
from jaxgmm.prox._base import NON_NEGATIVE, Rule, require_real, spread, times
from jaxgmm.prox._constraint import Constraint


class Simplex(Constraint):
    """The constraint x ≥ 0 and Σx = total.

    Args:
        total: A finite, non-negative scalar.
    """

    _leaves = ("_total",)
    _rules: ClassVar[dict[str, Rule]] = {
        "_total": Rule(lambda total: (total >= 0) & (total < np.inf), "non-negative and finite")
    }
    _total: Any

    def __init__(self, total: ArrayLike = 1.0) -> None:
        self._store(total=total)

    def _check(self, x: Array) -> None:
        require_real(self, x)
        if x.size == 0:
            raise ValueError("penalty Simplex needs at least one coordinate")

    def _contains(self, x: Array) -> Array:
        total = spread("total", self._total, x)
        return jnp.all(x >= 0) & (jnp.abs(jnp.sum(x) - total) <= rounding(x) * total)

    def _prox(self, v: Array, step: Array) -> Array:
        return project_on_simplex(v, spread("total", self._total, v))

    def _has_dual(self, x: Array) -> bool:
        return True

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return jnp.sum(x * (jnp.max(z) - z))


class _Ball(Constraint):
    _leaves = ("_radius",)
    _rules: ClassVar[dict[str, Rule]] = {"_radius": NON_NEGATIVE}
    _radius: Any

    def __init__(self, radius: ArrayLike) -> None:
        self._store(radius=radius)

    def _norm(self, x: Array) -> Array:
        raise NotImplementedError

    def _dual_norm(self, z: Array) -> Array:
        raise NotImplementedError

    def _project_on_sphere(self, v: Array, radius: Array) -> Array:
        raise NotImplementedError

    def _contains(self, x: Array) -> Array:
        return self._norm(x) <= spread("radius", self._radius, x) * (1 + rounding(x))

    def _prox(self, v: Array, step: Array) -> Array:
        if v.size == 0:
            return v
        radius = spread("radius", self._radius, v)
        inside = self._norm(v) < radius
        return jnp.where(inside, v, self._project_on_sphere(v, jnp.where(inside, 0, radius)))

    def _has_dual(self, x: Array) -> Array:
        return jnp.isfinite(spread("radius", self._radius, x))

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return times(spread("radius", self._radius, x), self._dual_norm(z)) - jnp.sum(
            products(x, z)
        )


class L1Ball(_Ball):
    """The constraint ‖x‖₁ ≤ radius. Complex entries shrink in modulus.

    Args:
        radius: A non-negative scalar; `inf` for no constraint.
    """

    def _norm(self, x: Array) -> Array:
        return jnp.sum(jnp.abs(x))

    def _dual_norm(self, z: Array) -> Array:
        return largest(z)

    def _project_on_sphere(self, v: Array, radius: Array) -> Array:
        return direction(v) * project_on_simplex(modulus(v), radius)


class L2Ball(_Ball):
    """The constraint ‖x‖₂ ≤ radius.

    Args:
        radius: A non-negative scalar; `inf` for no constraint.
    """

    def _norm(self, x: Array) -> Array:
        return norm(x)

    def _dual_norm(self, z: Array) -> Array:
        return norm(z)

    def _project_on_sphere(self, v: Array, radius: Array) -> Array:
        scaled = v / unit_for(largest(v))
        return scaled * (radius / nonzero(norm(scaled)))
