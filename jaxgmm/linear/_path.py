"""Fits along a sequence of strengths, each started from the last."""

import dataclasses
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.checks import is_traced, real_array, real_scalar, require, static_int
from jaxgmm._core.lanes import typed_as
from jaxgmm._problem import Linearization
from jaxgmm._solve.options import Options
from jaxgmm._solve.progress import Bar
from jaxgmm._solve.transforms.arguments import at_full_precision
from jaxgmm._solve.transforms.closure import frozen
from jaxgmm._solve.transforms.sharding import on_automatic_axes
from jaxgmm.linear import _rounds as rounds
from jaxgmm.linear import _solver as solver
from jaxgmm.linear import _working_set as working_set
from jaxgmm.linear._fit import fit_traced
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._model import LinearProblem
from jaxgmm.linear._request import DEFAULT_STEPS, Request, checked
from jaxgmm.linear._result import Path
from jaxgmm.linear._standardise import standardise
from jaxgmm.prox import Penalty

_MOST_ALPHAS = 100_000
_LONGEST_STRIDE = 2.0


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
        penalty: A penalty with an `alpha`. Each strength replaces a scalar one, and multiplies a vector.
        alphas: The strengths, in any order, which the result keeps. Or their count, for a geometric grid
            from `alpha_max` down.
        min_ratio: The end of that grid, as a share of `alpha_max`.
        **options: Those of `fit`. `tol` and `max_steps` hold for each strength.

    Examples:
        >>> import jaxgmm
        >>> fits = jaxgmm.linear.path([[1.0], [-1.0]], [3.0, -3.0], jaxgmm.prox.L1(1.0), alphas=[3.0, 1.0])
        >>> print(fits.coef.round(4).tolist())
        [[0.0], [2.0]]
    """
    request = checked(X, y, penalty, **options)
    result = _path(request, grid(request, alphas, min_ratio))
    request.announce(result)
    return result


def grid(request: Request, alphas: Any, min_ratio: Any) -> Any:
    """The strengths that an `alphas` argument stands for."""
    min_ratio = real_scalar(
        "min_ratio", min_ratio, lambda ratio: (ratio > 0) & (ratio <= 1), "in (0, 1]"
    )
    if isinstance(alphas, numbers.Integral):
        count, top = static_int("alphas", alphas, 1, _MOST_ALPHAS), _checked_top(request)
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
    return jnp.where(top == 0, 1, top) * jnp.asarray(min_ratio, top.dtype) ** jnp.linspace(
        0, 1, count, dtype=top.dtype
    )


def _checked_top(request: Request) -> Array:
    top = _alpha_max(request.data, request.penalty)
    if not is_traced(top) and np.isnan(top):
        request.data.explain_failure()
        raise ValueError(
            "alpha_max is unknown: the model without the penalised coefficients could not be fitted"
        )
    return top


@jax.jit
@at_full_precision
def _alpha_max(data: Data, penalty: Penalty) -> Array:
    return on_automatic_axes(_alpha_max_traced, data, penalty)


def _alpha_max_traced(data: Data, penalty: Penalty) -> Array:
    pinned = penalty._with_alpha(jnp.asarray(jnp.inf, data.working_dtype))
    standard = standardise(data, pinned)
    model, sound = standard.model, standard.valid & standard.finite & pinned._valid()
    x = standard.null.point.x
    if len(x) > 1 and data.loss.has_conjugate:
        x = (x[0], data.loss.best_constant(model.y, model.weights))
    if penalty._may_spare or (len(x) > 1 and not data.loss.has_conjugate):
        null = fit_traced(
            Request(data, pinned, None, Options(None, None, DEFAULT_STEPS, False, False))
        )
        x, sound = standard.from_user(data, null.coef, null.intercept), sound & null.converged
    weighted = penalty._along_rows(len(x[0])) if x[0].ndim == 2 else penalty
    top = model.scaled._replace(_penalty=weighted)._alpha_max(
        -model.linearize(model.embed(x)).gradient[0]
    )
    return jnp.where(sound, top, jnp.nan)


@jax.jit
@at_full_precision
def _path(request: Request, alphas: Array) -> Path:
    return on_automatic_axes(path_traced, request, alphas)


def path_traced(request: Request, alphas: Array) -> Path:
    data, penalty, init, options = request
    standard = standardise(data, penalty._with_alpha(alphas[0]))
    weighted = penalty._along_rows(data.design.shape[1]) if data.y.ndim == 2 else penalty

    def at(problem: LinearProblem, alpha: Array) -> Any:
        return problem.with_penalty(problem.scaled._replace(_penalty=weighted._with_alpha(alpha)))

    def solve() -> solver.Found:
        order = jnp.argsort(-alphas)
        task, plan, status = solver.prepare(data, standard, options, on_path=True)
        task = task._replace(problem=at(task.problem, jnp.maximum(alphas[order[0]], 0)))
        task, slope = solver.first_slope(data, standard, task, init)
        bar = Bar("path") if options.progress else None

        falling = alphas[order]
        # Each fall in strength, as a multiple of the one before.
        drops = jnp.diff(falling, prepend=falling[:1])
        strides = jnp.clip(
            jnp.nan_to_num(drops / jnp.roll(drops, 1), posinf=0, neginf=0), 0, _LONGEST_STRIDE
        )

        def fit_next(
            carry: tuple[Any, Linearization, Array, Any], index: Array
        ) -> tuple[Any, solver.Found]:
            earlier, slope, lipschitz, sets = carry
            problem = at(task.problem, falling[index])
            now = task._replace(
                problem=problem, guess=_extended(problem, earlier, slope.point.x, strides[index])
            )
            state = rounds.solve(now, plan, rounds.start(now, slope, lipschitz, sets, status))
            result = solver.conclude(data, standard, now, state)
            if bar is not None:
                bar.update((index + 1) / len(alphas), result.steps, result.residual)
            return (slope.point.x, state.slope, state.lipschitz, state.sets), result

        sets = tuple(working_set.empty(tier, slope) for tier in plan.tiers)
        depends_on_all = task.problem.penalty.valid() & options.valid() & (slope.smooth > 0)
        first = typed_as(depends_on_all, (slope.point.x, slope, task.problem.curvature, sets))
        _, results = lax.scan(fit_next, first, jnp.arange(len(alphas)))
        if bar is not None:
            bar.close(jnp.sum(results.steps), jnp.max(results.residual))
        return jax.tree.map(lambda column: column[jnp.argsort(order)], results)

    fits = jax.vmap(
        lambda alpha, result: solver.report(data, standard, at(standard.model, alpha), result)
    )(alphas, frozen(solve))
    return Path(
        **{field.name: getattr(fits, field.name) for field in dataclasses.fields(fits)},
        alphas=alphas,
    )


def _extended(
    problem: LinearProblem, earlier: tuple[Array, ...], latest: tuple[Array, ...], stride: Array
) -> tuple[Array, ...] | None:
    """The line through the last two fits, within the face of the latest. A LASSO path follows it until a kink."""
    penalty, w = problem.scaled, latest[0]
    face = penalty._face(w)
    # Where Ψ is not convex, a leap could land beside another local minimum.
    if face is None or not penalty._convex:
        return None
    ahead, *level = tree.add_scaled(latest, stride, tree.sub(latest, earlier))
    return jnp.where(face.free, jnp.clip(ahead, *penalty._cell(w)), w), *level
