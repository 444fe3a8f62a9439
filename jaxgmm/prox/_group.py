"""Sums of Euclidean norms, which set whole groups of coordinates to zero."""

from typing import Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.numerics import (
    direction,
    modulus_change,
    nonzero,
    products,
    root,
    soft_threshold,
    unit_for,
)
from jaxgmm.prox._base import (
    FRACTION,
    NON_NEGATIVE,
    Face,
    Penalty,
    Rule,
    orthant,
    reach,
    spread,
    times,
)
from jaxgmm.prox._grouping import ByAxis, Grouping, grouping


class _GroupNorms(Penalty):
    """Σ l1·|x| + Σ l2·‖x_g‖, where l1 is `None` for the penalties that lack it."""

    _leaves: ClassVar[tuple[str, ...]] = ("_alpha", "_groups")
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE}
    _alpha: Any
    _groups: Grouping

    def _strengths(self, x: Array) -> tuple[Array | None, Array]:
        return None, times(spread("alpha", self._alpha, x), self._groups.weights(x))

    def _unit(self, x: Array) -> Array:
        return unit_for(self._groups.largest(jnp.abs(x)))

    def _lengths(self, scaled: Array) -> Array:
        """The norm of each group, for entries that have been divided by their `_unit`."""
        return root(self._groups.total(products(scaled, scaled)))

    def _norms(self, x: Array) -> Array:
        unit = self._unit(x)
        return unit * self._lengths(x / unit)

    @property
    def _needs_one_array(self) -> bool:
        return isinstance(self._groups, ByAxis) and self._groups._axis is not None

    def _check(self, x: Array) -> None:
        self._groups.weights(x)

    def _valid(self) -> Array:
        return super()._valid() & self._groups.valid()

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._changes(jnp.zeros_like(x), x))

    def _prox(self, v: Array, step: Array) -> Array:
        l1, l2 = self._strengths(v)
        x = v if l1 is None else soft_threshold(v, reach(l1, step))
        unit, threshold = self._unit(x), reach(l2, step)
        length = self._lengths(x / unit)
        dead = (length <= threshold / unit) & (threshold != 0)
        shrinkage = jnp.where(dead | (length == 0), 0, threshold) / unit
        return jnp.where(dead, 0, x * ((nonzero(length) - shrinkage) / nonzero(length)))

    def _pool(self, curvature: Array) -> Array:
        return jnp.broadcast_to(self._groups.largest(curvature), curvature.shape)

    def _changes(self, old: Array, new: Array) -> Array:
        l1, l2 = self._strengths(new)
        unit = self._unit(jnp.maximum(jnp.abs(old), jnp.abs(new)))
        before, after = old / unit, new / unit
        heading = (before + after) / nonzero(self._lengths(before) + self._lengths(after))
        terms = times(l2, products(new - old, heading))
        return terms if l1 is None else terms + times(l1, modulus_change(old, new))

    def _face(self, x: Array) -> Face:
        l1, l2 = self._strengths(x)
        scaled = x / self._unit(x)
        length = self._lengths(scaled)
        free = jnp.broadcast_to((length > 0) | (l2 == 0), x.shape)
        gradient = jnp.where(length > 0, l2, 0) * (scaled / nonzero(length))
        if l1 is None:
            return Face(free, gradient)
        return Face(
            free & ((x != 0) | (l1 == 0)), gradient + jnp.where(x == 0, 0, l1) * direction(x)
        )

    def _cell(self, x: Array) -> tuple[Array, Array]:
        l1, _ = self._strengths(x)
        return orthant(x, False if l1 is None else l1 > 0)

    def _restricted(self, rows: Array, x: Array) -> Self:
        return (
            self._replace(_groups=self._groups.restricted(rows, x))
            if "_groups" in self._leaves
            else self
        )

    def _surplus(self, z: Array) -> Array:
        l1, l2 = self._strengths(z)
        if l1 is None:
            return jnp.broadcast_to(self._norms(z) - l2, z.shape)
        return jnp.minimum(self._norms(soft_threshold(z, l1)) - l2, jnp.abs(z) - l1)

    def _has_dual(self, x: Array) -> Array:
        l1, l2 = self._strengths(x)
        return jnp.all((l2 if l1 is None else l1 + l2) > 0)

    def _dual_scale(self, z: Array) -> Array:
        l1, l2 = self._strengths(z)
        if l1 is None:
            pull, limit = self._norms(z), l2
        else:
            # Raising a soft threshold by d takes at least d off the norm that is left, which makes this
            # ratio valid without the search that the exact dual norm needs.
            pull, limit = l1 + self._norms(soft_threshold(z, l1)), l1 + l2
        return jnp.min(jnp.where(pull <= limit, 1, limit / nonzero(pull)))

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return jnp.sum(self._changes(jnp.zeros_like(x), x) - products(x, z))

    def _alpha_max(self, z: Array) -> Array:
        weights = self._groups.weights(z)
        return jnp.max(jnp.where(weights > 0, self._norms(z) / nonzero(weights), 0))

    def _along_rows(self, rows: int) -> Self:
        return self._replace(_groups=self._groups.along_rows(rows))


