"""What a batch does before its rounds: it takes a proposal for every lane, and judges that."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.status import Status
from jaxgmm._jax.lanes import typed_as
from jaxgmm._jax.packs import Batch, alone_or_together
from jaxgmm._problem import Linearization, epsilon
from jaxgmm._solve.stopping import stall
from jaxgmm._solve.stopping.criterion import RUNNING
from jaxgmm.linear._driver.certificate import Certificate, certify
from jaxgmm.linear._driver.rounds import FitState, Task
from jaxgmm.linear._proposers import batch
from jaxgmm.linear._proposers.splitting import Goal


class _Lane(NamedTuple):
    job: batch.Job
    state: FitState


def opened(task: Task, state: FitState, null: Linearization, n: int, is_warm: bool) -> FitState:
    """A single fit of one target is left as it is, and compiles nothing for this."""
    w = state.record.best.point.x[0]
    goal = Goal(task.problem, start=w, tol=task.tol, most_steps=jnp.int32(task.options.max_steps))
    # A proposal varies over devices as the data do, and may change any part of the state.
    state = typed_as(state.status == RUNNING, state)
    lane = _Lane(job=batch.job_of(goal, task.gram, null.gradient[0]), state=state)

    def together(lanes: Batch) -> FitState:
        jobs = lanes.part(lambda lane: lane.job)
        choice = batch.choose(jobs, n)
        if choice is None:
            return lanes.part(lambda lane: lane.state).spread()
        live = lanes.map(functools.partial(_wants_proposal, is_warm))
        return lanes.map(_judged, batch.propose(jobs, choice, live))

    def alone(lane: _Lane) -> FitState:
        if batch.choose(Batch.of_one(lane.job), n) is None:
            return lane.state
        return jax.tree.map(lambda leaf: leaf[0], together(Batch.of_one(lane)))

    return alone_or_together(alone, together, lane)


def _wants_proposal(is_warm: bool, lane: _Lane) -> Array:
    problem, _, tol, most_steps = lane.job.goal
    wants = (lane.state.status == RUNNING) & (most_steps > 0)
    if is_warm:
        wants &= ~(certify(problem, lane.state.record.best, problem.curvature).residual <= tol)
    return wants


def _judged(lane: _Lane, proposal: batch.Proposal) -> FitState:
    """A plain gap within `tol` ends a fit. Any other goes to the rounds, from the lower point."""
    problem, _, tol, _ = lane.job.goal
    state = lane.state
    old = state.record
    at = problem.linearize_at((proposal.w,))
    value = problem.objective(at)
    plain = certify(problem, at, problem.curvature)
    is_sound = (state.status == RUNNING) & jnp.isfinite(value) & tree.is_finite(at.gradient)
    has_converged = is_sound & problem.has_dual(proposal.w) & (plain.residual <= tol)
    is_lower = is_sound & (value < problem.objective(old.best))

    # The first round refines the gap at once if F has not fallen below a value on record.
    may_be_rounding = plain.residual < jnp.sqrt(epsilon(value))
    unknown = Certificate(residual=jnp.full_like(value, jnp.inf), gap=jnp.full_like(value, jnp.inf))
    certificate = tree.select(has_converged, plain, unknown)
    new = old._replace(
        best=at,
        value=jnp.where(has_converged | may_be_rounding, value, old.value),
        plain=certificate,
        certificate=certificate,
        stall=stall.start(jnp.zeros_like(value), proposal.steps),
    )
    record = tree.select(has_converged | is_lower, new, old)
    # A step of a proposer counts as a gradient, and so does the look at its end.
    grads = old.grads + jnp.where(proposal.steps > 0, proposal.steps + 1, 0)
    return state._replace(
        record=record._replace(grads=grads),
        status=jnp.where(has_converged, jnp.int32(Status.CONVERGED), state.status),
    )
