"""Penalties that are a weighted sum of |x| and x² over the coordinates."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.numerics import direction, modulus, modulus_change, products, soft_threshold
from jaxgmm.prox._base import (
    FRACTION,
    NON_NEGATIVE,
    Face,
    Penalty,
    Rule,
    orthant,
    reach,
    require_real,
    spread,
    times,
)


class _Elastic(Penalty):
    """Σ l1·|x| + l2·|x|²/2. A part that a subclass lacks is `None`, and costs nothing."""

    _leaves: ClassVar[tuple[str, ...]] = ("_alpha",)
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE}
    _by_coordinate = ("_alpha",)
    _alpha: Any
    _positive = False

    def _strengths(self, x: Array) -> tuple[Array | None, Array | None]:
        raise NotImplementedError

    @property
    def _separable(self) -> bool:
        return True

    def _check(self, x: Array) -> None:
        super()._check(x)
        if self._positive:
            require_real(self, x)

    def _value(self, x: Array) -> Array:
        total = jnp.sum(self._changes(jnp.zeros_like(x), x))
        return jnp.where(jnp.any(x < 0), jnp.inf, total) if self._positive else total

    def _prox(self, v: Array, step: Array) -> Array:
        l1, l2 = self._strengths(v)
        x = jnp.where(v < 0, 0, v) if self._positive else v
        if l1 is not None:
            x = soft_threshold(x, reach(l1, step))
        return (
            x if l2 is None else x * (1 / (1 + reach(l2, step)))
        )  # complex division by inf can give NaN

    def _modulus(self, x: Array) -> Array:
        _, l2 = self._strengths(x)
        return super()._modulus(x) if l2 is None else l2

    def _changes(self, old: Array, new: Array) -> Array:
        l1, l2 = self._strengths(new)
        rate = 0 if l1 is None else l1
        if l2 is not None:
            rate = rate + times(l2, (modulus(old) + modulus(new)) / 2)
        return times(rate, modulus_change(old, new))

    def _face(self, x: Array) -> Face:
        l1, l2 = self._strengths(x)
        kink = (
            self._positive
            | (False if l1 is None else l1 > 0)
            | (False if l2 is None else jnp.isinf(l2))
        )
        gradient = sum(
            jnp.where(x == 0, 0, s) * part
            for s, part in ((l1, direction(x)), (l2, x))
            if s is not None
        )
        return Face((x != 0) | jnp.logical_not(kink), jnp.asarray(gradient))

    def _cell(self, x: Array) -> tuple[Array, Array]:
        l1, _ = self._strengths(x)
        return orthant(x, self._positive | (False if l1 is None else l1 > 0))

    def _surplus(self, z: Array) -> Array | None:
        l1, _ = self._strengths(z)
        return None if l1 is None else self._pull(z) - l1

    def _has_dual(self, x: Array) -> Array:
        return jnp.all(self._alpha > 0)

    def _pull(self, z: Array) -> Array:
        return jnp.maximum(z, 0) if self._positive else jnp.abs(z)

    def _dual_scale(self, z: Array) -> Array:
        l1, l2 = self._strengths(z)
        if l1 is None:
            return jnp.ones((), jnp.abs(z).dtype)
        excess = self._pull(z) / jnp.where(l1 > 0, l1, 1)
        if l2 is not None:
            excess = jnp.where(l2 > 0, 0, excess)
        return 1 / jnp.maximum(jnp.max(excess), 1)

    def _dual_gap(self, x: Array, z: Array) -> Array:
        l1, l2 = self._strengths(x)
        terms = self._changes(jnp.zeros_like(x), x) - products(z, x)
        if l2 is not None:
            over = jnp.maximum(self._pull(z) - (0 if l1 is None else l1), 0)
            terms += over * (over / jnp.where(l2 > 0, 2 * l2, jnp.inf))
        return jnp.sum(terms)

    def _alpha_max(self, z: Array) -> Array:
        l1, l2 = self._with_alpha(jnp.ones(()))._strengths(z)
        if l1 is None:
            return super()._alpha_max(z)
        pull = self._pull(z)
        unstoppable = False if l2 is None else (l2 > 0) & (pull > 0)
        return jnp.max(
            jnp.where(l1 > 0, pull / jnp.where(l1 > 0, l1, 1), jnp.where(unstoppable, jnp.inf, 0))
        )


class L1(_Elastic):
    """α‖x‖₁, the LASSO penalty. Complex entries shrink in modulus.

    Args:
        alpha: A scalar, or one weight per coordinate. 0 leaves a coordinate free, and `inf` holds it at 0.
        positive: Also require x ≥ 0.
    """

    def __init__(self, alpha: ArrayLike, positive: bool = False) -> None:
        self._store(alpha=alpha)
        self._set(_positive=bool(positive))

    @property
    def _polyhedral(self) -> bool:
        return True

    def _strengths(self, x: Array) -> tuple[Array, None]:
        return spread("alpha", self._alpha, x), None


class Ridge(_Elastic):
    """α‖x‖²/2.

    Args:
        alpha: A scalar, or one weight per coordinate. 0 leaves a coordinate free, and `inf` holds it at 0.
    """

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)

    def _strengths(self, x: Array) -> tuple[None, Array]:
        return None, spread("alpha", self._alpha, x)

    def _answers(self, hook: str) -> bool:
        return hook != "_surplus" and super()._answers(hook)


class ElasticNet(_Elastic):
    """α·l1_ratio·‖x‖₁ + α·(1 − l1_ratio)·‖x‖²/2, as in scikit-learn.

    Args:
        alpha: A scalar, or one weight per coordinate. 0 leaves a coordinate free, and `inf` holds it at 0.
        l1_ratio: The share of the L1 part, between 0 and 1.
        positive: Also require x ≥ 0.
    """

    _leaves = ("_alpha", "_l1_ratio")
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE, "_l1_ratio": FRACTION}
    _l1_ratio: Any

    def __init__(self, alpha: ArrayLike, l1_ratio: ArrayLike, positive: bool = False) -> None:
        self._store(alpha=alpha, l1_ratio=l1_ratio)
        self._set(_positive=bool(positive))

    def _strengths(self, x: Array) -> tuple[Array, Array]:
        alpha, ratio = spread("alpha", self._alpha, x), spread("l1_ratio", self._l1_ratio, x)
        return times(alpha, ratio), times(alpha, 1 - ratio)
