"""The one loop. Every solve, of any problem by any method, is a call to `advance`."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._core.status import Status
from jaxgmm._problem import Linearization, Problem, epsilon
from jaxgmm._solve import history as histories
from jaxgmm._solve import progress
from jaxgmm._solve.history import History
from jaxgmm._solve.stopping import stall as patience
from jaxgmm._solve.stopping import stationarity
from jaxgmm.methods._base import Method, Report, State
from jaxgmm.methods._search import start_search

RUNNING = -1


class Budget(NamedTuple):
    """When to stop."""

    tol: Array
    steps: Array  # the count of steps, earlier ones included
    first: Any = 0  # the count at which the history begins


class Origin(NamedTuple):
    """The scales at the start, beside which x may vanish or run away."""

    size: Array
    curvature: Array
    vanished: Array  # the size at or below which x is taken for 0, or -1 if 0 is no solution


class Run(NamedTuple):
    state: State
    status: Array
    steps: Array
    grads: Array
    residual: Array
    stationarity: Any  # None, like `origin`, for a problem that supplies its own residual
    patience: Any  # None in a run that only counts its steps, and so saves the cost of a residual
    origin: Any
    history: History | None


def begin(
    problem: Problem,
    method: Method,
    slope: Linearization,
    lipschitz: Array,
    curvature: Array,
    valid: Array,
) -> Run:
    """A run at a feasible point, with no steps, gradients or history to its name."""
    zero, count = jnp.zeros_like(lipschitz), jnp.int32(0)
    state = method._init(problem, slope, start_search(lipschitz))
    watch = origin = None
    if problem.objective_scale is None:
        watch = stationarity.start(slope.point.x, curvature)
        origin = Origin(
            jnp.maximum(watch.size, tree.norm(slope.gradient) / curvature), curvature, zero - 1
        )
    sound = jnp.where(tree.is_finite(slope), RUNNING, Status.NON_FINITE)
    status = jnp.where(
        valid & problem.penalty.valid() & method._valid(), sound, Status.INVALID
    ).astype(jnp.int32)
    return Run(
        state,
        status,
        count,
        count,
        zero + jnp.inf,
        watch,
        patience.start(zero, count),
        origin,
        None,
    )


def advance(
    problem: Problem, method: Method, run: Run, budget: Budget, bar: progress.Bar | None = None
) -> Run:
    """Steps until the run has a status. One that only met an earlier budget goes on."""

    def one_pass(run: Run, live: Array) -> Run:
        state, report = method._step(problem, run.state, live)
        grads = run.grads + jnp.where(live, report.grads, 0)
        run = run._replace(
            state=state, steps=run.steps + report.accepted.astype(jnp.int32), grads=grads
        )
        if run.patience is not None:
            run = _observe(problem, method, run, report, live)
        if run.history is not None:
            entry = _entry(problem, method, run, report)
            run = run._replace(
                history=histories.record(
                    run.history, run.steps - 1 - budget.first, report.accepted, **entry._asdict()
                )
            )
        if bar is not None:
            _show(bar, run, budget, report.accepted)
        return run._replace(status=jnp.where(live, verdict(run, budget), run.status))

    run = run._replace(status=jnp.where(has_failed(run), run.status, verdict(run, budget)))
    return while_any(lambda run: run.status == RUNNING, one_pass, run)


def has_failed(run: Run) -> Array:
    return run.status >= Status.NON_FINITE


def has_vanished(run: Run) -> Array:
    """Whether x is shrinking on to a solution at 0, where no relative test could ever pass."""
    return run.stationarity.size <= run.origin.vanished


def verdict(run: Run, budget: Budget) -> Array:
    lipschitz, eps = run.state.search.lipschitz, epsilon(run.residual)
    status = jnp.where(run.steps >= budget.steps, Status.MAX_STEPS, RUNNING)
    if run.patience is None:
        return jnp.where(jnp.isfinite(lipschitz), status, Status.NON_FINITE).astype(jnp.int32)
    done = run.residual <= budget.tol
    diverged = run.state.iterate.smooth < -jnp.finfo(lipschitz.dtype).max * 2.0**-20
    if run.origin is not None:
        done |= has_vanished(run)
        diverged |= (lipschitz < eps * run.origin.curvature) & (
            eps**1.5 * run.stationarity.size > run.origin.size
        )
    stuck = patience.is_spent(run.patience, run.steps) | ~jnp.isfinite(lipschitz)
    status = jnp.where(
        stuck, jnp.where(run.patience.blocked, Status.NON_FINITE, Status.STALLED), status
    )
    return jnp.where(diverged, Status.DIVERGED, jnp.where(done, Status.CONVERGED, status)).astype(
        jnp.int32
    )


def _observe(problem: Problem, method: Method, run: Run, report: Report, live: Array) -> Run:
    answer = method._answer(run.state).point
    if run.stationarity is None:
        residual = measure = problem.residual(answer, report.slope, report.gauge)
    else:
        watch = stationarity.observe(run.stationarity, answer.x, report.slope, report.gauge)
        run = run._replace(stationarity=tree.select(report.accepted, watch, run.stationarity))
        residual = watch.residual
        # Below one rounding a new record is luck, and must not prolong the wait.
        measure = jnp.where(residual < epsilon(residual), jnp.inf, watch.steepness)
    waited = tree.select(
        live, patience.observe(problem, run.patience, measure, run.steps, report), run.patience
    )
    return run._replace(
        residual=jnp.where(report.accepted, residual, run.residual), patience=waited
    )


def _entry(problem: Problem, method: Method, run: Run, report: Report) -> History:
    state = run.state
    return History(
        value=problem.value(state.iterate),
        residual=run.residual,
        num_grads=run.grads,
        lipschitz=report.gauge.lipschitz,
        guarantee=state.guarantee,
        restarted=report.restarted,
        mu=method._growth(state),
        inner_steps=report.inner_steps,
    )


def _show(bar: progress.Bar, run: Run, budget: Budget, accepted: Array) -> None:
    taken = run.steps - budget.first
    done = progress.share_done(run.residual, budget.tol, taken, budget.steps - budget.first)
    # The first steps all show, in case they are slow. After that a call to the host is rarely worth its cost.
    bar.update(done, run.steps, run.residual, accepted & ((taken < 20) | (taken % 10 == 0)))
