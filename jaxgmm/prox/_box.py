"""Bounds on each coordinate."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.checks import is_traced, require
from jaxgmm.prox._base import Face, Rule, require_real, spread, times
from jaxgmm.prox._constraint import Constraint


class Box(Constraint):
    """The constraint lower ≤ x ≤ upper.

    Args:
        lower: A scalar or one bound per coordinate; `-inf` for none.
        upper: A scalar or one bound per coordinate; `inf` for none.
    """

    _leaves: ClassVar[tuple[str, ...]] = ("_lower", "_upper")
    _by_coordinate: ClassVar[tuple[str, ...]] = _leaves
    _rules: ClassVar[dict[str, Rule]] = {
        "_lower": Rule(lambda bound: bound < np.inf, "a number below inf"),
        "_upper": Rule(lambda bound: bound > -np.inf, "a number above -inf"),
    }
    _lower: Any
    _upper: Any

    def __init__(self, lower: ArrayLike, upper: ArrayLike) -> None:
        self._store(lower=lower, upper=upper)
        try:
            np.broadcast_shapes(self._lower.shape, self._upper.shape)
        except ValueError:
            shapes = f"{self._lower.shape} and {self._upper.shape}"
            raise ValueError(
                f"lower and upper have shapes {shapes}, which do not broadcast"
            ) from None
        if not is_traced(self._upper):
            require("lower", self._lower, lambda bound: bound <= self._upper, "at most upper")

    @property
    def _separable(self) -> bool:
        return True

    @property
    def _polyhedral(self) -> bool:
        return True

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        return spread("lower", self._lower, x), spread("upper", self._upper, x)

    def _check(self, x: Array) -> None:
        super()._check(x)
        require_real(self, x)

    def _valid(self) -> Array:
        return super()._valid() & jnp.all(
            jnp.less_equal(*jnp.broadcast_arrays(self._lower, self._upper))
        )

    def _contains(self, x: Array) -> Array:
        lower, upper = self._bounds(x)
        return jnp.all((x >= lower) & (x <= upper))

    def _prox(self, v: Array, step: Array) -> Array:
        lower, upper = self._bounds(v)
        return jnp.where(v <= lower, lower, jnp.where(v >= upper, upper, v))

    def _face(self, x: Array) -> Face:
        lower, upper = self._bounds(x)
        return Face((x > lower) & (x < upper), jnp.zeros_like(x))

    def _cell(self, x: Array) -> tuple[Array, Array]:
        lower, upper = self._bounds(x)
        return jnp.broadcast_to(lower, x.shape), jnp.broadcast_to(upper, x.shape)

    def _has_dual(self, x: Array) -> Array | bool:
        return jnp.all(jnp.isfinite(jnp.subtract(*self._bounds(x))))

    def _dual_gap(self, x: Array, z: Array) -> Array:
        lower, upper = self._bounds(x)
        return jnp.sum(times(jnp.where(z > 0, upper, lower) - x, z))


class NonNegative(Box):
    """The constraint x ≥ 0."""

    _leaves = ()
    _by_coordinate = ()
    _rules: ClassVar[dict[str, Rule]] = {}
    _lower = 0.0
    _upper = np.inf

    def __init__(self) -> None:
        pass

    def _surplus(self, z: Array) -> Array:
        return z

    def _has_dual(self, x: Array) -> bool:
        return False

    def _answers(self, hook: str) -> bool:
        return hook != "_has_dual" and super()._answers(hook)
