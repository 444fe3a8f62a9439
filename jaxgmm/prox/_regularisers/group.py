"""Sums of Euclidean norms, which set whole groups of coordinates to zero.

The group LASSO is from Yuan and Lin (2006), and its sparse form from Simon, Friedman, Hastie and
Tibshirani (2013).
"""

from typing import TYPE_CHECKING, Any, ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.numerics import direction, nonzero, products, promoted, root, unit_for
from jaxgmm._core.storable import Arguments
from jaxgmm._objective.capabilities import Difference, Dual, Face, Faces, Path, Screening, Traits
from jaxgmm._objective.parameters import (
    FRACTION,
    NON_NEGATIVE,
    aligned,
    parameter,
    times,
    times_step,
)
from jaxgmm._objective.penalty import AlphaPath
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._regularisers.grouping import ByAxis, Grouping, checked_grouping, stored_grouping
from jaxgmm.prox._regularisers.shrinkage import modulus_change, orthant, soft_threshold


class _GroupNorms(Penalty):
    """Σ l1·|x| + Σ l2·‖x_g‖."""

    _alpha: Any = parameter(NON_NEGATIVE)
    if TYPE_CHECKING:
        _groups: Grouping  # each subclass declares it, as a field or as a constant

    def _strengths(self, x: Array) -> tuple[Array | None, Array]:
        """l1, which is `None` for the penalties that lack it, and l2."""
        return None, times(aligned("alpha", self._alpha, x), self._groups.weights(x))

    def _value(self, x: Array) -> Array:
        return jnp.sum(self._difference.terms(jnp.zeros_like(x), x))

    def _prox(self, v: Array, step: Array) -> Array:
        """Soft thresholding of the entries, and then of the norm of each group."""
        l1, l2 = self._strengths(v)
        x = v if l1 is None else soft_threshold(v, times_step(l1, step))
        threshold = times_step(l2, step)
        unit = self._unit(x)
        length = self._lengths(x / promoted(unit, x))
        zeroed = (length <= threshold / unit) & (threshold != 0)
        shrinkage = jnp.where(zeroed | (length == 0), 0, threshold) / unit
        factor = (nonzero(length) - shrinkage) / nonzero(length)
        return jnp.where(zeroed, 0, x * promoted(factor, x))

    @property
    def _traits(self) -> Traits:
        return Traits(
            needs_one_array=self._groups.needs_one_array, without_bounds=True, on_moduli=True
        )

    @property
    def _difference(self) -> Difference["_GroupNorms"]:
        return _Difference(self)

    @property
    def _dual(self) -> Dual["_GroupNorms"]:
        return _Dual(self)

    @property
    def _faces(self) -> Faces["_GroupNorms"]:
        return _Faces(self)

    @property
    def _screening(self) -> Screening["_GroupNorms"]:
        return _Screening(self)

    @property
    def _path(self) -> Path[Any]:
        return _Path(self)

    def _check(self, x: Array) -> None:
        self._groups.weights(x)  # raises if they do not fit

    def _valid(self) -> Array:
        return super()._valid() & self._groups.valid()

    def _pool(self, curvature: Array) -> Array:
        return jnp.broadcast_to(self._groups.largest(curvature), curvature.shape)

    def _along_rows(self, rows: int) -> Self:
        return self._regrouped(self._groups.along_rows(rows))

    def _regrouped(self, groups: Grouping) -> Self:
        return self._replace(_groups=groups)

    def _arguments(self) -> Arguments:
        arguments = super()._arguments()
        return arguments | self._groups.arguments() if "groups" in arguments else arguments

    def _rebuild(self, arguments: Arguments) -> None:
        super()._rebuild({name: arguments[name] for name in arguments if f"_{name}" in self._rules})
        if "groups" in arguments:
            self._set(_groups=stored_grouping(arguments))

    def _unit(self, x: Array) -> Array:
        """A scale for each group, so that one group's squares stay in range beside another's."""
        return unit_for(self._groups.largest(jnp.abs(x)))

    def _lengths(self, scaled: Array) -> Array:
        """The norm of each group, for entries that have been divided by their `_unit`."""
        return root(self._groups.total(products(scaled, scaled)))

    def _norms(self, x: Array) -> Array:
        unit = self._unit(x)
        return unit * self._lengths(x / promoted(unit, x))


