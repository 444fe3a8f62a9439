"""A fit goes in rounds: `advance` on a cheaper problem, a finish on the support, and a check on the whole."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any, while_any, while_packed
from jaxgmm._core.status import Status
from jaxgmm._problem import Linearization, epsilon
from jaxgmm._solve import history as histories
from jaxgmm._solve import loop, progress
from jaxgmm._solve.history import History
from jaxgmm._solve.options import Options
from jaxgmm._solve.stopping.criterion import RUNNING, Budget, FixedCount, has_failed
from jaxgmm._solve.stopping.tolerances import tolerances
from jaxgmm.linear import _working_set as working_set
from jaxgmm.linear._certificate import Certificate, can_refine, certify, refine
from jaxgmm.linear._estimate import EstimatedResidual
from jaxgmm.linear._finish import finish
from jaxgmm.linear._model import LinearProblem, Quadratic
from jaxgmm.linear._plan import Plan, Tier

_LEAST_WAIT = 200
_MOST_IDLE = 8


class Counts(NamedTuple):
    steps: Array
    grads: Array
    rounds: Array
    idle: Array  # rounds since the last sign of progress
    last_sign: Array  # the step at which that came
    least_tier: Array


class State(NamedTuple):
    slope: Linearization  # fresh, at the best point so far
    value: Array  # F there, or f if Ψ's value is unknown
    plain: Certificate
    certificate: Certificate  # refined, if that was needed
    lipschitz: Array
    status: Array
    counts: Counts
    history: History | None
    sets: tuple[Any, ...]  # for each tier, the working set that a path keeps, or None


class _Gain(NamedTuple):
    """What a tier makes of a round."""

    x: tuple[Array, ...]
    lipschitz: Array
    status: Array
    steps: Array
    grads: Array
    history: History | None
    sets: tuple[Any, ...]


class Task(NamedTuple):
    problem: LinearProblem
    gram: Array | None  # of all columns, where the problem is not already in that form
    options: Options
    guess: tuple[Array, ...] | None = None  # a feasible point that may be better than the start


def tolerance(options: Options, like: Array) -> Array:
    return options.tolerance(tolerances(like.dtype).duality_gap, like.dtype)


def start(
    task: Task, slope: Linearization, lipschitz: Array, sets: tuple[Any, ...], status: Array
) -> State:
    """The state at a feasible point. `status` is `RUNNING` unless the data have already failed."""
    problem, options, count = task.problem, task.options, jnp.int32(0)
    valid = (
        options.valid()
        & problem.penalty.valid()
        & (options.method is None or options.method._valid())
    )
    value, plain = _value(problem, slope), certify(problem, slope, lipschitz)
    status = jnp.where(
        (status == RUNNING) & ~jnp.isfinite(value + plain.steepness), Status.NON_FINITE, status
    )
    status = jnp.where(valid, status, Status.INVALID).astype(jnp.int32)
    history = (
        None
        if options.history is None
        else histories.blank(options.history, value, problem.penalty.has_value)
    )
    counts = Counts(count, count + 1, count, count, count, count)
    state = State(slope, value, plain, plain, lipschitz, status, counts, history, sets)
    return state._replace(
        status=jnp.where(status == RUNNING, _verdict(state, options, status), status)
    )


def solve(task: Task, plan: Plan, state: State, bar: progress.Bar | None = None) -> State:
    def is_live(state: State) -> Array:
        return state.status == RUNNING

    one_round = functools.partial(_round, plan, bar)
    if plan.packs and bar is None:
        return while_packed(is_live, one_round, task, state, state.slope.point.x[0].size)
    return while_any(is_live, functools.partial(one_round, task), state)


def _round(plan: Plan, bar: progress.Bar | None, task: Task, old: State, live: Array) -> State:
    problem, options, counts = task.problem, task.options, old.counts
    # A tier keeps a quarter of its room for newcomers.
    used = working_set.support_size(old.slope.point.x[0])
    chosen = jnp.maximum(
        sum(4 * used > 3 * tier.size for tier in plan.tiers if tier.size), counts.least_tier
    )
    gain = _Gain(
        old.slope.point.x,
        old.lipschitz,
        old.status,
        counts.steps,
        counts.grads,
        old.history,
        old.sets,
    )
    for index, tier in enumerate(plan.tiers):
        active = live & (jnp.minimum(chosen, len(plan.tiers) - 1) == index)
        improve = functools.partial(_improve, task, tier, index, old, active)
        gain = if_any(active, improve, gain) if len(plan.tiers) > 1 else improve(gain)

    slope = problem.linearize(problem.embed(gain.x))
    value, plain = _value(problem, slope), certify(problem, slope, gain.lipschitz)
    fall = old.value - value if problem.penalty.has_value else jnp.abs(old.value - value)
    fell = fall > 8 * epsilon(value) * (jnp.abs(value) + problem.objective_scale)
    better = (fell | (plain.residual < old.plain.residual)) & jnp.isfinite(value + plain.steepness)
    sign = better & (fell | (plain.residual < old.plain.residual / 2))
    counts = Counts(
        steps=gain.steps,
        grads=gain.grads + 1,
        rounds=counts.rounds + 1,
        idle=jnp.where(sign, 0, counts.idle + 1),
        last_sign=jnp.where(sign, gain.steps, counts.last_sign),
        least_tier=jnp.where(sign, counts.least_tier, chosen + 1),
    )
    new = tree.select(
        better, old._replace(slope=slope, value=value, plain=plain, certificate=plain), old
    )
    new = _sharpen(task, new._replace(lipschitz=gain.lipschitz, counts=counts), ~fell, live)
    new = new._replace(status=_verdict(new, options, gain.status))

    tol = tolerance(options, value)
    if bar is not None:
        residual = new.certificate.residual
        bar.update(
            progress.share_done(residual, tol, counts.steps, options.max_steps),
            counts.steps,
            residual,
            live,
        )
    history = gain.history and amend(gain.history, new, live)
    return tree.select(live, new, old)._replace(history=history, sets=gain.sets)


def _improve(task: Task, tier: Tier, index: int, state: State, live: Array, gain: _Gain) -> _Gain:
    problem, options, slope, counts = task.problem, task.options, state.slope, state.counts
    w, guess, sets, crowded = slope.point.x[0], task.guess, gain.sets, jnp.bool_(False)
    if tier.size is not None:
        chosen, crowded = working_set.gather(problem, tier, slope, sets[index], live)
        problem, slope = working_set.restrict(problem, tier, slope, chosen)
        guess = guess and (guess[0][chosen.rows], *guess[1:])
        sets = tuple(
            chosen if kept is not None and place == index else kept
            for place, kept in enumerate(sets)
        )
    elif task.gram is not None:
        problem = Quadratic.touching(problem, task.gram, w, slope.smooth, slope.gradient[0])
        slope = slope._replace(point=problem.embed(slope.point.x))
    if guess is not None:
        ahead = problem.linearize(problem.embed(guess))
        slope = tree.select(
            (counts.rounds == 0) & (_value(problem, ahead) < _value(problem, slope)), ahead, slope
        )

    # A set that lacks columns is not worth solving well. Otherwise, each idle round asks for more.
    tol, residual = tolerance(options, w), state.plain.residual
    aim = jnp.minimum(tol / 2, residual / 8) * 0.25 ** counts.idle.astype(w.dtype)
    aim = jnp.where(crowded, jnp.minimum(residual, 1) / 16, aim)
    effort, left = tier.effort(counts.rounds), options.max_steps - counts.steps
    steps = jnp.minimum(effort.steps, left) if options.method is None else left
    method = tier.method if options.method is None else options.method
    method._check(problem)
    counts_only = not tier.watched and options.method is None and options.history is None
    solver = loop.Solver(problem, method, FixedCount() if counts_only else EstimatedResidual())
    run = loop.begin(solver, slope, state.lipschitz, problem.curvature, live)
    run = run._replace(grads=counts.grads + (guess is not None), history=gain.history)
    run = loop.advance(solver, run, Budget(aim, steps, -counts.steps))
    point, grads = method._answer(run.state).point, run.grads
    if tier.capacity:
        needed = (
            live
            & ((counts.steps + run.steps >= effort.finish_after) | (options.method is not None))
            & ~has_failed(run.status)
            & ((run.steps < left) | (run.status == Status.CONVERGED))
        )
        point, taken = finish(problem, point, tier.capacity, effort, tol, needed)
        grads += taken
    x = point.x if tier.size is None else (w.at[chosen.rows].set(point.x[0]), *point.x[1:])
    lipschitz = run.state.search.lipschitz
    lipschitz = jnp.where(
        jnp.isfinite(lipschitz),
        jnp.maximum(lipschitz, epsilon(tol) * problem.curvature),
        state.lipschitz,
    )
    new = _Gain(x, lipschitz, run.status, counts.steps + run.steps, grads, None, ())
    return tree.select(live, new, gain._replace(history=None, sets=()))._replace(
        history=run.history, sets=sets
    )


def _sharpen(task: Task, state: State, levelled: Array, live: Array) -> State:
    """Refines the certificate where rounding may be all that holds it up, or where it awaits confirmation."""
    problem, tol, certificate = (
        task.problem,
        tolerance(task.options, state.value),
        state.certificate,
    )
    if not (problem.scaled._has_jacobian and problem.scaled._convex):
        return state
    wanted = jnp.where(certificate.residual <= tol, ~certificate.final, levelled)
    needed = live & wanted & can_refine(problem, state.slope.point.x[0])

    def work(old: tuple[Certificate, Array]) -> tuple[Certificate, Array]:
        sharper, grads = refine(problem, state.slope, state.plain, tol, needed)
        return tree.select(needed, (sharper, old[1] + grads), old)

    certificate, grads = if_any(needed, work, (certificate, state.counts.grads))
    return state._replace(certificate=certificate, counts=state.counts._replace(grads=grads))


def _verdict(state: State, options: Options, inner: Array) -> Array:
    counts, certificate = state.counts, state.certificate
    waited = counts.steps - counts.last_sign > jnp.maximum(_LEAST_WAIT, counts.last_sign // 2)
    stuck = (counts.idle >= _MOST_IDLE) | ((counts.idle >= 3) & waited)
    status = jnp.where(counts.steps >= options.max_steps, Status.MAX_STEPS, RUNNING)
    status = jnp.where(stuck, jnp.where(inner == Status.NON_FINITE, inner, Status.STALLED), status)
    done = certificate.final & (certificate.residual <= tolerance(options, state.value))
    return jnp.where(
        inner == Status.DIVERGED, inner, jnp.where(done, Status.CONVERGED, status)
    ).astype(jnp.int32)


def _value(problem: LinearProblem, slope: Linearization) -> Array:
    return slope.smooth + (problem.penalty.value(slope.point.x) if problem.penalty.has_value else 0)


def amend(history: History, state: State, live: Array) -> History:
    """The finish and the check count as part of a round's last step."""
    figures = {
        "value": state.value,
        "residual": state.certificate.residual,
        "num_grads": state.counts.grads,
    }
    return histories.record(history, state.counts.steps - 1, live, **figures)
