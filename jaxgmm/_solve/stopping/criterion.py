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
        self, problem: Problem, memory: Any, answer: Iterate, tol: Array, needed: Array
    ) -> tuple[Any, Any]:
        """A last, dearer look at the lanes that are `needed`, and the gradients that it took.

        It refutes an answer by returning a memory whose residual is above `tol`.
        """
        return memory, 0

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


def confirmed(
    criterion: Criterion, problem: Problem, memory: Any, answer: Iterate, status: Array, tol: Array
) -> tuple[Any, Array, Any]:
    """The veto: `CONVERGED` becomes `STALLED` where the criterion's last look refutes it.

    Returns the memory, the status, and the gradients that the look took.
    """
    needed = status == Status.CONVERGED
    memory, grads = criterion.confirm(problem, memory, answer, tol, needed)
    refuted = needed & ~(criterion.assess(memory).residual <= tol)
    return memory, jnp.where(refuted, Status.STALLED, status).astype(jnp.int32), grads


def has_failed(status: Array) -> Array:
    """Whether the status is one that no further steps can change."""
    return status >= Status.NON_FINITE


def is_unbounded(value: Array) -> Array:
    return value < -jnp.finfo(value.dtype).max * _UNBOUNDED_SHARE
