"""The criterion within a round: an estimate of the residual, which never ends a solve."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._problem import Iterate, Linearization, epsilon
from jaxgmm._solve.stopping import stall
from jaxgmm._solve.stopping.criterion import Assessment, Criterion, is_unbounded
from jaxgmm._solve.stopping.stall import Patience, Stall
from jaxgmm.methods._base import StepReport

_PATIENCE = Patience()


class _Memory(NamedTuple):
    residual: Array
    diverged: Array
    stall: Stall


class EstimatedResidual(Criterion):
    def init(self, problem: Any, start: Linearization, curvature: Array) -> tuple[_Memory, int]:
        zero = jnp.zeros_like(curvature)
        return _Memory(zero + jnp.inf, jnp.bool_(False), stall.start(zero)), 0

    def update(self, problem: Any, memory: _Memory, answer: Iterate, report: StepReport) -> _Memory:
        residual = problem.residual(answer.point, report.linearization, report.step)
        seen = stall.of_pass(report, residual, epsilon(residual) * problem.objective_scale)
        return _Memory(
            residual=jnp.where(report.accepted, residual, memory.residual),
            diverged=is_unbounded(answer.smooth),
            stall=stall.observe(memory.stall, seen, _PATIENCE),
        )

    def assess(self, memory: _Memory) -> Assessment:
        return stall.assess(memory.stall, _PATIENCE, memory.residual, memory.diverged)
