"""What a stopping rule is, and the one way in which its findings become a status."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import Node
from jaxgmm._core.status import Status
from jaxgmm._problem import Iterate, Linearization, Problem

RUNNING = -1
# An f below this share of the most negative float is taken for -inf.
_UNBOUNDED_SHARE = 2.0**-20


class Budget(NamedTuple):
    """How far a solve is asked to go."""

    tol: Array
    steps: Array  # the count of steps, earlier ones included
    first: Any = 0  # the count at which the history begins


class Assessment(NamedTuple):
    """What a criterion makes of a solve so far."""

    residual: Array  # the figure compared with `tol`
    stalled: Array | bool = False
    blocked: Array | bool = False  # if it has stalled, NaN or inf is the cause
    diverged: Array | bool = False


class Restart(NamedTuple):
    """A lower point than the answer, from which a solve goes on."""

    is_needed: Array
    start: Linearization
    lipschitz: Array


class Confirmation(NamedTuple):
    """What a dearer look at a stop has changed."""

    memory: Any
    grads: Any = 0
    restart: Restart | None = None


class Criterion(Node):
    """A stopping rule. Its `memory` is any pytree of arrays, which the loop carries for it."""

    def init(self, problem: Problem, start: Linearization, curvature: Array) -> tuple[Any, Any]:
        """The memory at a feasible point, and the gradients that it took.

        `curvature` is a rough value for that of f near the point.
        """
        raise NotImplementedError

    def update(self, problem: Problem, memory: Any, answer: Iterate, report: Any) -> Any:
        """The memory after a pass, which may have been rejected: see `report.accepted`."""
        raise NotImplementedError

    def assess(self, memory: Any) -> Assessment:
        raise NotImplementedError

    def confirm(
        self,
        problem: Problem,
        memory: Any,
        answer: Iterate,
        tol: Array,
        grads: Array,
        needed: Array,
    ) -> Confirmation:
        """A dearer look at the lanes that are `needed`, which have converged or stalled.

        `grads` counts those of the solve so far. The verdict is then taken again.
        """
        return Confirmation(memory)

    def is_zero_the_answer(self, memory: Any) -> Array | bool:
        """Whether x is shrinking on to a solution at 0, which a solve then returns exactly."""
        return False

    def curvature(self, memory: Any, lipschitz: Array) -> Array:
        """That of f near the answer, given the method's L, which may be far too large."""
        return lipschitz


class FixedCount(Criterion):
    """Takes every step of the budget, and so saves the cost of a residual."""

    def init(self, problem: Problem, start: Linearization, curvature: Array) -> tuple[Array, int]:
        return jnp.full_like(curvature, jnp.inf), 0

    def update(self, problem: Problem, memory: Array, answer: Iterate, report: Any) -> Array:
        return memory

    def assess(self, memory: Array) -> Assessment:
        return Assessment(residual=memory, blocked=True)


def verdict(assessment: Assessment, steps: Array, budget: Budget) -> Array:
    """The status. Each line takes precedence over those above it."""
    stuck = jnp.where(assessment.blocked, Status.NON_FINITE, Status.STALLED)
    status = jnp.where(steps >= budget.steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(assessment.stalled, stuck, status)
    status = jnp.where(assessment.residual <= budget.tol, Status.CONVERGED, status)
    status = jnp.where(assessment.diverged, Status.DIVERGED, status)
    return status.astype(jnp.int32)


def has_stopped(assessment: Assessment, tol: Array) -> Array:
    """Whether a solve has converged or stalled, and so has an answer to be confirmed."""
    return ((assessment.residual <= tol) | assessment.stalled) & jnp.logical_not(
        assessment.diverged
    )


def has_failed(status: Array) -> Array:
    """Whether the status is one that no further steps can change."""
    return status >= Status.NON_FINITE


def is_unbounded(value: Array) -> Array:
    return value < -jnp.finfo(value.dtype).max * _UNBOUNDED_SHARE