class L2Norm(_GroupNorms):
    """α‖x‖₂, not squared: all of x is one group.

    Args:
        alpha: A non-negative scalar.
    """

    _leaves = ("_alpha",)
    _groups = ByAxis(None, np.ones(()))

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)


class GroupLasso(_GroupNorms):
    """α·Σ weight_g·‖x_g‖₂ over groups that do not overlap. Give either `groups` or `axis`.

    Args:
        alpha: A non-negative scalar.
        groups: One hashable label per coordinate, such as integers or strings.
        axis: The axis or axes that each norm runs over: 1 makes each row of a matrix a group.
        weights: One per group, in the order of the sorted labels; 1 by default. 0 leaves a group free,
            and `inf` holds it at 0.
    """

    def __init__(
        self,
        alpha: ArrayLike,
        groups: Any = None,
        axis: int | tuple[int, ...] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._store(alpha=alpha)
        self._set(_groups=grouping(groups, axis, weights))


class SparseGroupLasso(_GroupNorms):
    """α·l1_ratio·‖x‖₁ + α·(1 − l1_ratio)·Σ weight_g·‖x_g‖₂, which also gives zeros within a group.

    Args:
        alpha: A non-negative scalar.
        l1_ratio: The share of the L1 part, between 0 and 1.
        groups: As for `GroupLasso`.
        axis: As for `GroupLasso`.
        weights: As for `GroupLasso`. They leave the L1 part alone.
    """

    _leaves = ("_alpha", "_l1_ratio", "_groups")
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE, "_l1_ratio": FRACTION}
    _l1_ratio: Any

    def __init__(
        self,
        alpha: ArrayLike,
        l1_ratio: ArrayLike,
        groups: Any = None,
        axis: int | tuple[int, ...] | None = None,
        weights: ArrayLike | None = None,
    ) -> None:
        self._store(alpha=alpha, l1_ratio=l1_ratio)
        self._set(_groups=grouping(groups, axis, weights))

    def _strengths(self, x: Array) -> tuple[Array, Array]:
        alpha, ratio = spread("alpha", self._alpha, x), spread("l1_ratio", self._l1_ratio, x)
        return times(alpha, ratio), times(times(alpha, 1 - ratio), self._groups.weights(x))

    def _alpha_max(self, z: Array) -> Array:
        l1, l2 = self._with_alpha(jnp.ones(()))._strengths(z)
        unit = self._unit(z)
        counts = (l1 + l2 > 0) & jnp.isfinite(l2)
        pull, l2 = jnp.where(counts, jnp.abs(z) / unit, 0), jnp.where(counts, l2, 1)

        def newton(alpha: Array) -> Array:
            """A step towards each group's root of ‖soft(pull, α·l1)‖ − α·l2, which is convex and falling."""
            left = jnp.where(pull >= alpha * l1, pull - alpha * l1, 0)
            length = self._lengths(left)
            fall = l1 * jnp.where(length > 0, self._groups.total(left) / nonzero(length), 1) + l2
            return alpha + (length - alpha * l2) / fall

        def climb(pair: tuple[Array, Array]) -> tuple[Array, Array]:
            return pair[1], jnp.maximum(pair[1], lax.stop_gradient(newton(pair[1])))

        # From below, the steps rise until rounding stops them. A last one carries the derivative.
        start = lax.stop_gradient(self._groups.largest(pull) / (l1 + l2))
        _, alpha = lax.while_loop(lambda pair: jnp.any(pair[1] > pair[0]), climb, (-start, start))
        return jnp.max(unit * newton(alpha))
