"""The one stall detector, which tells a solve that is slow from one that rounding has stopped."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._certify.verdict import Assessment
from jaxgmm._core import tree

# Enough doublings to take L across the whole range of float64.
_MOST_REJECTIONS = 2200
# F has clearly fallen, or clearly risen, once it has moved by these multiples of its noise.
_CLEAR_FALL = 4
_CLEAR_RISE = 1000


class Patience(NamedTuple):
    """How long to wait for a sign of progress. A look is one call of `observe`."""

    steps: int = 50  # always waited, beside half of those taken before the last sign
    least_steps: int = 0  # waited even if that comes to less
    least_looks: int = 0  # also waited
    most_looks: int = 2**31 - 1  # never exceeded, however few steps they held
    error_ratio: float = 0.9  # to the lowest error so far, below which an error is a sign


class Observation(NamedTuple):
    """What a pass of the loop, or a round of a linear fit, has achieved."""

    accepted: Array  # if not, `error` and `change` mean nothing
    steps: Array  # taken since the last look
    error: Array  # any measure that falls as the solve converges
    change: Array  # of F
    noise: Array  # how far rounding may have moved that
    finite: Array


class Stall(NamedTuple):
    steps: Array  # in all
    lowest_error: Array
    last_progress: Array  # the step at which the last sign of progress came
    fall: Array  # of F since then
    idle_looks: Array  # since then
    blocked: Array  # something since then was not finite
    rejections: Array  # in a row


def start(zero: Array, steps: Array | None = None) -> Stall:
    """A detector whose last sign of progress came at this step, or before the first."""
    none = jnp.int32(0)
    steps = none if steps is None else steps
    return Stall(
        steps=steps,
        lowest_error=zero + jnp.inf,
        last_progress=steps,
        fall=zero,
        idle_looks=none,
        blocked=jnp.bool_(False),
        rejections=none,
    )


def given_up(stall: Stall) -> Stall:
    """A detector that reports a stall, whatever the patience."""
    return stall._replace(blocked=jnp.bool_(False), rejections=jnp.int32(_MOST_REJECTIONS + 1))


def of_pass(report: Any, error: Array, extra_noise: Array | float = 0.0) -> Observation:
    """The observation that a method's `StepReport` amounts to."""
    return Observation(
        accepted=report.accepted,
        steps=report.accepted.astype(jnp.int32),
        error=error,
        change=report.change.estimate,
        noise=report.change.noise + extra_noise,
        finite=report.finite,
    )


def observe(old: Stall, seen: Observation, patience: Patience) -> Stall:
    steps = old.steps + seen.steps
    fall = old.fall - jnp.where(seen.accepted, seen.change, 0)
    # A clear rise is the ripple of an accelerated method, and no more rounding than a fall is.
    has_moved = (fall > _CLEAR_FALL * seen.noise) | (fall < -_CLEAR_RISE * seen.noise)
    is_record = seen.error < patience.error_ratio * old.lowest_error
    waiting = old._replace(
        steps=steps,
        fall=fall,
        idle_looks=old.idle_looks + 1,
        blocked=old.blocked | ~seen.finite,
        rejections=jnp.where(seen.accepted, 0, old.rejections + 1),
    )
    lowest_error = jnp.fmin(seen.error, old.lowest_error)
    renewed = start(jnp.zeros_like(fall), steps)._replace(lowest_error=lowest_error)
    return tree.select(seen.accepted & (is_record | has_moved), renewed, waiting)


def assess(stall: Stall, patience: Patience, residual: Array, diverged: Any) -> Assessment:
    # Accelerated methods ripple, with a period that grows with the steps taken.
    wait = jnp.maximum(patience.steps + (stall.last_progress >> 1), patience.least_steps)
    waited = stall.steps - stall.last_progress > wait
    stalled = waited & (stall.idle_looks >= patience.least_looks)
    stalled |= (stall.idle_looks >= patience.most_looks) | (stall.rejections > _MOST_REJECTIONS)
    return Assessment(residual=residual, stalled=stalled, blocked=stall.blocked, diverged=diverged)
