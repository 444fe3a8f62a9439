"""Measuring the scale of each variable at an answer.

A probe moves every variable downhill at once, each by its own length. As in Ruiz's equilibration,
the lengths are then corrected until each changes F by the same small amount. That takes few
probes, however many variables there are.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._certify.confirmation.metric import Steepest, metric_prox, steepest, weighted
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import least_in_range
from jaxgmm._jax.lanes import while_any
from jaxgmm._objective.problem import Linearization, Problem, epsilon

_MOST_PROBES = 14
# A variable at 0 first moves by so many plain steps.
_PLAIN_STEPS = 16.0
# The most by which a length grows or shrinks after a probe, and its cut if f was not finite.
_LEAP = 1e4
_RETREAT = 16.0
# A slope is pursued until it has gained this share of what a probe aims at.
_PURSUED_GAIN = 1 / 2
# A variable has nothing to gain alone if the probe changed its gradient by this multiple of itself.
# That follows from the co-coercivity of a convex gradient, whatever the other variables did,
# as long as F changed by at most the second multiple of what was aimed at.
_TURNED = 2.0
_MOST_RISE = 1000.0
# A slope is steady if it has changed by less than this share, and is known to so many roundings.
_STEADY = 1 / 8
_SLOPE_ROUNDINGS = 16
# A length is about right if it changes F by the amount aimed at, within this factor.
_ABOUT = 32.0


class ObjectiveScale(NamedTuple):
    """Bounds on the scale of F, against which its changes are measured."""

    least_scale: Array
    most_scale: Array  # within these, the scale of F is Σ curvature·x²
    least_share: Array  # of that sum, which overrules `most_scale`
    probe_share: Array  # of that scale, by which a probe should change F


def known_scale(scale: Array, probe_share: Array) -> ObjectiveScale:
    return ObjectiveScale(scale, scale, least_share=jnp.zeros_like(scale), probe_share=probe_share)


class Scales(NamedTuple):
    diagonal: ArrayTree  # the curvature of F along each variable
    steepest: Steepest  # in that metric
    objective: Array  # the scale of F
    rounding: Array  # by how much F changes if each variable moves by one rounding
    probes: Array


class _Survey(NamedTuple):
    scales: Scales
    lengths: ArrayTree  # of the next probe
    unturned: ArrayTree  # no probe has turned these variables yet
    is_pursuit: Array  # the scales are known, and only variables that are still downhill move
    is_fenced: Array  # a probe has left the domain of f, so no other crosses 0
    goes_on: Array


class _Probe(NamedTuple):
    """What one probe has measured, for each variable."""

    is_probed: ArrayTree
    lengths: ArrayTree
    before: ArrayTree  # the gradient of F at the answer
    after: ArrayTree  # and at the probe
    secants: ArrayTree  # the curvature of f between them


def measure(
    problem: Problem,
    at: Linearization,
    curvature: Array,
    objective_scale: ObjectiveScale,
    is_thorough: Array,
    live: Array,
) -> Scales:
    """Probes until every variable has turned or shown a gain.

    If `is_thorough`, also until the diagonal is good enough to precondition with. `curvature` is a
    guess for all variables, which may be far off.
    """
    x = at.point.x
    sizes = jax.tree.map(jnp.abs, x)

    def probe(old: _Survey, live: Array) -> _Survey:
        diagonal, here, *_ = old.scales
        signs = jax.tree.map(_downhill, here.gradient, x)
        lengths = jax.tree.map(functools.partial(_fenced, old.is_fenced), old.lengths, signs, x)
        aim = tree.add(x, weighted(signs, lengths))
        end = metric_prox(problem.penalty, diagonal, aim, here.subgradient)
        there = problem.linearize(problem.walk(at.point, end.x)[0])
        seen = _Probe(
            is_probed=jax.tree.map(lambda sign, length: (sign != 0) & (length > 0), signs, lengths),
            lengths=lengths,
            before=here.gradient,
            after=tree.add(there.gradient, end.subgradient),
            secants=tree.masked(
                jax.tree.map(jnp.not_equal, end.x, x),
                jax.tree.map(_secant, at.gradient, there.gradient, lengths),
            ),
        )
        new = tree.select(
            old.is_pursuit, old, _surveyed(old, seen, sizes, objective_scale, is_thorough)
        )
        new = _pursued(new, seen, objective_scale, old.is_pursuit)
        here = steepest(problem.penalty, new.scales.diagonal, x, at.gradient)
        new = new._replace(scales=new.scales._replace(steepest=here))

        retreat = old._replace(lengths=tree.scale(1 / _RETREAT, lengths), is_fenced=jnp.bool_(True))
        new = tree.select(tree.is_finite(there), new, retreat)
        new = new._replace(scales=new.scales._replace(probes=old.scales.probes + 1))
        return tree.select(live, new, old)

    uniform = jax.tree.map(lambda size: jnp.zeros_like(size) + curvature, sizes)
    guess = steepest(problem.penalty, uniform, x, at.gradient)
    share = jnp.sqrt(objective_scale.probe_share)
    first = _Survey(
        scales=Scales(
            diagonal=uniform,
            steepest=guess,
            objective=objective_scale.least_scale,
            rounding=jnp.zeros_like(curvature),
            probes=jnp.int32(0),
        ),
        lengths=jax.tree.map(
            lambda size, entry: jnp.maximum(
                share * size, _PLAIN_STEPS * jnp.abs(entry) / curvature
            ),
            sizes,
            guess.gradient,
        ),
        unturned=jax.tree.map(lambda size: jnp.ones_like(size, bool), sizes),
        is_pursuit=jnp.bool_(False),
        is_fenced=jnp.bool_(False),
        goes_on=live,
    )
    last = while_any(lambda now: now.goes_on & (now.scales.probes < _MOST_PROBES), probe, first)
    return last.scales


def _surveyed(
    old: _Survey,
    seen: _Probe,
    sizes: ArrayTree,
    objective_scale: ObjectiveScale,
    is_thorough: Array,
) -> _Survey:
    """Corrects the lengths and the curvatures. Once they will do, the pursuit begins."""
    is_probed, lengths, before, after, secants = seen
    own = tree.inner(weighted(sizes, tree.masked(is_probed, secants)), sizes)
    eps = epsilon(own)
    objective = jnp.clip(own, objective_scale.least_scale, objective_scale.most_scale)
    objective = jnp.maximum(objective, objective_scale.least_share * own)
    objective = jnp.maximum(objective, jnp.finfo(own.dtype).tiny / eps**2)
    count = tree.sum(jax.tree.map(lambda mask: mask.astype(own.dtype), is_probed))
    each = objective_scale.probe_share * objective / jnp.maximum(count, 1)

    # By how much each variable's share of the change of F falls short of that.
    shortfalls = jax.tree.map(lambda slope, length: each / (abs(slope) * length), after, lengths)
    corrected = jax.tree.map(
        lambda length, ratio: length * jnp.clip(jnp.sqrt(ratio), 1 / _LEAP, _LEAP),
        lengths,
        shortfalls,
    )
    curvatures = jax.tree.map(
        functools.partial(_curvature, each), before, after, lengths, corrected
    )
    # A variable at rest must not keep a guess that is above all that was measured.
    stiffest = tree.largest(tree.masked(is_probed, curvatures))
    at_rest = jax.tree.map(
        lambda guess: jnp.where(stiffest > 0, jnp.minimum(guess, stiffest), guess),
        old.scales.diagonal,
    )
    unturned = jax.tree.map(_is_unturned, old.unturned, before, after)

    def is_unfinished(is_probed: Array, unturned: Array, ratio: Array) -> Array:
        is_short = ratio > _ABOUT
        is_off = is_short | (ratio < 1 / _ABOUT)
        return is_probed & ((unturned & is_short) | (is_thorough & is_off))

    is_too_long = tree.overlap(after, lengths) > _MOST_RISE * each * count
    is_done = ~tree.any(jax.tree.map(is_unfinished, is_probed, unturned, shortfalls))
    return old._replace(
        scales=old.scales._replace(
            diagonal=tree.where(is_probed, curvatures, at_rest),
            objective=objective,
            rounding=eps**2 * own,
        ),
        lengths=jax.tree.map(
            lambda length, size: jnp.maximum(length, eps * size),
            tree.where(is_probed, corrected, old.lengths),
            sizes,
        ),
        unturned=unturned,
        is_pursuit=is_done & ~is_too_long,
    )


def _pursued(
    old: _Survey, seen: _Probe, objective_scale: ObjectiveScale, was_pursuit: Array
) -> _Survey:
    """Follows the slopes that are still downhill, each until it turns or shows a gain.

    Past an outlying sample a slope fades, and may then go on for millions of times as long.
    """
    enough = _PURSUED_GAIN * objective_scale.probe_share * old.scales.objective
    shown = jax.tree.map(_shown, seen.before, seen.after, seen.lengths)
    reaches = jax.tree.map(functools.partial(_reach, enough), shown, seen.lengths)

    def reaching(gain: Array, slope: Array, length: Array, curvature: Array) -> Array:
        """A curvature at which a plain step gets as far as the gain."""
        lower = jnp.minimum(_in_range(jnp.abs(slope) / length), curvature)
        return jnp.where(was_pursuit & (gain >= enough), lower, curvature)

    diagonal = jax.tree.map(reaching, shown, seen.before, seen.lengths, old.scales.diagonal)
    return old._replace(
        scales=old.scales._replace(diagonal=diagonal),
        lengths=tree.select(old.is_pursuit, reaches, old.lengths),
        goes_on=~old.is_pursuit | (tree.largest(reaches) > 0),
    )


def _downhill(gradient: Array, x: Array) -> Array:
    """A variable without a gradient is measured too, unless it rests at 0."""
    return jnp.where(gradient != 0, -jnp.sign(gradient), jnp.sign(x))


def _fenced(is_fenced: Array, length: Array, sign: Array, x: Array) -> Array:
    is_inwards = (sign * jnp.conj(x)).real < 0
    return jnp.where(is_fenced & is_inwards, jnp.minimum(length, jnp.abs(x) / 2), length)


def _secant(before: Array, after: Array, length: Array) -> Array:
    return jnp.abs(after - before) / length


def _curvature(each: Array, before: Array, after: Array, length: Array, corrected: Array) -> Array:
    """The curvature at which the corrected length changes F by `each`.

    A variable whose slope has hardly changed is far from its best, and gets the secant instead.
    """
    slope = jnp.abs(before) / length
    secant = _secant(before, after, length)
    is_far = secant < _STEADY * slope
    secant = jnp.maximum(secant, _SLOPE_ROUNDINGS * epsilon(each) * slope)
    by_change = each / corrected / corrected
    return _in_range(jnp.where(is_far, jnp.minimum(secant, by_change), by_change))


def _is_unturned(was_unturned: Array, before: Array, after: Array) -> Array:
    return was_unturned & (jnp.abs(after - before) < _TURNED * jnp.abs(before))


def _shown(before: Array, after: Array, length: Array) -> Array:
    """The least that a variable has gained on its way, or 0 unless its slope has held or faded."""
    slope = (jnp.sign(before) * jnp.conj(after)).real
    is_downhill = (slope > 0) & (slope < _TURNED * jnp.abs(before))
    return jnp.where(is_downhill, slope * length, 0)


def _reach(enough: Array, shown: Array, length: Array) -> Array:
    """A length that would show more than `enough` at the same slope, or 0 if none is needed."""
    is_pursued = (shown > 0) & (shown < enough)
    return jnp.where(is_pursued, length * jnp.minimum(2 * enough / shown, _LEAP), 0)


def _in_range(curvature: Array) -> Array:
    limits = jnp.finfo(curvature.dtype)
    return jnp.clip(curvature, least_in_range(curvature), limits.max * limits.eps)
