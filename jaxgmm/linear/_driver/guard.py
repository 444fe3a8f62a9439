"""The paper's method, for each fit that no proposal has settled."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._jax import platform
from jaxgmm._jax.lanes import if_any, typed_as
from jaxgmm._jax.packs import where_needed
from jaxgmm._problem import Linearization
from jaxgmm._solve.progress import Bar
from jaxgmm._solve.stopping.criterion import RUNNING, has_failed
from jaxgmm.linear._driver import rounds, split, working_sets
from jaxgmm.linear._driver.audit import audit
from jaxgmm.linear._driver.certificate import with_boundary_error
from jaxgmm.linear._driver.rounds import FitState, Task
from jaxgmm.linear._driver.setup import Found, Setup
from jaxgmm.linear._problems import Coefficients, LossProblem
from jaxgmm.linear._proposers import annealing, continuation, extrapolation


class _WarmStart(NamedTuple):
    """What one fit of a path hands to the next. Cuts would be false at another strength."""

    earlier: Coefficients  # the fit before
    latest: Linearization
    lipschitz: Array
    kept_sets: rounds.KeptSets
    memory: continuation.Memory | None


def solve(setup: Setup, proposed: Found) -> Found:
    on_path = setup.strengths is not None
    bar = Bar("path" if on_path else "fit") if setup.task.options.progress else None
    if split.is_needed(setup):
        found = split.solve_each(setup, bar) if on_path else split.solve(setup, bar=bar)
    elif setup.plan.opens:
        found = _after_proposals(setup, proposed)
    else:
        found = _solve_path(setup, proposed, bar) if on_path else _solve_fit(setup, proposed, bar)
    if bar is not None:
        bar.close(jnp.sum(found.steps), jnp.max(found.residual))
    return found


def _after_proposals(setup: Setup, proposed: Found) -> Found:
    """Few lanes are still running, if any. They get small batches of their own."""

    def finish(setup: Setup, proposed: Found) -> Found:
        if setup.strengths is not None:
            return _solve_path(setup, proposed, None)
        # Where nothing was proposed this is a constant, and the compiler drops the products.
        has_moved = (proposed.steps > 0) | jnp.isfinite(proposed.value)
        start = tree.select(has_moved, setup.task.problem.linearize_at(proposed.x), setup.start)
        found = _solve_fit(setup._replace(start=start), proposed, None)
        return tree.select(proposed.status == RUNNING, found, proposed)

    # `with_shared_design` may have set a lane aside since its proposal.
    proposed = proposed._replace(
        status=jnp.where(setup.status == RUNNING, proposed.status, setup.status)
    )
    is_needed = jnp.any(proposed.status == RUNNING)
    lean = setup._replace(null_gradient=None)
    return where_needed(is_needed, finish, lean, proposed, proposed.x[0].size)


def _solve_fit(setup: Setup, proposed: Found, bar: Bar | None) -> Found:
    task, plan = setup.task, setup.plan
    kept_sets = (None,) * len(plan.stages)
    state = rounds.start(task, setup.start, task.problem.curvature, kept_sets, proposed.status)
    if plan.opens:
        state = rounds.resumed(state, proposed.value, proposed.steps, proposed.grads)
    if annealing.suits(task.problem):
        state = rounds.annealed(task, state)
    return _concluded(setup, task, rounds.solve(task, plan, state, bar))


def _solve_path(setup: Setup, proposals: Found, bar: Bar | None) -> Found:
    task, plan, strengths, start = setup.task, setup.plan, setup.strengths, setup.start
    assert strengths is not None
    alphas = strengths.alphas
    strides = extrapolation.strides(alphas)
    # Only a CPU has proposals for a path, and an accelerator compiles nothing for them.
    is_proposed = platform.with_plan(lambda costs: not costs.is_launch_bound, jnp.bool_)

    def fit(index: Array, proposed: Found, warm: _WarmStart) -> tuple[_WarmStart, Found]:
        problem = strengths.problem_at(task.problem, alphas[index])
        latest = warm.latest.point.x
        guess = extrapolation.extrapolate(problem, warm.earlier, latest, strides[index])
        now = task._replace(problem=problem, guess=guess)
        state = rounds.start(now, warm.latest, warm.lipschitz, warm.kept_sets, proposed.status)
        if plan.opens:
            record = typed_as(proposed.status == RUNNING, state.record)
            record = if_any(is_proposed, lambda _: _from_lower(now, state, proposed).record, record)
            state = state._replace(record=record)
        memory = warm.memory
        if memory is not None:
            assert isinstance(problem, LossProblem)
            steps = jnp.where(state.status == RUNNING, task.options.max_steps, 0)
            proposal, memory = continuation.propose(
                problem, memory, warm.latest, strides[index], now.tol, steps
            )
            state = rounds.continued(state, proposal)
        state = rounds.solve(now, plan, state)
        found = _concluded(setup, now, state)
        if bar is not None:
            bar.update((index + 1).astype(float) / len(alphas), found.steps, found.residual)
        handed_on = _WarmStart(
            earlier=latest,
            latest=state.record.best,
            lipschitz=state.lipschitz,
            kept_sets=state.kept_sets,
            memory=memory,
        )
        return handed_on, found

    def fit_next(warm: _WarmStart, index: Array) -> tuple[_WarmStart, Found]:
        proposed = jax.tree.map(lambda leaf: leaf[index], proposals)
        if not plan.opens:
            return fit(index, proposed, warm)
        is_open = (proposed.status == RUNNING) | ~is_proposed
        warm, found = if_any(
            is_open, lambda carry: fit(index, proposed, carry[0]), (warm, proposed)
        )
        return warm, tree.select(is_open, found, proposed)

    cold = _WarmStart(
        earlier=start.point.x,
        latest=start,
        lipschitz=task.problem.curvature,
        kept_sets=tuple(working_sets.empty(task.problem, stage, start) for stage in plan.stages),
        memory=continuation.empty(task.problem, start) if plan.continues else None,
    )
    depends_on_all = jnp.any(proposals.status == RUNNING) & jnp.any(start.gradient[0] > 0)
    return lax.scan(fit_next, typed_as(depends_on_all, cold), jnp.arange(len(alphas)))[1]


def _from_lower(task: Task, state: FitState, proposed: Found) -> FitState:
    """From the proposal, unless F is lower at the fit before."""
    problem = task.problem
    at = problem.linearize_at(proposed.x)
    resumed = rounds.resumed(state, proposed.value, proposed.steps, proposed.grads)
    is_lower = problem.objective(at) <= problem.objective(state.record.best)
    record = tree.select(is_lower, resumed.record._replace(best=at), state.record)
    return state._replace(record=record)


def _concluded(setup: Setup, task: Task, state: FitState) -> Found:
    """Audits a fit that has converged without a dual."""
    problem = task.problem
    record = state.record
    status = state.status
    audited = problem if isinstance(problem, LossProblem) else setup.on_rows
    if audited is not None:
        audited = audited._replace(penalty=problem.penalty, objective_scale=problem.objective_scale)
        record, status = audit(audited, record, status, task.tol)
    certificate = with_boundary_error(problem, record.best, record.certificate)
    residual, gap = (jnp.where(has_failed(status), jnp.inf, part) for part in certificate)
    has_looked = record.grads > state.record.grads
    return Found(
        x=record.best.point.x,
        value=record.value,
        status=status,
        steps=record.steps,
        grads=record.grads,
        residual=residual,
        gap=gap,
        history=state.history and rounds.amend(state.history, record, has_looked),
    )
