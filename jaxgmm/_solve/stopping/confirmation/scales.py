"""Measuring the scale of each variable at an answer.

A probe moves every variable downhill at once, each by its own length. As in Ruiz's equilibration,
the lengths are then corrected until each changes F by the same small amount. That takes few
probes, however many variables there are.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._problem import Linearization, Problem, epsilon
from jaxgmm._solve.stopping.confirmation.metric import Steepest, land, steepest, weighted

_MOST_PROBES = 10
# A variable at 0 first moves by so many plain steps.
_PLAIN_STEPS = 16.0
# The most by which a length grows or shrinks after a probe, and its cut if f was not finite.
_LEAP = 1e4
_RETREAT = 16.0
# A variable has nothing to gain alone if the probe changed its gradient by this multiple of itself.
# That follows from the co-coercivity of a convex gradient, whatever the other variables did.
_TURNED = 2.0
# A length is about right if it changes F by the amount aimed at, within this factor.
_ABOUT = 32.0


class Yardstick(NamedTuple):
    """What the changes of F are measured against."""

    least_scale: Array
    most_scale: Array  # within these, the scale of F is Σ curvature·x²
    probe_share: Array  # of that scale, by which a probe should change F


class Scales(NamedTuple):
    diagonal: ArrayTree  # the curvature of F along each variable
    steepest: Steepest  # in that metric
    objective: Array  # the scale of F
    rounding: Array  # by how much F changes if each variable moves by one rounding
    probes: Array


class _Survey(NamedTuple):
    scales: Scales
    lengths: ArrayTree
    unturned: ArrayTree  # no probe has turned these variables yet
    is_fenced: Array  # a probe has left the domain of f, so no other crosses 0
    goes_on: Array


def measure(
    problem: Problem,
    at: Linearization,
    curvature: Array,
    yardstick: Yardstick,
    is_thorough: Array,
    live: Array,
) -> Scales:
    """Probes until every variable has turned or shown a gain.

    If `is_thorough`, also until the diagonal is good enough to precondition with. `curvature` is a
    guess for all variables, which may be far off.
    """
    x = at.point.x
    sizes = jax.tree.map(jnp.abs, x)
    eps = epsilon(curvature)
    limits = jnp.finfo(curvature.dtype)

    def probe(old: _Survey, live: Array) -> _Survey:
        diagonal, here, *_ = old.scales
        signs = jax.tree.map(_downhill, here.gradient, x)
        lengths = jax.tree.map(
            lambda *leaves: _fenced(*leaves, old.is_fenced), old.lengths, signs, x
        )
        aim = tree.add(x, weighted(signs, lengths))
        end = land(problem.penalty, diagonal, aim, here.subgradient)
        there = problem.linearize(problem.walk(at.point, end.x)[0])
        gradient = tree.add(there.gradient, end.subgradient)

        is_probed = jax.tree.map(lambda sign, length: (sign != 0) & (length > 0), signs, lengths)
        secants = jax.tree.map(lambda entry, length: jnp.abs(entry) / length, gradient, lengths)
        has_moved = jax.tree.map(jnp.not_equal, end.x, x)
        is_measured = jax.tree.map(jnp.logical_and, is_probed, has_moved)
        own = tree.inner(weighted(sizes, tree.masked(is_measured, secants)), sizes)
        objective = jnp.maximum(jnp.minimum(own, yardstick.most_scale), yardstick.least_scale)
        objective = jnp.maximum(objective, limits.tiny / eps**2)
        count = tree.sum(jax.tree.map(lambda mask: mask.astype(own.dtype), is_probed))
        each = yardstick.probe_share * objective / jnp.maximum(count, 1)

        # By how much each variable's share of the change of F falls short of that.
        shortfalls = jax.tree.map(
            lambda entry, length: each / (jnp.abs(entry) * length), gradient, lengths
        )
        corrected = jax.tree.map(
            lambda length, ratio: length * jnp.clip(jnp.sqrt(ratio), 1 / _LEAP, _LEAP),
            lengths,
            shortfalls,
        )
        diagonal = tree.where(
            is_probed,
            jax.tree.map(lambda length: _in_range(each / length / length), corrected),
            diagonal,
        )
        unturned = jax.tree.map(_is_unturned, old.unturned, here.gradient, gradient)

        def is_unfinished(is_probed: Array, unturned: Array, ratio: Array) -> Array:
            is_short = ratio > _ABOUT
            is_off = is_short | (ratio < 1 / _ABOUT)
            return is_probed & ((unturned & is_short) | (is_thorough & is_off))

        probes = old.scales.probes + 1
        new = _Survey(
            scales=Scales(
                diagonal=diagonal,
                steepest=steepest(problem.penalty, diagonal, x, at.gradient),
                objective=objective,
                rounding=eps**2 * own,
                probes=probes,
            ),
            lengths=jax.tree.map(
                lambda length, size: jnp.maximum(length, eps * size),
                tree.where(is_probed, corrected, old.lengths),
                sizes,
            ),
            unturned=unturned,
            is_fenced=old.is_fenced,
            goes_on=tree.any(jax.tree.map(is_unfinished, is_probed, unturned, shortfalls)),
        )
        retreat = old._replace(
            scales=old.scales._replace(probes=probes),
            lengths=tree.scale(1 / _RETREAT, lengths),
            is_fenced=jnp.bool_(True),
        )
        return tree.select(live, tree.select(tree.is_finite(there), new, retreat), old)

    uniform = jax.tree.map(lambda size: jnp.zeros_like(size) + curvature, sizes)
    guess = steepest(problem.penalty, uniform, x, at.gradient)
    share = jnp.sqrt(yardstick.probe_share)
    first = _Survey(
        scales=Scales(
            diagonal=uniform,
            steepest=guess,
            objective=yardstick.least_scale,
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
        is_fenced=jnp.bool_(False),
        goes_on=live,
    )
    last = while_any(lambda now: now.goes_on & (now.scales.probes < _MOST_PROBES), probe, first)
    return last.scales


def _downhill(gradient: Array, x: Array) -> Array:
    """A variable without a gradient is measured too, unless it rests at 0."""
    return jnp.where(gradient != 0, -jnp.sign(gradient), jnp.sign(x))


def _fenced(length: Array, sign: Array, x: Array, is_fenced: Array) -> Array:
    is_inwards = (sign * jnp.conj(x)).real < 0
    return jnp.where(is_fenced & is_inwards, jnp.minimum(length, jnp.abs(x) / 2), length)


def _is_unturned(was_unturned: Array, before: Array, after: Array) -> Array:
    return was_unturned & (jnp.abs(after - before) < _TURNED * jnp.abs(before))


def _in_range(curvature: Array) -> Array:
    limits = jnp.finfo(curvature.dtype)
    return jnp.clip(curvature, limits.tiny / limits.eps, limits.max * limits.eps)
