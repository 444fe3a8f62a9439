"""From what a fit has found to its result: in the user's units, and with derivatives."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.numerics import with_derivatives_of
from jaxgmm._core.status import Status
from jaxgmm._solve.splitting.derivative import attached, trust_in
from jaxgmm._solve.stopping.criterion import has_failed
from jaxgmm._solve.transforms.derivative import Optimality, Trust
from jaxgmm.linear._designs.digits import Split
from jaxgmm.linear._driver import derivatives
from jaxgmm.linear._driver.setup import Found, Strengths
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._problems import Coefficients, LinearProblem
from jaxgmm.linear._request import Request
from jaxgmm.linear._result import Fit, Path
from jaxgmm.linear._rows import weighted_sum
from jaxgmm.linear._standardise import Standard


def report(request: Request, standard: Standard, found: Found) -> Fit:
    """A `Path` if the request has strengths, in whose order `found` must be."""
    if request.alphas is None:
        return _fit(request, standard, standard.problem, found)
    strengths = Strengths(request.penalty_by_rows, request.alphas)

    def at(alpha: Array, found: Found) -> Fit:
        return _fit(request, standard, strengths.problem_at(standard.problem, alpha), found)

    fits = jax.vmap(at)(request.alphas, found)
    fields = {field.name: getattr(fits, field.name) for field in dataclasses.fields(fits)}
    return Path(**fields, alphas=request.alphas)


def _fit(request: Request, standard: Standard, problem: LinearProblem, found: Found) -> Fit:
    data = request.data
    x = derivatives.with_intercept(data, found.x)
    value = found.value if problem.penalty.has_value else None
    if not request.is_concrete:
        x, value = _with_derivatives(request, standard, problem, found._replace(x=x))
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


def _with_derivatives(
    request: Request, standard: Standard, problem: LinearProblem, found: Found
) -> tuple[Coefficients, Array | None]:
    """x and F, with the derivatives of an exact solution."""
    data = request.data
    strict = request.options.strict_derivatives
    x = found.x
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
    return tuple(with_derivatives_of(part, part + doubt) for part in x), value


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
