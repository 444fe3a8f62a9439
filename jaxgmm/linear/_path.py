"""Fits along a sequence of strengths, each started from the last."""

import dataclasses
import functools
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core.checks import is_traced, real_array, real_scalar, require, static_int
from jaxgmm._core.numerics import with_derivatives_of
from jaxgmm._jax.arguments import at_full_precision
from jaxgmm._jax.closure import frozen
from jaxgmm._jax.lanes import typed_as
from jaxgmm._jax.programs import bounded_jit
from jaxgmm._jax.sharding import on_automatic_axes
from jaxgmm._problem import Linearization
from jaxgmm._solve.options import Options
from jaxgmm._solve.progress import Bar
from jaxgmm._solve.stopping.criterion import RUNNING
from jaxgmm.linear._designs.digits import Split
from jaxgmm.linear._driver import derivatives, phases, rounds, split, working_sets
from jaxgmm.linear._driver.sharing import with_shared_design
from jaxgmm.linear._fit import fit_traced
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._problems import Coefficients
from jaxgmm.linear._proposers import continuation, extrapolation
from jaxgmm.linear._request import DEFAULT_STEPS, Request, checked, with_names
from jaxgmm.linear._result import Path
from jaxgmm.linear._rows import weighted_sum
from jaxgmm.linear._standardise import Standard, standardise
from jaxgmm.prox import Penalty

_MOST_ALPHAS = 100_000


class _WarmStart(NamedTuple):
    """What one fit of a path hands to the next. Cuts would be false at another strength."""

    earlier: Coefficients  # the fit before
    latest: Linearization
    lipschitz: Array
    kept_sets: rounds.KeptSets
    memory: continuation.Memory | None


def alpha_max(X: Any, y: Any, penalty: Any, **options: Any) -> Array:
    """The least alpha at which every penalised coefficient is 0.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        penalty: A penalty with an `alpha`. A scalar one is ignored, and a vector acts as weights.
        **options: Those of `fit`.

    Examples:
        >>> import jaxgmm
        >>> print(jaxgmm.linear.alpha_max([[1.0], [-1.0]], [3.0, -3.0], jaxgmm.prox.L1(1.0)))
        3.0
    """
    return _checked_top(checked(X, y, penalty, **options))


def path(
    X: Any, y: Any, penalty: Any, alphas: Any = 100, *, min_ratio: Any = 1e-3, **options: Any
) -> Path:
    """Fits at each of several strengths, from the largest down, in one compiled program.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        penalty: A penalty with an `alpha`. Each strength replaces a scalar one, and multiplies a
            vector.
        alphas: The strengths, in any order, which the result keeps. Or their count, for a
            geometric grid from `alpha_max` down.
        min_ratio: The end of that grid, as a share of `alpha_max`.
        **options: Those of `fit`. `tol` and `max_steps` hold for each strength.

    Examples:
        >>> import jaxgmm
        >>> X, y = [[1.0], [-1.0]], [3.0, -3.0]
        >>> fits = jaxgmm.linear.path(X, y, jaxgmm.prox.L1(1.0), alphas=[3.0, 1.0])
        >>> print(fits.coef.round(4).tolist())
        [[0.0], [2.0]]
    """
    request = checked(X, y, penalty, **options)
    alphas = grid(request, alphas, min_ratio)
    result = _path(request.for_path(alphas), alphas)
    request.announce(result)
    return with_names(result, X)


def grid(request: Request, alphas: Any, min_ratio: Any) -> Any:
    """The strengths that an `alphas` argument stands for."""
    min_ratio = real_scalar(
        "min_ratio", min_ratio, lambda ratio: (ratio > 0) & (ratio <= 1), "in (0, 1]"
    )
    if isinstance(alphas, numbers.Integral):
        count = static_int("alphas", alphas, 1, _MOST_ALPHAS)
        top = _checked_top(request)
        if not is_traced(top) and np.isinf(top):
            raise ValueError(
                "alphas must be given as values: no finite alpha makes every coefficient zero"
            )
        return _geometric(top, min_ratio, count)
    alphas = real_array("alphas", alphas)
    if alphas.ndim != 1 or not alphas.size:
        raise ValueError(
            f"alphas must be a count or a vector of strengths, got shape {alphas.shape}"
        )
    require("alphas", alphas, lambda alpha: alpha >= 0, "non-negative")
    return alphas.astype(request.data.working_dtype)


@functools.partial(jax.jit, static_argnums=2)
def _geometric(top: Array, min_ratio: Array, count: int) -> Array:
    # Where nothing can be explained, every strength gives w = 0, and any grid will do.
    top = jnp.where(top == 0, 1, top)
    return top * jnp.asarray(min_ratio, top.dtype) ** jnp.linspace(0, 1, count, dtype=top.dtype)


def _checked_top(request: Request) -> Array:
    top = _alpha_max(request.data, request.penalty)
    if not is_traced(top) and np.isnan(top):
        request.data.explain_failure()
        request.explain_invalid()
        raise ValueError(
            "alpha_max is unknown: the model without the penalised coefficients could not be fitted"
        )
    return top


@bounded_jit
@at_full_precision
def _alpha_max(data: Data, penalty: Penalty) -> Array:
    return on_automatic_axes(_alpha_max_traced, data, penalty)


