"""The traced steps that a fit, a path and a cross-validation share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any
from jaxgmm._core.status import Status
from jaxgmm._problem import Linearization
from jaxgmm._solve.history import History
from jaxgmm._solve.options import Options
from jaxgmm._solve.stopping.criterion import RUNNING
from jaxgmm._solve.transforms.derivative import Optimality
from jaxgmm.linear import _plan as plans
from jaxgmm.linear._audit import hidden_gain
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._model import LinearProblem, Model
from jaxgmm.linear._result import Fit
from jaxgmm.linear._rounds import State, Task, amend, tolerance
from jaxgmm.linear._standardise import Standard
from jaxgmm.prox._numerics import pinned

# A fit that was asked for more digits than there are ends unconverged, and is as good as any. By bytes per number.
_ACCURATE = {4: 1e-5, 8: 1e-9}
# The multiple of `tol` at which a gain overturns a verdict, so that two estimates of one gain do not quarrel.
_REFUTED = 4.0


class Setup(NamedTuple):
    task: Task
    plan: plans.Plan
    status: Array  # RUNNING, unless the data are bad


class Found(NamedTuple):
    """What is kept of a finished state."""

    x: tuple[Array, ...]
    value: Array
    status: Array
    steps: Array
    grads: Array
    residual: Array
    gap: Array
    history: History | None


def prepare(data: Data, standard: Standard, options: Options, on_path: bool) -> Setup:
    problem: LinearProblem = standard.model
    w, gram = standard.null.point.x[0], None
    plan = plans.choose(
        data, standard.model, w, on_path=on_path, own_method=options.method is not None
    )
    if plan.gram:
        quadratic = standard.as_quadratic(data)
        # In float32 a Gram matrix has too few digits to judge a fit by, so there X has the last word.
        problem, gram = (quadratic, None) if w.dtype == jnp.float64 else (problem, quadratic.matrix)
    status = jnp.where(
        standard.valid, jnp.where(standard.finite, RUNNING, Status.NON_FINITE), Status.INVALID
    )
    return Setup(Task(problem, gram, options), plan, status)


def first_slope(
    data: Data, standard: Standard, task: Task, init: Any
) -> tuple[Task, Linearization]:
    """The tangent at the start, and the task with a scale even if the null model is a perfect fit."""
    problem, x = task.problem, standard.null.point.x
    if init is not None:
        x = tree.select(problem.objective_scale > 0, standard.from_user(data, *init), x)
    slope = problem.linearize(problem.embed(problem.penalty.project(x)))
    misfit = jnp.where(jnp.any(slope.point.x[0] != 0), slope.smooth, 0)
    spare = misfit + (problem.penalty.value(slope.point.x) if problem.penalty.has_value else 0)
    objective_scale = jnp.where(
        problem.objective_scale > 0, problem.objective_scale, jnp.where(spare > 0, spare, 1)
    )
    return task._replace(problem=problem._replace(objective_scale=objective_scale)), slope


def conclude(data: Data, standard: Standard, task: Task, state: State) -> Found:
    state = _audited(data, standard, task, state)
    failed = state.status >= Status.NON_FINITE
    residual, gap = (jnp.where(failed, jnp.inf, figure) for figure in state.certificate[:2])
    counts = state.counts
    return Found(
        state.slope.point.x,
        state.value,
        state.status,
        counts.steps,
        counts.grads,
        residual,
        gap,
        state.history,
    )


def _audited(data: Data, standard: Standard, task: Task, state: State) -> State:
    """`STALLED`, if no gap backs a converged fit and a search along the columns refutes it."""
    problem, x = task.problem, state.slope.point.x
    has_dual = problem.has_dual(x[0])
    if has_dual is True or not problem.known_convex:
        return state
    needed = (state.status == Status.CONVERGED) & jnp.logical_not(has_dual)
    enough = _REFUTED * tolerance(task.options, state.value) * problem.objective_scale
    model = (
        problem
        if isinstance(problem, Model)
        else standard.uncopied(data)._replace(penalty=problem.penalty)
    )
    nothing = jnp.zeros_like(enough), jnp.zeros_like(state.counts.grads)
    gain, grads = if_any(
        needed, lambda old: tree.select(needed, hidden_gain(model, x, enough, needed), old), nothing
    )
    refuted = gain > enough
    residual = jnp.where(refuted, gain / problem.objective_scale, state.certificate.residual)
    state = state._replace(
        status=jnp.where(refuted, Status.STALLED, state.status).astype(jnp.int32),
        certificate=state.certificate._replace(residual=residual),
        counts=state.counts._replace(grads=state.counts.grads + grads),
    )
    return state._replace(
        history=state.history and amend(state.history, state, needed & (state.counts.steps > 0))
    )


def report(data: Data, standard: Standard, model: Model, result: Found) -> Fit:
    """The fit in the user's units, with the derivatives of an exact solution."""

    def smooth(x: tuple[Array, ...]) -> Array:
        return model.smooth(model.embed(x))

    trusted = (result.status == Status.CONVERGED) | (
        result.residual <= _ACCURATE[result.value.dtype.itemsize]
    )
    condition = Optimality(result.x, smooth, model.penalty.prox, 1 / model.curvature, trusted)
    x, value = condition.solution(result.x), None
    if model.penalty.has_value:
        value = pinned(
            result.value, condition.minimum(lambda x: smooth(x) + model.penalty.value(x), x)
        )
    coef, intercept = standard.to_user(data, x)
    if data.loss.name == "multinomial":
        # Adding a constant to every class changes nothing, so fix it as scikit-learn does.
        intercept -= jnp.mean(intercept, where=jnp.any(model.y > 0, axis=0))
    return Fit(
        value=value,
        status=result.status,
        num_steps=result.steps,
        num_grads=result.grads,
        residual=result.residual,
        gap=result.gap,
        history=result.history,
        coef=coef.astype(data.dtype),
        intercept=intercept.astype(data.dtype),
        _loss=data.loss.name,
    )
