"""What the conjugate of a sum in closed form gives: duality gaps, and screening."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmm._core.numerics import modulus, nonzero, products, promoted, real_dtype
from jaxgmm._objective.capabilities import Dual, Elastic, Screening, present
from jaxgmm._objective.parameters import times
from jaxgmm.prox._sums.closed_form import ClosedForm


def dual_of(penalty: Any) -> Dual[Any] | None:
    """The conjugate of a sum, if its closed form gives one."""
    form = penalty._closed_form
    if form is None:
        return None
    if form.core is None:
        is_a_cone = not (form.with_l1 or form.with_l2 or form.boxes)
        return None if is_a_cone else _ByCoordinate(form)
    traits = form.core._traits
    if form.with_l2:
        # A user's value may call its own prox infeasible.
        is_known = form.core._dual is not None or not traits.calls_user
        return _WithRidge(penalty) if traits.convex and is_known else None
    has_dual = traits.on_moduli and form.core._dual is not None and not form.boxes
    return _Thresholded(form) if has_dual else None


def screening_of(form: ClosedForm | None) -> Screening[ClosedForm] | None:
    # A box may exclude 0.
    if form is None or form.boxes:
        return None
    if form.core is None:
        return _Screening(form) if form.with_l1 or form.positive else None
    return form.core._screening and _Screening(form)


class _ByCoordinate(Dual[ClosedForm]):
    """With no core, Ψ*(z) is attained at the point of the box nearest to the free maximiser."""

    def exists(self, x: Array) -> Array:
        form = self.penalty
        lower, upper = form.bounds(x)
        return jnp.all((form.l1(x) > 0) | (form.l2(x) > 0) | jnp.isfinite(upper - lower))

    def scale(self, z: Array) -> Array:
        form = self.penalty
        l1 = form.l1(z)
        is_open = jnp.isinf(self._wall(z)) & (form.l2(z) == 0) & (l1 > 0)
        return 1 / jnp.max(jnp.where(is_open, modulus(z) / nonzero(l1), 0), initial=1)

    def gap(self, x: Array, z: Array) -> Array:
        form = self.penalty
        l1 = form.l1(x)
        l2 = form.l2(x)
        excess = _excess(form, z)
        best = excess * promoted(1 / jnp.where(l2 > 0, l2, jnp.inf), x)
        if form.boxes:
            wall = self._wall(z)
            # Where there is no wall, the scale has left an excess of rounding only.
            runs_to_wall = (l2 == 0) & (excess != 0) & jnp.isfinite(wall)
            best = jnp.clip(jnp.where(runs_to_wall, wall, best), *form.bounds(x))
        rate = l1 + times(l2, (modulus(x) + modulus(best)) / 2)
        return jnp.sum(times(rate, modulus(x) - modulus(best)) - products(z, x - best))

    def _wall(self, z: Array) -> Array:
        """The bound towards which z pulls."""
        lower, upper = self.penalty.bounds(z)
        return jnp.where(z.real > 0, upper, lower)


class _WithRidge(Dual[Any]):
    """A ridge makes Ψ* finite everywhere. It is attained at the prox of the rest, at z/l2."""

    def exists(self, x: Array) -> Array:
        has_ridge = jnp.all(self.penalty._closed_form.l2(x) > 0)
        return has_ridge & self.penalty._has_closed_form(x)

    def scale(self, z: Array) -> Array:
        return jnp.ones((), real_dtype(z))

    def gap(self, x: Array, z: Array) -> Array:
        form = self.penalty._closed_form
        l2 = form.l2(x)
        step = 1 / nonzero(l2)
        best = form.prox_without_ridge(z * promoted(step, z), step)
        move = x - best
        subgradient = z - promoted(jnp.where(jnp.isinf(l2), 0, l2), z) * best
        of_rest = form.change_without_ridge(best, x) - jnp.sum(products(subgradient, move))
        # A weak ridge magnifies the rounding of `best`, which must not make the gap smaller.
        return jnp.sum(times(l2, products(move, move))) / 2 + jnp.maximum(of_rest, 0)


class _Thresholded(Dual[ClosedForm]):
    """For a core that grows with each modulus, Ψ*(z) is its conjugate at z's excess over l1."""

    @property
    def inner(self) -> Dual[Any]:
        return present(present(self.penalty.core)._dual)

    def exists(self, x: Array) -> Array:
        return self.inner.exists(x)

    def scale(self, z: Array) -> Array:
        """The largest that shrinks each excess by as much as the core asks."""
        excess = _excess(self.penalty, z)
        shares = modulus(excess) / nonzero(modulus(z))
        return 1 - (1 - self.inner.scale(excess)) * jnp.max(shares, initial=0)

    def gap(self, x: Array, z: Array) -> Array:
        excess = _excess(self.penalty, z)
        of_l1 = times(self.penalty.l1(x), modulus(x)) - products(z - excess, x)
        return jnp.sum(of_l1) + self.inner.gap(x, excess)


class _Screening(Screening[ClosedForm]):
    def kkt_violation(self, z: Array) -> Array:
        form = self.penalty
        violation = (z if form.positive else jnp.abs(z)) - form.l1(z)
        if form.core is None:
            return violation
        of_core = present(form.core._screening).kkt_violation(_excess(form, z))
        return jnp.minimum(of_core, violation) if form.with_l1 or form.positive else of_core

    @property
    def is_elastic(self) -> bool:
        return self.penalty.core is None

    def elastic(self, x: Array) -> Elastic:
        form = self.penalty
        l2 = form.l2(x) if form.with_l2 else None
        return Elastic(l1=form.l1(x), l2=l2, positive=form.positive)


def _excess(form: ClosedForm, z: Array) -> Array:
    """The part of z that neither the L1 terms nor x ≥ 0 can balance."""
    return form.thresholded(z, jnp.ones((), real_dtype(z)))