def _alpha_max_traced(data: Data, penalty: Penalty) -> Array:
    """The gradient at the best fit in which every penalised coefficient is 0, in the dual norm."""
    strengths = penalty._require_path()
    infinite = strengths.at(jnp.asarray(jnp.inf, data.working_dtype))
    standard = standardise(data, infinite)
    problem = standard.problem
    is_sound = standard.valid & standard.in_range & infinite._valid()

    # Unlike the null model's intercept, one from a formula or from a fit has derivatives.
    x: Any = standard.null.point.x
    if len(x) > 1:
        smooth = derivatives.smooth_near(data, standard, x)
        assert isinstance(smooth, derivatives.Smooth)
        x = x[0], data.loss.exact_intercept(smooth.observations)
    if strengths.may_spare or x[-1] is None:
        options = Options(None, None, DEFAULT_STEPS, history=False, progress=False)
        null = fit_traced(Request(data=data, penalty=infinite, init=None, options=options))
        coef = null.coef.astype(data.working_dtype)
        intercept = Split(null.intercept.astype(coef.dtype), null._intercept_low)
        x = standard.from_user(data, coef, intercept)
        is_sound &= null.converged
    scaled = problem.scaled._replace(_penalty=_by_rows(penalty, data))
    top = scaled._require_path().alpha_max(-_gradient(data, standard, x))
    return jnp.where(is_sound, top, jnp.nan)


def _gradient(data: Data, standard: Standard, x: Coefficients) -> Array:
    """Of f in w, with its derivatives."""

    def as_solved(standard: Standard) -> Array:
        return standard.problem.linearize_at(x).gradient[0]

    gradient = frozen(lambda: with_shared_design(as_solved, data, standard))
    whole = derivatives.with_intercept(data, x)
    smooth = derivatives.smooth_near(data, standard, whole)
    if isinstance(smooth, derivatives.Smooth) and len(whole) > len(x):
        # The intercept of least squares is the mean residual.
        y, weights, *_ = smooth.observations
        whole = x[0], weighted_sum(weights, y - smooth.image(x))
    formula = jax.grad(smooth.value)(whole)[0] + smooth.doubt(data.weights)
    return with_derivatives_of(gradient, formula)


@bounded_jit
@at_full_precision
def _path(request: Request, alphas: Array) -> Path:
    return on_automatic_axes(lambda *given: path_traced(*given)[0], request, alphas)


def path_traced(request: Request, alphas: Array) -> tuple[Path, Standard]:
    data = request.data
    options = request.options
    strengths = _by_rows(request.penalty, data)._require_path()
    standard = standardise(data, request.penalty._require_path().at(alphas[0]), request.dual_known)

    def at(problem: Any, alpha: Array) -> Any:
        return problem.with_penalty(problem.scaled._replace(_penalty=strengths.at(alpha)))

    def solve(standard: Standard) -> phases.Found:
        order = jnp.argsort(-alphas)
        falling = alphas[order]
        strongest = standard._replace(problem=at(standard.problem, jnp.maximum(falling[0], 0)))
        setup = phases.prepare(data, strongest, request.init, options, on_path=True)
        bar = Bar("path") if options.progress else None
        if split.is_needed(setup):
            found = split.solve_each(setup, functools.partial(at, setup.task.problem), falling, bar)
        else:
            found = in_rounds(standard, setup, falling, bar)
        if bar is not None:
            bar.close(jnp.sum(found.steps), jnp.max(found.residual))
        return jax.tree.map(lambda column: column[jnp.argsort(order)], found)

    def in_rounds(
        standard: Standard, setup: phases.Setup, falling: Array, bar: Bar | None
    ) -> phases.Found:
        task, plan, start, _, status = setup
        strides = extrapolation.strides(falling)

        def fit_next(warm: _WarmStart, index: Array) -> tuple[_WarmStart, phases.Found]:
            problem = at(task.problem, falling[index])
            latest = warm.latest.point.x
            guess = extrapolation.extrapolate(problem, warm.earlier, latest, strides[index])
            now = task._replace(problem=problem, guess=guess)
            state = rounds.start(now, warm.latest, warm.lipschitz, warm.kept_sets, status)
            memory = warm.memory
            if memory is not None:
                steps = jnp.where(state.status == RUNNING, options.max_steps, 0)
                proposal, memory = continuation.propose(
                    problem, memory, warm.latest, strides[index], now.tol, steps
                )
                state = rounds.continued(state, proposal)
            state = rounds.solve(now, plan, state)
            found = phases.conclude(data, standard, now, state)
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

        cold = _WarmStart(
            earlier=start.point.x,
            latest=start,
            lipschitz=task.problem.curvature,
            kept_sets=tuple(
                working_sets.empty(task.problem, stage, start) for stage in plan.stages
            ),
            memory=continuation.empty(task.problem, start) if plan.continues else None,
        )
        is_valid = task.problem.penalty.valid() & options.valid()
        depends_on_all = is_valid & jnp.any(start.gradient[0] > 0)
        return lax.scan(fit_next, typed_as(depends_on_all, cold), jnp.arange(len(alphas)))[1]

    def report(alpha: Array, found: phases.Found) -> Any:
        problem = at(standard.problem, alpha)
        return phases.report(data, standard, problem, found, options.strict_derivatives)

    fits = jax.vmap(report)(alphas, frozen(lambda: with_shared_design(solve, data, standard)))
    fields = {field.name: getattr(fits, field.name) for field in dataclasses.fields(fits)}
    return Path(**fields, alphas=alphas), standard


def _by_rows(penalty: Penalty, data: Data) -> Penalty:
    """With several targets, a vector of strengths has one for each row of w."""
    rows, *targets = data.coef_shape
    return penalty._along_rows(rows) if targets else penalty
