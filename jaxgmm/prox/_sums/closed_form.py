"""The sums whose prox is a composition of the proxes of their terms.

Such a sum has any number of elastic terms and boxes, and at most one other term, its core. The
rules are those of Yu (2013), "On decomposing the proximal map":

- A ridge joins the square of the prox, which changes only v and the step.
- Soft thresholding, and x ≥ 0, come before a core that grows with each modulus.
- Any one rising map of all coordinates comes after a core of differences, whose signs it keeps.
- A box comes last. It clips a separable convex penalty, and chooses among the local minima of MCP
  and SCAD.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core.node import Node
from jaxgmm._core.numerics import promoted
from jaxgmm._objective.capabilities import present
from jaxgmm._objective.parameters import aligned, times, times_step
from jaxgmm._objective.penalty import BasePenalty
from jaxgmm.prox._regularisers.shrinkage import modulus_change, soft_threshold


class _Orthant(Node):
    """x ≥ 0, as one more box."""

    _lower = 0.0
    _upper = np.inf

    def _bounds(self, x: Array) -> tuple[Array, Array]:
        return aligned("lower", self._lower, x), aligned("upper", self._upper, x)


class ClosedForm(NamedTuple):
    """core(x) + Σ l1·|x| + Σ l2·|x|²/2, within the boxes, and on x ≥ 0 if `positive`."""

    core: BasePenalty | None
    with_l1: tuple[Any, ...]
    with_l2: tuple[Any, ...]
    boxes: tuple[Any, ...]
    positive: bool

    def l1(self, x: Array) -> Array:
        return _total((term._strengths(x)[0] for term in self.with_l1), x)

    def l2(self, x: Array) -> Array:
        return _total((term._strengths(x)[1] for term in self.with_l2), x)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return intersection([*self.boxes, *([_Orthant()] if self.positive else [])], x)

    def prox(self, v: Array, step: Array) -> Array:
        if not self.with_l2:
            return self.prox_without_ridge(v, step)
        l2 = self.l2(v)
        step = jnp.asarray(step, l2.dtype)
        factor = 1 / (1 + times_step(l2, step))
        # factor·step, in a form that is right at an infinite step too.
        is_long = (factor < 1 / 2) & jnp.isfinite(l2)
        long_step = 1 / (1 / jnp.where(is_long, step, 1) + jnp.where(is_long, l2, 1))
        shortened = jnp.where(is_long, long_step, times(step, factor))
        return self.prox_without_ridge(v * promoted(factor, v), shortened)

    def prox_without_ridge(self, v: Array, step: Array) -> Array:
        core = self.core
        if core is None:
            return self._clipped(self.thresholded(v, step))
        if core._traits.on_differences:
            return self._clipped(self.thresholded(core._prox(v, step), step))
        v = self.thresholded(v, step)
        if self.boxes and core._summand.has_local_minima:
            return self._best_in_box(core, v, step)
        return self._clipped(core._prox(v, step))

    def thresholded(self, v: Array, step: Array) -> Array:
        """The prox of the L1 terms, on x ≥ 0 if `positive`."""
        x = jnp.where(v < 0, 0, v) if self.positive else v
        return soft_threshold(x, times_step(self.l1(v), step)) if self.with_l1 else x

    def change_without_ridge(self, old: Array, new: Array) -> Array:
        """Between two feasible points."""
        change = jnp.sum(times(self.l1(new), modulus_change(old, new)))
        if self.core is None:
            return change
        if self.core._difference is None:
            return change + (self.core._value(new) - self.core._value(old))
        return change + jnp.sum(self.core._difference.terms(old, new))

    def _clipped(self, x: Array) -> Array:
        if not self.boxes:
            return x
        lower, upper = self.bounds(x)
        # `clip` would halve the derivatives on a bound.
        return jnp.where(x <= lower, lower, jnp.where(x >= upper, upper, x))

    def _best_in_box(self, core: Any, v: Array, step: Array) -> Array:
        """A long step leaves two local minima, and a box may favour the one that was worse."""
        free = core._prox(v, step)
        best = self._clipped(free)
        is_clipped = best != free
        for other in map(self._clipped, core._local_minima(v, step)):
            of_core = times(step, present(core._difference).terms(best, other))
            of_square = (other - best) * ((other + best) / 2 - v)
            is_better = is_clipped & (lax.stop_gradient(of_core + of_square) < 0)
            best = jnp.where(is_better, other, best)
        return best


def closed_form(terms: Sequence[BasePenalty]) -> ClosedForm | None:
    """The sum in that form, if the rules cover it. Each term must have a prox of its own."""
    cores = [term for term in terms if not is_simple(term)]
    if len(cores) > 1:
        return None
    boxes = boxes_of(terms)
    form = ClosedForm(
        core=cores[0] if cores else None,
        with_l1=tuple(term for term in terms if term._summand.has_l1),
        with_l2=tuple(term for term in terms if term._summand.has_l2),
        boxes=tuple(term for term in terms if term._summand.is_box),
        positive=any(term._summand.is_positive for term in terms),
    )
    if form.core is None:
        return form
    traits, adds = form.core._traits, form.core._summand
    if traits.on_differences:
        return form if _is_uniform([*form.with_l1, *form.with_l2, *boxes]) else None
    if not traits.on_moduli:
        form = form._replace(boxes=tuple(boxes), positive=False)
    takes_l1 = traits.on_moduli
    takes_l2 = traits.separable or _is_uniform(form.with_l2)
    takes_boxes = (traits.separable and traits.convex) or adds.has_local_minima
    is_covered = (takes_l1 or not form.with_l1) and takes_l2 and (takes_boxes or not form.boxes)
    return form if is_covered else None


def is_simple(term: BasePenalty) -> bool:
    """Whether any number of such terms merge."""
    adds = term._summand
    return adds.has_l1 or adds.has_l2 or adds.is_box or adds.is_positive


def boxes_of(terms: Sequence[BasePenalty]) -> list[Any]:
    """The bounds on coordinates, with those that `positive=True` sets."""
    boxes = [term for term in terms if term._summand.is_box]
    is_positive = any(term._summand.is_positive for term in terms)
    return [*boxes, _Orthant()] if is_positive else boxes


def intersection(boxes: Sequence[Any], x: Array) -> tuple[Array, Array]:
    """The lower and the upper bound that all of them leave. They broadcast to x."""
    everything = jnp.full((), jnp.inf, x.real.dtype)
    pairs = [box._bounds(x) for box in boxes] or [(-everything, everything)]
    lowers, uppers = zip(*pairs, strict=True)
    return functools.reduce(jnp.maximum, lowers), functools.reduce(jnp.minimum, uppers)


def _is_uniform(terms: Sequence[BasePenalty]) -> bool:
    """Whether they treat all coordinates alike."""
    return all(jnp.ndim(leaf) == 0 for leaf in jax.tree.leaves(terms))


def _total(strengths: Iterable[Array], x: Array) -> Array:
    return sum(strengths, jnp.zeros((), x.real.dtype))