class L2Norm(_GroupNorms):
    """α‖x‖₂, not squared: all of x is one group.

    Args:
        alpha: A non-negative scalar.
    """

    _groups: ClassVar[Grouping] = ByAxis(_weights=np.ones(()), _axis=None)  # type: ignore[misc]

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)

    def _regrouped(self, groups: Grouping) -> Self:
        return self


class GroupLasso(_GroupNorms):
    """α·Σ weight_g·‖x_g‖₂ over groups that do not overlap. Give either `groups` or `axis`.

    Args:
        alpha: A non-negative scalar.
        groups: One hashable label per coordinate, such as integers or strings.
        axis: The axis or axes that each norm runs over: 1 makes each row of a matrix a group.
        weights: One per group; 1 by default. A dict or a pandas Series is matched by label, and an
            array follows the sorted labels. 0 leaves a group free, and `inf` holds it at 0.
    """

    _groups: Grouping

    def __init__(
        self,
        alpha: ArrayLike,
        groups: Any = None,
        axis: int | tuple[int, ...] | None = None,
        weights: Any = None,
    ) -> None:
        self._store(alpha=alpha)
        self._set(_groups=checked_grouping(groups, axis, weights))


class SparseGroupLasso(_GroupNorms):
    """α·l1_ratio·‖x‖₁ + α·(1 − l1_ratio)·Σ weight_g·‖x_g‖₂, which also gives zeros within a group.

    Args:
        alpha: A non-negative scalar.
        l1_ratio: The share of the L1 part, between 0 and 1.
        groups: As for `GroupLasso`.
        axis: As for `GroupLasso`.
        weights: As for `GroupLasso`. They leave the L1 part alone.
    """

    _l1_ratio: Any = parameter(FRACTION)
    _groups: Grouping

    def __init__(
        self,
        alpha: ArrayLike,
        l1_ratio: ArrayLike,
        groups: Any = None,
        axis: int | tuple[int, ...] | None = None,
        weights: Any = None,
    ) -> None:
        self._store(alpha=alpha, l1_ratio=l1_ratio)
        self._set(_groups=checked_grouping(groups, axis, weights))

    def _strengths(self, x: Array) -> tuple[Array, Array]:
        alpha = aligned("alpha", self._alpha, x)
        ratio = aligned("l1_ratio", self._l1_ratio, x)
        return times(alpha, ratio), times(times(alpha, 1 - ratio), self._groups.weights(x))

    @property
    def _path(self) -> Path["SparseGroupLasso"]:
        return _SparsePath(self)


class _Difference(Difference[_GroupNorms]):
    def terms(self, old: Array, new: Array) -> Array:
        """By ‖new‖ − ‖old‖ = ⟨new − old, new + old⟩ / (‖new‖ + ‖old‖), for each group."""
        penalty = self.penalty
        l1, l2 = penalty._strengths(new)
        unit = promoted(penalty._unit(jnp.maximum(jnp.abs(old), jnp.abs(new))), new)
        before = old / unit
        after = new / unit
        lengths = penalty._lengths(before) + penalty._lengths(after)
        mean_direction = (before + after) / promoted(nonzero(lengths), new)
        terms = times(l2, products(new - old, mean_direction))
        return terms if l1 is None else terms + times(l1, modulus_change(old, new))


