"""The one loop. Every solve, of any problem by any method, is a call to `advance`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._certify.confirmation.confirm import Restart, confirm
from jaxgmm._certify.criterion import Criterion
from jaxgmm._certify.verdict import RUNNING, Budget, has_failed, has_stopped, verdict, veto
from jaxgmm._core import tree
from jaxgmm._jax.lanes import while_any
from jaxgmm._objective.problem import Iterate, Linearization, Problem
from jaxgmm._solver import history as histories
from jaxgmm._solver import progress
from jaxgmm._solver.history import History
from jaxgmm.methods._method import Method, StepReport

# A progress bar shows each of the first steps, in case they are slow. After that a call to the
# host is rarely worth its cost.
_STEPS_ALL_SHOWN = 20
_STEPS_BETWEEN_SHOWN = 10

# Tells the user of a pass: the residual, the steps, the budget, and whether it was accepted.
Show = Callable[[Array, Array, Budget, Array], None]


class Solver(NamedTuple):
    """What stays the same throughout a solve."""

    problem: Problem
    method: Method
    criterion: Criterion


class LoopState(NamedTuple):
    """What the loop carries."""

    state: Any  # a `MethodState`
    stopping: Any  # the criterion's memory
    status: Array
    steps: Array
    grads: Array
    history: History | None


class Run(NamedTuple):
    """A solve between two calls of `advance`.

    Unless the method's state is to be stored, `carry.state` is None here. Its memory is then free
    for the confirmation, and each run begins at `restart`.
    """

    carry: LoopState
    restart: Restart
    gap: Array  # the method's bound on the error of its answer
    goes_on: Array


def begin(
    solver: Solver, start: Linearization, lipschitz: Array, curvature: Array, valid: Array
) -> LoopState:
    """The state at a feasible point, with no steps and no history.

    Args:
        solver: The problem, the method and the criterion.
        start: f at the point. Its gradient is not counted.
        lipschitz: The first L to try.
        curvature: A rough value for that of f, for the criterion.
        valid: False if a traced argument is not allowed.
    """
    problem, method, criterion = solver
    stopping, grads = criterion.init(problem, start, curvature)
    valid &= problem.penalty.valid() & method._valid()
    return LoopState(
        state=method._init(problem, start, lipschitz),
        stopping=stopping,
        status=veto(non_finite=~tree.is_finite(start), invalid=~valid),
        steps=jnp.int32(0),
        grads=jnp.asarray(grads, jnp.int32),
        history=None,
    )


def advance(
    solver: Solver,
    carry: LoopState,
    budget: Budget,
    show: Show | None = None,
    *,
    in_blocks: bool = True,
) -> LoopState:
    """Steps until there is a status. A solve that only met an earlier budget goes on.

    Turn `in_blocks` off where a step or two are expected: see `while_any`.
    """
    problem, method, criterion = solver

    def one_pass(carry: LoopState, live: Array) -> LoopState:
        state, report = method._step(problem, carry.state, live)
        stopping = criterion.update(problem, carry.stopping, method._answer(state), report)
        carry = carry._replace(
            state=state,
            stopping=tree.select(live, stopping, carry.stopping),
            steps=carry.steps + report.accepted.astype(jnp.int32),
            grads=carry.grads + jnp.where(live, report.grads, 0),
        )
        if carry.history is not None:
            carry = carry._replace(history=_record(solver, carry, carry.history, budget, report))
        if show is not None:
            show(residual(solver, carry), carry.steps, budget, report.accepted)
        return carry._replace(status=jnp.where(live, _status(solver, carry, budget), carry.status))

    status = jnp.where(has_failed(carry.status), carry.status, _status(solver, carry, budget))
    carry = carry._replace(status=status)
    return while_any(lambda now: now.status == RUNNING, one_pass, carry, in_blocks=in_blocks)


def solve(solver: Solver, first: Run, budget: Budget, show: Show | None = None) -> Run:
    """Advances to a stop, has it confirmed, and goes on if that finds a lower F."""
    problem, method, criterion = solver

    def one_run(old: Run, live: Array) -> Run:
        state = old.carry.state
        if criterion.restarts_method or state is None:
            fresh = method._init(problem, old.restart.start, old.restart.lipschitz)
            state = fresh if state is None else tree.select(old.restart.is_needed, fresh, state)
        carry = advance(solver, old.carry._replace(state=state), budget, show)
        new = _confirmed(solver, carry, budget, live)
        if old.carry.state is None:
            new = new._replace(carry=new.carry._replace(state=None))
        return new._replace(gap=jnp.where(live, new.gap, old.gap))

    first = first._replace(goes_on=~has_failed(first.carry.status))
    return while_any(lambda run: run.goes_on, one_run, first)


def residual(solver: Solver, carry: LoopState) -> Array:
    return solver.criterion.assess(carry.stopping).residual


def answer(solver: Solver, carry: LoopState, x: Any = None) -> Any:
    """The x that a solve returns, given the method's answer or its state."""
    x = solver.method._answer(carry.state).point.x if x is None else x
    return tree.select(solver.criterion.is_zero_the_answer(carry.stopping), tree.zeros_like(x), x)


