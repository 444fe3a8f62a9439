"""From the user's data to a centred and scaled problem with the same objective, and back."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.numerics import nonzero, unit_for
from jaxgmm._problem import Linearization, Point
from jaxgmm.linear._designs.base import Moments, Standardised
from jaxgmm.linear._designs.gram import form_gram
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._losses.base import Loss, Observations
from jaxgmm.linear._problems import Coefficients, LossProblem, QuadraticProblem
from jaxgmm.linear._rows import by_row, weighted_sum
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._scaled import Scaled

# A column whose deviation is within so many roundings of its mean's rest counts as constant.
_CONSTANT_ROUNDINGS = 32
# A prox takes the square of a unit, so units stay within this power of the largest float.
_WIDEST_UNIT = 0.4


class Standard(NamedTuple):
    """A problem in standardised coordinates."""

    problem: LossProblem
    null: Linearization  # at w = 0, with the best intercept
    moments: Moments
    factor: Array  # on each column; 0 for a constant one
    y_mean: Array | None  # where centring y has eliminated the intercept
    in_range: Array  # of the dtype. NaN and inf show here, or else in the first gradient
    valid: Array

    def in_gram_form(self, data: Data) -> QuadraticProblem:
        y, weights, _ = self.problem.observations
        gram, correlations = form_gram(data.design, self.moments, self.factor, weights, y)
        return self.problem.as_quadratic(gram, self.null._replace(gradient=(-correlations,)))

    def uncopied(self, data: Data) -> LossProblem:
        """The problem on X as it was given, for a fit in Gram form that holds no copy of X."""
        mean = self.moments.centre + self.moments.rest
        design = Standardised(design=data.design, mean=mean, factor=self.factor)
        return self.problem._replace(design=design)

    def to_user(self, data: Data, x: Coefficients) -> tuple[Array, Array]:
        """The coefficients and the intercept."""
        coef = self.problem.scaled._unit * x[0]
        if not data.fit_intercept:
            return coef, jnp.zeros_like(coef[0])
        at_means = x[1] if self.y_mean is None else self.y_mean + data.y_offset
        return coef, at_means - weighted_sum(self._means(data), coef)

    def from_user(self, data: Data, coef: Array, intercept: Array | None) -> Coefficients:
        w = coef / self.problem.scaled._unit
        if len(self.null.point.x) > 1 and intercept is not None:
            return w, intercept + weighted_sum(self._means(data), coef)
        return w, *self.null.point.x[1:]

    def _means(self, data: Data) -> Array:
        return self.moments.centre + self.moments.rest + data.x_offset


class _Scales(NamedTuple):
    objective: Array  # F(0), or 0 if the null model is a perfect fit
    curvature: Array
    in_range: Array


def standardise(data: Data, penalty: Penalty, dual_known: bool = False) -> Standard:
    loss = data.loss
    n, p = data.design.shape
    weights, valid = _normalised_weights(data)
    if loss.targets is not None:
        valid &= jnp.all(loss.allows(data.y) | ~jnp.isfinite(data.y))

    observations = Observations(y=data.y, weights=weights, offset=data.offset)
    w = jnp.zeros_like(data.y, shape=(p, *loss.outputs(data.y)))
    null_point = Point(x=(w,), image=jnp.zeros_like(w, shape=(n, *w.shape[1:])))
    y_mean = None
    if loss.least_squares:
        y = data.y if data.offset is None else data.y - data.offset
        if data.fit_intercept:
            y, y_mean = _centred(y, weights)
        observations = Observations(y=y, weights=weights)
    elif data.fit_intercept:
        intercept = lax.stop_gradient(loss.best_intercept(observations))
        null_point = Point(x=(w, intercept), image=null_point.image + intercept[None])
    scales = lax.stop_gradient(_scales(loss, null_point.image, observations))

    moments = data.design.moments(weights, data.fit_intercept)
    rounding = _CONSTANT_ROUNDINGS * float(jnp.finfo(w.dtype).eps) * jnp.abs(moments.rest)
    varies = moments.deviation > rounding
    deviation = lax.stop_gradient(jnp.where(varies, moments.deviation, 0))
    penalty = penalty._along_rows(p) if w.ndim == 2 else penalty
    penalty._split(w)  # raises if the penalty does not fit the shape
    valid &= penalty._suits(w)
    if data.weights is not None:
        valid &= loss.takes_weights(data.y)
    unit = _units(penalty, deviation, w)
    factor = jnp.where(varies, unit, 0)

    parts = (Scaled(penalty, by_row(unit, w)), None)[: len(null_point.x)]
    problem = LossProblem(
        penalty=Composite(parts, null_point.x),
        objective_scale=scales.objective,
        curvature=scales.curvature,
        column_scale_ratio=by_row(jnp.where(varies, 1 / nonzero(deviation * unit), 1), w),
        dual_known=dual_known,
        design=data.design.standardised(moments, factor, weights),
        loss=loss,
        observations=observations,
        null_gradient=None,
        dual_anchor=None,
    )
    null = problem.linearize(null_point)
    if len(null_point.x) > 1 and loss.has_dual:
        anchor = loss.dual_anchor(null_point.image, observations)
        problem = problem._replace(null_gradient=null.gradient[0], dual_anchor=anchor)
    return Standard(
        problem=problem,
        null=null,
        moments=moments,
        factor=factor,
        y_mean=y_mean,
        in_range=scales.in_range,
        valid=valid,
    )


def _normalised_weights(data: Data) -> tuple[Array, Array]:
    """Weights that sum to 1, and whether the given ones are allowed."""
    if data.weights is None:
        return jnp.asarray(1 / data.design.shape[0], data.working_dtype), jnp.bool_(True)
    weights = data.weights.astype(data.working_dtype)
    valid = ~tree.any(weights < 0) & tree.any(weights != 0)
    weights /= unit_for(tree.largest(lax.stop_gradient(weights)))
    return weights / jnp.sum(weights), valid


def _centred(y: Array, weights: Array) -> tuple[Array, Array]:
    """y less its mean, in two passes, and that mean."""
    fixed = lax.stop_gradient(y)
    # A constant target must leave no rounding errors to be fitted, so its centre must be exact.
    has_weight = by_row(weights, y) > 0
    low = jnp.min(jnp.where(has_weight, fixed, jnp.inf), axis=0)
    high = jnp.max(jnp.where(has_weight, fixed, -jnp.inf), axis=0)
    centre = jnp.clip(weighted_sum(lax.stop_gradient(weights), fixed), low, high)
    near = y - centre[None]
    rest = weighted_sum(weights, near)
    return near - rest[None], centre + rest


def _units(penalty: Penalty, deviation: Array, w: Array) -> Array:
    """The power of two nearest to 1/deviation, for each column or block that the prox allows."""
    pooled = penalty._pool(jnp.broadcast_to(by_row(deviation, w), w.shape))
    if pooled.ndim == 2:
        is_by_row = jnp.all(pooled == pooled[:, :1])
        pooled = jnp.where(is_by_row, pooled[:, 0], jnp.max(pooled))
    pooled = jnp.where(pooled > 0, pooled, nonzero(jnp.max(deviation)))
    most = float(jnp.finfo(w.dtype).max) ** _WIDEST_UNIT
    return 1 / unit_for(2**0.5 * jnp.clip(pooled, 1 / most, most))


def _scales(loss: Loss, null: Array, observations: Observations) -> _Scales:
    """From the predictions of the null model."""
    objective = loss.above_perfect_fit(null, observations)
    limits = jnp.finfo(objective.dtype)
    is_perfect = ~tree.any(loss.misfits(null, observations))
    in_range = (objective > limits.tiny / limits.eps) & (objective < limits.max * limits.eps)
    curvature = jnp.ones_like(objective)
    if not loss.least_squares:
        # That of a parabola with this height and this derivative.
        residual_norm = loss.residual_norm(null, observations)
        curvature = residual_norm * (residual_norm / (2 * objective))
        curvature = jnp.where((curvature > 0) & jnp.isfinite(curvature), curvature, 1)
    return _Scales(
        objective=jnp.where(is_perfect, 0, objective),
        curvature=curvature,
        in_range=is_perfect | in_range,
    )
