"""A stopping rule, which watches a solve from step to step."""

from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jaxgmm._certify.verdict import Assessment
from jaxgmm._core.node import Node
from jaxgmm._objective.problem import Iterate, Linearization, Problem

# An f below this share of the most negative float is taken for -inf.
_UNBOUNDED_SHARE = 2.0**-20


class Criterion(Node):
    """A stopping rule. Its `memory` is any pytree of arrays, which the loop carries for it."""

    # Whether its confirmation hands the loop a lower point, at which the method begins anew.
    restarts_method: ClassVar[bool] = False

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

    def is_zero_the_answer(self, memory: Any) -> Array | bool:
        """Whether x is shrinking on to a solution at 0, which a solve then returns exactly."""
        return False

    def curvature(self, memory: Any, lipschitz: Array) -> Array:
        """The curvature of f near the answer. The method's L may be far too large."""
        return lipschitz


class FixedCount(Criterion):
    """Takes every step of the budget, and so saves the cost of a residual."""

    def init(self, problem: Problem, start: Linearization, curvature: Array) -> tuple[Array, int]:
        return jnp.full_like(curvature, jnp.inf), 0

    def update(self, problem: Problem, memory: Array, answer: Iterate, report: Any) -> Array:
        return memory

    def assess(self, memory: Array) -> Assessment:
        return Assessment(residual=memory, blocked=True)


def is_unbounded(value: Array) -> Array:
    return value < -jnp.finfo(value.dtype).max * _UNBOUNDED_SHARE
