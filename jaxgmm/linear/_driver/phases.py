"""What a fit and a path both do before their rounds and after them."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.numerics import with_derivatives_of
from jaxgmm._core.status import Status
from jaxgmm._jax.platform import is_sharded
from jaxgmm._problem import Linearization
from jaxgmm._solve.history import History
from jaxgmm._solve.options import Options
from jaxgmm._solve.splitting.derivative import Duals, attached, trust_in
from jaxgmm._solve.stopping.criterion import RUNNING, has_failed
from jaxgmm._solve.transforms.derivative import Optimality, Trust
from jaxgmm.linear._designs.digits import Split
from jaxgmm.linear._driver import derivatives
from jaxgmm.linear._driver import plan as plans
from jaxgmm.linear._driver.audit import audit
from jaxgmm.linear._driver.certificate import with_boundary_error
from jaxgmm.linear._driver.rounds import FitState, Task, amend
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._problems import Coefficients, LinearProblem, LossProblem
from jaxgmm.linear._result import Fit
from jaxgmm.linear._rows import weighted_sum
from jaxgmm.linear._standardise import Standard
from jaxgmm.linear._summary import GramData


class Setup(NamedTuple):
    task: Task
    plan: plans.Plan
    start: Linearization
    null: Linearization
    status: Array  # RUNNING, unless the data are bad


class Found(NamedTuple):
    """What is kept of a finished state."""

    x: Coefficients
    value: Array
    status: Array
    steps: Array
    grads: Array
    residual: Array
    gap: Array
    history: History | None
    duals: Duals | None = None  # where the penalty has no closed form


def prepare(data: Data, standard: Standard, init: Any, options: Options, on_path: bool) -> Setup:
    w = standard.null.point.x[0]
    # Whoever names a method or watches the steps wants those of the method.
    is_watched = options.method is not None or options.history is not None or options.progress
    plan = plans.choose(data.design, standard.problem, w, on_path=on_path, may_open=not is_watched)
    problem: LinearProblem = standard.problem
    null = standard.null
    gram = None
    if plan.gram and isinstance(problem, LossProblem):
        quadratic = standard.in_gram_form(data)
        if w.dtype == jnp.float64:
            problem = quadratic
            null = quadratic.origin
        else:
            # In float32 a Gram matrix has too few digits to judge a fit by, so X has the last word.
            gram = quadratic.hessian

    is_perfect = problem.objective_scale == 0
    # A penalty that can hold coordinates at 0 allows w = 0, and is 0 there.
    if init is None and problem.scaled._screening is not None:
        start = null
        spare_scale = jnp.zeros_like(null.smooth)
    else:
        x = null.point.x
        if init is not None:
            x = tree.select(is_perfect, x, standard.from_user(data, *init))
        start = problem.linearize_at(problem.penalty.project(x))
        misfit = jnp.where(tree.any(start.point.x[0] != 0), start.smooth, 0)
        spare_scale = problem.objective(start._replace(smooth=misfit))
    if is_sharded(data):
        # Sums are merged only over vectors that have no mesh, so w must have that of X.
        of_mesh = jnp.any(start.gradient[0] > 0)
        start = jax.tree.map(lambda leaf: jnp.where(of_mesh, leaf, leaf), start)
    # Where the null model is a perfect fit, only the penalty can give F a scale.
    spare_scale = jnp.where(spare_scale > 0, spare_scale, 1)
    scale = jnp.where(problem.objective_scale > 0, problem.objective_scale, spare_scale)

    status = jnp.where(standard.in_range, jnp.int32(RUNNING), jnp.int32(Status.NON_FINITE))
    return Setup(
        task=Task(problem=problem._replace(objective_scale=scale), gram=gram, options=options),
        plan=plan,
        start=start,
        null=null,
        status=jnp.where(standard.valid, status, jnp.int32(Status.INVALID)),
    )


def conclude(data: Data, standard: Standard, task: Task, state: FitState) -> Found:
    """Audits a fit that has converged without a dual."""
    problem = task.problem
    record = state.record
    status = state.status
    # The audit looks for digits that X has and its Gram matrix lacks.
    if not isinstance(data, GramData):
        audited = problem if isinstance(problem, LossProblem) else standard.uncopied(data)
        audited = audited._replace(penalty=problem.penalty, objective_scale=problem.objective_scale)
        record, status = audit(audited, record, status, task.tol)
    certificate = with_boundary_error(problem, record.best, record.certificate)
    residual, gap = (jnp.where(has_failed(status), jnp.inf, part) for part in certificate)
    return Found(
        x=record.best.point.x,
        value=record.value,
        status=status,
        steps=record.steps,
        grads=record.grads,
        residual=residual,
        gap=gap,
        history=state.history and amend(state.history, record, record.grads > state.record.grads),
    )


def report(
    data: Data, standard: Standard, problem: LinearProblem, found: Found, strict: bool
) -> Fit:
    """The fit in the user's units, with the derivatives of an exact solution."""
    x = derivatives.with_intercept(data, found.x)
    smooth = derivatives.smooth_near(data, standard, x)
    penalty = Composite((problem.scaled, None)[: len(x)], x)
    value = found.value if penalty.has_value else None
    if found.duals is not None:
        trust = trust_in(found.status, found.residual, strict)
        x, value = attached(smooth.value, None, penalty, x, value, found.duals, trust)
    else:
        penalty = penalty.near(x)
        trust = Trust(found.status, found.residual, strict)
        condition = Optimality(x, smooth.value, penalty.prox, 1 / problem.curvature, trust)
        x = condition.solution(x)
        if penalty.has_value:
            value = condition.minimum(lambda x: smooth.value(x) + penalty.value(x), x)
    doubt = smooth.doubt(data.weights)
    if value is not None:
        value = with_derivatives_of(found.value, value + doubt)
    x = tuple(with_derivatives_of(part, part + doubt) for part in x)
    coef, intercept, is_held = _rounded(data, standard, *standard.to_user(data, x))
    is_lost = ~is_held & ~has_failed(found.status)
    return Fit(
        value=value,
        status=jnp.where(is_lost, jnp.int32(Status.NON_FINITE), found.status),
        num_steps=found.steps,
        num_grads=found.grads,
        residual=jnp.where(is_lost, jnp.inf, found.residual),
        gap=jnp.where(is_lost, jnp.inf, found.gap),
        history=found.history,
        coef=coef,
        intercept=intercept.high,
        _loss=data.loss.name,
        _intercept_low=intercept.low,
    )


def _rounded(
    data: Data, standard: Standard, coef: Array, intercept: Split
) -> tuple[Array, Split, Array]:
    """The result in the user's dtype, and whether that can hold it."""
    if data.dtype == coef.dtype:
        return coef, intercept, tree.is_finite((coef, intercept.high))
    # Without the barrier, XLA may drop a conversion that is undone at once.
    short_coef, short_intercept = lax.optimization_barrier(
        (coef.astype(data.dtype), intercept.high.astype(data.dtype))
    )
    error = coef - short_coef.astype(coef.dtype)
    # At the means of the columns, the rounded model predicts what the fit does.
    low = intercept.low + (intercept.high - short_intercept.astype(coef.dtype))
    low += weighted_sum(tree.total(standard.means(data)), error)
    unit = standard.unit
    allowed = float(jnp.finfo(data.dtype).eps) * jnp.max(jnp.abs(coef / unit))
    is_held = jnp.all(jnp.abs(error / unit) <= allowed) & tree.is_finite(low)
    return short_coef, Split(short_intercept, lax.stop_gradient(low)), is_held
