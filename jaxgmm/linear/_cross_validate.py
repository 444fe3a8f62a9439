"""Choosing a strength by cross-validation, with the folds as one batch."""

import dataclasses
import functools
import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm._core.checks import is_traced, static_int
from jaxgmm._core.status import Status, warn
from jaxgmm._solve.transforms.arguments import at_full_precision
from jaxgmm._solve.transforms.sharding import on_automatic_axes
from jaxgmm.linear._design import by_row, weighted_sum
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._path import grid, path_traced
from jaxgmm.linear._request import Request, checked
from jaxgmm.linear._result import CrossValidation, Fit

_MOST_FOLDS = 10_000


def cross_validate(
    X: Any,
    y: Any,
    penalty: Any,
    alphas: Any = 100,
    folds: Any = 5,
    *,
    min_ratio: Any = 1e-3,
    **options: Any,
) -> CrossValidation:
    """Chooses the strength with the least mean held-out loss, and fits all rows at it.

    A strength at which any fit has failed is never chosen.

    Args:
        X: As for `fit`.
        y: As for `fit`.
        penalty: As for `path`.
        alphas: As for `path`. A grid is made from all rows.
        folds: A count, or a fold label for each row, which must not be traced. With a count, the folds are
            consecutive runs of the rows, and for class labels they take turns within each class.
        min_ratio: As for `path`.
        **options: Those of `fit`.
    """
    request = checked(X, y, penalty, **options)
    places, count = _checked_folds(folds, request.data)
    result = _cross_validate(request, grid(request, alphas, min_ratio), places, count)
    if not is_traced(result) and not (np.all(result.converged) and result.fit.converged):
        request.data.explain_failure()
        failed = np.sum(~np.all(result.converged, axis=1))
        outcome = (
            "None could be chosen"
            if np.isnan(result.alpha)
            else "Those were left out of the choice"
        )
        warn(
            f"Some fits did not converge at {failed} of {len(result.alphas)} strengths. {outcome}. "
            "Raise max_steps, loosen tol, raise min_ratio, or use float64."
        )
    return result


def _checked_folds(folds: Any, data: Data) -> tuple[Any, int]:
    """The fold of each row, or None if it depends on the labels, and their count."""
    n = data.design.shape[0]
    if isinstance(folds, numbers.Integral):
        count = static_int("folds", folds, 2, max(min(n, _MOST_FOLDS), 2))
        if n < 2:
            raise ValueError("folds need at least 2 rows of X, got 1")
        if data.loss.name in ("logistic", "multinomial"):
            return None, count
        return np.repeat(
            np.arange(count, dtype=np.int32), n // count + (np.arange(count) < n % count)
        ), count
    if is_traced(folds):
        raise TypeError("folds cannot be traced, since their number sets the shape of the result")
    labels = np.asarray(folds)
    if labels.shape != (n,):
        raise ValueError(
            f"folds must be a count, or a label for each of the {n} rows of X, got shape {labels.shape}"
        )
    if np.any(labels != labels):
        raise ValueError("folds must be free of missing labels, got nan")
    distinct, places = np.unique(labels, return_inverse=True)
    if not 2 <= len(distinct) <= _MOST_FOLDS:
        raise ValueError(
            f"folds must have between 2 and {_MOST_FOLDS:,} distinct labels, got {len(distinct)}"
        )
    return places.astype(np.int32), len(distinct)


@functools.partial(jax.jit, static_argnums=3)
@at_full_precision
def _cross_validate(
    request: Request, alphas: Array, places: Array | None, count: int
) -> CrossValidation:
    return on_automatic_axes(functools.partial(_traced, count=count), request, alphas, places)


def _traced(request: Request, alphas: Array, places: Array | None, count: int) -> CrossValidation:
    # The folds are fitted and scored on the data as they are stored, and only the refit gets the offsets back.
    given, dtype = request.data, request.data.working_dtype
    data = given._replace(x_offset=0.0, y_offset=0.0)
    request = request._replace(init=request.init and (request.init[0], None))
    if places is None:
        classes = data.y.reshape(len(data.y), -1).T
        places = jnp.argsort(jnp.lexsort(classes)) % count
    weights = jnp.ones(len(data.y), dtype) if data.weights is None else data.weights.astype(dtype)
    # One lane more than there are folds holds nothing out, and so supplies the refit.
    held_out = places[None] == jnp.arange(count + 1)[:, None]

    def one_fold(held_out: Array) -> tuple[Any, Array]:
        fold = data._replace(weights=jnp.where(held_out, 0, weights))
        fits = path_traced(request._replace(data=fold), alphas)
        shares = jnp.where(held_out, weights, 0)
        losses = jax.lax.map(
            lambda one: _mean_loss(data, one[0], one[1], shares),
            (fits.coef, fits.intercept),
            batch_size=16,
        )
        return fits, losses

    fits, losses = jax.vmap(one_fold)(held_out)
    losses, counted = losses[:count].T, jnp.any(held_out[:count] & (weights > 0)[None], axis=1)
    score = jnp.mean(losses, axis=1, where=counted[None])
    eligible = jnp.all(fits.converged, axis=0) & ~jnp.isnan(score)
    # Of equal scores, the largest strength.
    best = jnp.lexsort((-alphas, score, ~eligible))[0]
    chosen = jax.tree.map(lambda leaf: leaf[count, best], fits)
    fit = Fit(**{field.name: getattr(chosen, field.name) for field in dataclasses.fields(Fit)})
    shift = given.y_offset - weighted_sum(jnp.asarray(given.x_offset, dtype), fit.coef)
    fit = dataclasses.replace(fit, intercept=(fit.intercept + shift).astype(fit.intercept.dtype))
    worst = jnp.where(
        jnp.all(fits.converged[:, best]), Status.NON_FINITE, jnp.max(fits.status[:, best])
    )
    none = dataclasses.replace(
        fit,
        status=worst.astype(jnp.int32),
        coef=fit.coef * jnp.nan,
        intercept=fit.intercept * jnp.nan,
    )
    fit, alpha = jax.tree.map(
        functools.partial(jnp.where, eligible[best]), (fit, alphas[best]), (none, jnp.nan)
    )
    return CrossValidation(alphas, losses, fits.converged[:count].T, alpha, fit)


def _mean_loss(data: Data, coef: Array, intercept: Array, shares: Array) -> Array:
    dtype = shares.dtype
    coef, intercept = coef.astype(dtype), intercept.astype(dtype)
    z = data.design.product(coef) + intercept[None]
    terms = data.loss.values(z, data.y)
    return jnp.sum(
        jnp.where(by_row(shares, terms) > 0, by_row(shares, terms) * terms, 0)
    ) / jnp.sum(shares)