def at_rest(solver: Solver, carry: LoopState) -> Run:
    """A run that needs no restart."""
    point, smooth, _ = solver.method._answer(carry.state)
    unused = Linearization(point, smooth, gradient=point.x)
    return Run(
        carry=carry,
        restart=Restart(jnp.bool_(False), unused, carry.state.search.lipschitz),
        gap=solver.method._bound(solver.problem, carry.state),
        goes_on=carry.status == RUNNING,
    )


def _confirmed(solver: Solver, carry: LoopState, budget: Budget, live: Array) -> Run:
    problem, method, criterion = solver
    has_ended = live & has_stopped(criterion.assess(carry.stopping), budget.tol)
    stopping, grads, restart = confirm(
        criterion,
        problem,
        carry.stopping,
        method._answer(carry.state),
        budget.tol,
        carry.grads,
        live,
    )
    carry = carry._replace(stopping=stopping, grads=carry.grads + grads)
    status = jnp.where(has_ended, _status(solver, carry, budget), carry.status)
    run = at_rest(solver, carry._replace(status=status))
    if restart is not None:
        lipschitz = jnp.where(restart.is_needed, restart.lipschitz, run.restart.lipschitz)
        restart = restart._replace(lipschitz=lipschitz)
        run = run._replace(restart=restart, goes_on=run.goes_on | restart.is_needed)
    if carry.history is None:
        return run
    # The search counts as part of the last step.
    point, smooth, _ = run.restart.start
    values = problem.value(Iterate(point, smooth, None)), problem.value(carry.state.iterate)
    history = histories.record(
        carry.history,
        carry.steps - 1 - budget.first,
        has_ended,
        value=tree.select(run.restart.is_needed, *values),
        residual=residual(solver, carry),
        num_grads=carry.grads,
    )
    return run._replace(carry=run.carry._replace(history=history))


def _status(solver: Solver, carry: LoopState, budget: Budget) -> Array:
    assessment = solver.criterion.assess(carry.stopping)
    has_no_step = ~jnp.isfinite(carry.state.search.lipschitz)
    return verdict(
        assessment._replace(stalled=assessment.stalled | has_no_step), carry.steps, budget
    )


def _record(
    solver: Solver, carry: LoopState, history: History, budget: Budget, report: StepReport
) -> History:
    return histories.record(
        history,
        carry.steps - 1 - budget.first,
        report.accepted,
        value=solver.problem.value(carry.state.iterate),
        residual=residual(solver, carry),
        num_grads=carry.grads,
        lipschitz=report.step.lipschitz,
        guarantee=carry.state.guarantee,
        restarted=report.restarted,
        mu=solver.method._growth(carry.state),
        inner_steps=report.inner_steps,
    )


def show_on(
    bar: progress.Bar, residual: Array, steps: Array, budget: Budget, accepted: Array
) -> None:
    """A `Show`, once `bar` is bound."""
    taken = steps - budget.first
    done = progress.share_done(residual, budget.tol, taken, budget.steps - budget.first)
    is_due = (taken < _STEPS_ALL_SHOWN) | (taken % _STEPS_BETWEEN_SHOWN == 0)
    bar.update(done, steps, residual, accepted & is_due)
