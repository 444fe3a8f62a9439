"""Telling a solve that is slow from one that rounding has stopped."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._problem import Problem, epsilon
from jaxgmm.methods._base import Report

_LEAST_WAIT = 50
# Enough doublings to take L across the whole range of float64.
_MOST_REJECTIONS = 2200


class Patience(NamedTuple):
    best: Array  # the lowest measure of error so far
    fall: Array  # of F since the last sign of progress
    last_sign: Array  # the step at which that came
    rejections: Array  # in a row
    blocked: Array  # a trial since then was not finite


def start(zero: Array, steps: Array) -> Patience:
    return Patience(zero + jnp.inf, zero, steps, jnp.zeros_like(steps), jnp.bool_(False))


def observe(
    problem: Problem, old: Patience, measure: Array, steps: Array, report: Report
) -> Patience:
    fall = old.fall - jnp.where(report.accepted, report.change.estimate, 0)
    noise = report.change.noise + (
        0 if problem.objective_scale is None else epsilon(fall) * problem.objective_scale
    )
    # A clear rise is the ripple of an accelerated method, and no more rounding than a fall is.
    progress = report.accepted & (
        (measure < 0.9 * old.best) | (fall > 4 * noise) | (fall < -1000 * noise)
    )
    rejections = jnp.where(report.accepted, 0, old.rejections + 1)
    waiting = old._replace(fall=fall, rejections=rejections, blocked=old.blocked | ~report.finite)
    renewed = start(jnp.zeros_like(fall), steps)._replace(best=jnp.fmin(measure, old.best))
    return tree.select(progress, renewed, waiting)


def is_spent(patience: Patience, steps: Array) -> Array:
    # Accelerated methods ripple, with a period that grows with the steps taken.
    waited = steps - patience.last_sign > _LEAST_WAIT + patience.last_sign // 2
    return waited | (patience.rejections > _MOST_REJECTIONS)