class _Dual(Dual[_GroupNorms]):
    """Ψ is a norm, so Ψ* is the indicator of the unit ball of its dual norm."""

    def exists(self, x: Array) -> Array:
        l1, l2 = self.penalty._strengths(x)
        return jnp.all((l2 if l1 is None else l1 + l2) > 0)

    def scale(self, z: Array) -> Array:
        l1, l2 = self.penalty._strengths(z)
        if l1 is None:
            size = self.penalty._norms(z)
            limit = l2
        else:
            # Raising a soft threshold by d takes at least d off the norm that is left, which makes
            # this ratio valid without the search that the exact dual norm needs.
            size = l1 + self.penalty._norms(soft_threshold(z, l1))
            limit = l1 + l2
        return jnp.min(jnp.where(size <= limit, 1, limit / nonzero(size)))

    def gap(self, x: Array, z: Array) -> Array:
        return jnp.sum(self.penalty._difference.terms(jnp.zeros_like(x), x) - products(x, z))


class _Faces(Faces[_GroupNorms]):
    def at(self, x: Array) -> Face:
        penalty = self.penalty
        l1, l2 = penalty._strengths(x)
        scaled = x / promoted(penalty._unit(x), x)
        length = penalty._lengths(scaled)
        group_direction = scaled / promoted(nonzero(length), x)
        free = jnp.broadcast_to((length > 0) | (l2 == 0), x.shape)
        gradient = promoted(jnp.where(length > 0, l2, 0), x) * group_direction
        if l1 is not None:
            free &= (x != 0) | (l1 == 0)
            gradient += promoted(jnp.where(x == 0, 0, l1), x) * direction(x)
        return Face(free=free, gradient=gradient)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        l1, _ = self.penalty._strengths(x)
        return orthant(x, False if l1 is None else l1 > 0)

    def restrict(self, rows: Array, x: Array) -> _GroupNorms:
        return self.penalty._regrouped(self.penalty._groups.restricted(rows, x))


class _Screening(Screening[_GroupNorms]):
    def kkt_violation(self, z: Array) -> Array:
        l1, l2 = self.penalty._strengths(z)
        if l1 is None:
            return jnp.broadcast_to(self.penalty._norms(z) - l2, z.shape)
        # A coordinate leaves zero only if its group does too.
        of_group = self.penalty._norms(soft_threshold(z, l1)) - l2
        return jnp.minimum(of_group, jnp.abs(z) - l1)


class _Path(AlphaPath[_GroupNorms]):
    def alpha_max(self, z: Array) -> Array:
        weights = self.penalty._groups.weights(z)
        return jnp.max(jnp.where(weights > 0, self.penalty._norms(z) / nonzero(weights), 0))


class _SparsePath(AlphaPath[SparseGroupLasso]):
    def alpha_max(self, z: Array) -> Array:
        """Newton's method for each group's root of ‖soft(z, α·l1)‖ − α·l2.

        That function is convex and falls, so from below the steps rise until rounding stops them.
        """
        penalty = self.penalty
        l1, l2 = self.at(jnp.ones(()))._strengths(z)
        unit = penalty._unit(z)
        counts = (l1 + l2 > 0) & jnp.isfinite(l2)  # the group is neither free nor held at zero
        sizes = jnp.where(counts, jnp.abs(z) / unit, 0)
        l2 = jnp.where(counts, l2, 1)

        def newton_step(alpha: Array) -> Array:
            left = jnp.where(sizes >= alpha * l1, sizes - alpha * l1, 0)
            length = penalty._lengths(left)
            norm_fall = jnp.where(length > 0, penalty._groups.total(left) / nonzero(length), 1)
            return alpha + (length - alpha * l2) / (l1 * norm_fall + l2)

        def rising(alphas: tuple[Array, Array]) -> Array:
            previous, latest = alphas
            return jnp.any(latest > previous)

        def climb(alphas: tuple[Array, Array]) -> tuple[Array, Array]:
            _, latest = alphas
            return latest, jnp.maximum(latest, lax.stop_gradient(newton_step(latest)))

        start = lax.stop_gradient(penalty._groups.largest(sizes) / (l1 + l2))
        _, alpha = lax.while_loop(rising, climb, (-start, start))
        # One more step, outside the loop, carries the derivative.
        return jnp.max(unit * newton_step(alpha))
