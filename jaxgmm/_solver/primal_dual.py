"""What `PrimalDual` adds to the loop: proposals on the way, and exact feasibility at the end."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm._certify.saddle import SaddleError, residual_of
from jaxgmm._certify.verdict import RUNNING, Budget, has_failed, veto
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.status import Status
from jaxgmm._jax.lanes import if_any, while_any
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.problem import Iterate, Problem
from jaxgmm._solver import loop
from jaxgmm._solver.loop import LoopState, Show, Solver
from jaxgmm._solver.options import MAX_STEPS
from jaxgmm.methods import Method, PrimalDual
from jaxgmm.methods._primal_dual import admm
from jaxgmm.methods._primal_dual.method import answered_by, moved_to
from jaxgmm.methods._primal_dual.problem import SplitProblem

# The first proposal waits for a step for each variable, which cost about as much as it will, and
# for at least so many. Each later one waits so many times as long, and takes twice the sweeps.
_LEAST_WAIT = 64
_WAIT_GROWTH = 4
_FIRST_SWEEPS = 200
_MOST_PROJECTIONS = 10_000


def solver_for(problem: Problem, method: Method | None, x: ArrayTree) -> Solver:
    if method is not None and not isinstance(method, PrimalDual):
        raise ValueError(
            f"method {type(method).__name__} needs a prox in closed form, which this penalty "
            "lacks. Leave method=None, or use methods.PrimalDual"
        )
    return Solver(SplitProblem(problem, x), method or PrimalDual(), SaddleError())


def solve(solver: Solver, carry: LoopState, budget: Budget, show: Show | None = None) -> LoopState:
    """`loop.solve`, with pauses for proposals if the problem suits them."""
    problem = solver.problem
    assert isinstance(problem, SplitProblem)
    x = carry.state.iterate.point.x
    if not admm.suits(problem, x):
        return loop.solve(solver, loop.at_rest(solver, carry), budget, show).carry
    pauses = [max(sum(leaf.size for leaf in jax.tree.leaves(x)), _LEAST_WAIT)]
    while pauses[-1] * _WAIT_GROWTH <= MAX_STEPS:
        pauses.append(pauses[-1] * _WAIT_GROWTH)
    at_steps = np.array(pauses, np.int32)

    def show_all(residual: Array, steps: Array, _: Budget, accepted: Array) -> None:
        assert show is not None
        show(residual, steps, budget, accepted)

    def one_stretch(run: tuple[LoopState, Array], live: Array) -> tuple[LoopState, Array]:
        carry = run[0]
        had_stalled = carry.status == Status.STALLED
        is_unfinished = (carry.status == RUNNING) | (carry.status == Status.MAX_STEPS)
        is_pause = is_unfinished & jnp.any(at_steps == carry.steps)
        is_due = live & (is_pause | had_stalled) & (carry.steps < budget.steps)
        sweeps = _FIRST_SWEEPS << jnp.sum(at_steps < carry.steps, dtype=jnp.int32)
        carry = if_any(is_due, functools.partial(_with_proposal, problem, sweeps, is_due), carry)
        end = jnp.min(jnp.where(at_steps > carry.steps, at_steps, budget.steps))
        stretch = budget._replace(steps=jnp.minimum(end, budget.steps))
        carry = loop.solve(solver, loop.at_rest(solver, carry), stretch, show and show_all).carry
        has_paused = (carry.status == Status.MAX_STEPS) | (
            (carry.status == Status.STALLED) & ~had_stalled
        )
        return carry, live & has_paused & (carry.steps < budget.steps)

    return while_any(lambda run: run[1], one_stretch, (carry, ~has_failed(carry.status)))[0]


def _with_proposal(
    problem: SplitProblem, sweeps: Array, live: Array, carry: LoopState
) -> LoopState:
    found = admm.propose(problem, carry.state.iterate, sweeps, live)
    state = moved_to(carry.state, found.x, found.duals, found.is_better)
    stopping = carry.stopping
    if admm.rounds_with_care(problem, found.x):
        state = answered_by(problem, state, found.x, found.contacts, found.is_better)
        judged = stopping._replace(residual=residual_of(stopping, state.iterate.memo))
        stopping = tree.select(found.is_better, judged, stopping)
    return carry._replace(state=state, stopping=stopping, grads=carry.grads + found.grads)


class Finished(NamedTuple):
    x: ArrayTree
    value: Array | None
    status: Array
    gap: Array


def finished(solver: Solver, carry: LoopState, gap: Array) -> Finished:
    """The answer, moved into every set on x itself. `gap` is that of the iterate."""
    problem = solver.problem
    assert isinstance(problem, SplitProblem)
    iterate = carry.state.iterate
    value = problem.value(iterate)
    sets = [one for one in problem.sets if one.has_value]
    if not sets:
        return Finished(iterate.point.x, value, carry.status, gap)
    x, status = _projected(sets, problem.penalty, iterate.point.x, carry.status)
    at = problem.linearize_at(x)
    moved = problem.value(Iterate(at.point, at.smooth, None))
    if value is not None and moved is not None:
        gap += jnp.maximum(moved - value, 0)
    return Finished(x, moved, status, gap)


def _projected(
    sets: list[Composite], simple: Composite, x: ArrayTree, status: Array
) -> tuple[ArrayTree, Array]:
    """A point in all sets, by cyclic projections. If they find none, the solve has stalled."""

    def is_outside(x: ArrayTree) -> Array:
        return jnp.isinf(tree.total([one.value(x) for one in sets]))

    def cycle(old: tuple[ArrayTree, Array], live: Array) -> tuple[ArrayTree, Array]:
        x, count = old
        for one in (*sets, simple):
            x = one.project(x)
        return tree.select(live, (x, count + 1), old)

    def is_live(now: tuple[ArrayTree, Array]) -> Array:
        return is_outside(now[0]) & (now[1] < _MOST_PROJECTIONS) & ~has_failed(status)

    x, _ = while_any(is_live, cycle, (x, jnp.int32(0)))
    is_spoilt = is_outside(x) & (status == Status.CONVERGED)
    return x, veto(status, stalled=is_spoilt)
