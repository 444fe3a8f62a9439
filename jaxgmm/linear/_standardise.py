"""From the user's data to a centred and scaled model with the same objective, and back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._problem import Linearization, Point
from jaxgmm.linear._design import Dense, Implicit, Moments, by_row, weighted_sum
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._losses import Loss, Squared
from jaxgmm.linear._model import Model, Quadratic, composite
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._numerics import nonzero, root, unit_for
from jaxgmm.prox._scaled import Scaled


class Standard(NamedTuple):
    """A model in standardised coordinates."""

    model: Model
    null: Linearization  # at w = 0, with the best intercept
    moments: Moments
    factor: Array  # on each column; 0 for a constant one
    y_mean: Array | None  # where centring y has eliminated the intercept
    finite: Array
    valid: Array

    def as_quadratic(self, data: Data) -> Quadratic:
        gram, pull = data.design.gram(self.moments, self.factor, self.model.weights, self.model.y)
        return Quadratic(self.model, gram, -pull, self.null.smooth)

    def uncopied(self, data: Data) -> Model:
        """The model on X as it was given, for a fit in Gram form, which holds no standardised copy."""
        return self.model._replace(
            design=Implicit(data.design, self.moments.centre + self.moments.rest, self.factor)
        )

    def to_user(self, data: Data, x: tuple[Array, ...]) -> tuple[Array, Array]:
        """The coefficients and the intercept."""
        coef = self.model.scaled._unit * x[0]
        if not data.fit_intercept:
            return coef, jnp.zeros_like(coef[0])
        level = x[1] if self.y_mean is None else self.y_mean + data.y_offset
        return coef, level - weighted_sum(self._means(data), coef)

    def from_user(self, data: Data, coef: Array, intercept: Array | None) -> tuple[Array, ...]:
        w, levels = coef / self.model.scaled._unit, self.null.point.x[1:]
        if levels and intercept is not None:
            levels = (intercept + weighted_sum(self._means(data), coef),)
        return w, *levels

    def _means(self, data: Data) -> Array:
        return self.moments.centre + self.moments.rest + data.x_offset


def standardise(data: Data, penalty: Penalty) -> Standard:
    dtype, loss, intercept = data.working_dtype, data.loss, data.fit_intercept
    design, y, (n, p) = data.design, data.y, data.design.shape
    # NaN and inf show in F(0) or in the first gradient.
    valid = (
        jnp.bool_(True)
        if loss.targets == Loss.targets
        else jnp.all(loss.allows(y) | ~jnp.isfinite(y))
    )
    weights = jnp.asarray(1 / n, dtype)
    if data.weights is not None:
        weights = data.weights.astype(dtype)
        valid &= ~jnp.any(weights < 0) & jnp.any(weights != 0)
        weights /= unit_for(jnp.max(weights))
        weights /= jnp.sum(weights)

    x, y_mean = (jnp.zeros_like(y, shape=(p, *y.shape[1:])),), None
    if intercept and isinstance(loss, Squared):
        y, y_mean = _centred(y, weights)
    elif intercept:
        x += (lax.stop_gradient(loss.best_constant(y, weights)),)  # type: ignore[assignment]

    moments = design.moments(weights, intercept)
    spread = lax.stop_gradient(jnp.where(_varies(moments), moments.spread, 0))
    penalty = penalty._along_rows(p) if y.ndim == 2 else penalty
    penalty._split(x[0])
    unit = _units(penalty, spread, x[0])
    factor = jnp.where(spread > 0, unit, 0)
    scaled = Scaled(penalty, by_row(unit, x[0]))
    model = Model(
        penalty=composite(scaled, x),
        boost=by_row(jnp.where(spread > 0, 1 / nonzero(spread * unit), 1), x[0]),
        design=design.standardised(moments, factor, weights),
        y=y,
        weights=weights,
        loss=loss,
    )

    image = jnp.zeros_like(y) + (x[1][None] if len(x) > 1 else 0)
    slopes = loss.slopes(image, y)
    weighted = by_row(weights, y) * slopes
    gradient = (model.design.adjoint(weighted), jnp.sum(weighted, 0))[: len(x)]
    null = Linearization(Point(x, image), model.smooth(Point(x, image)), gradient)
    objective_scale, curvature, in_range = lax.stop_gradient(_scales(model, null, slopes))
    null_gradient = gradient[0] if len(x) > 1 and loss.has_conjugate else None
    model = model._replace(
        objective_scale=objective_scale, curvature=curvature, null_gradient=null_gradient
    )
    return Standard(model, null, moments, factor, y_mean, in_range, valid)


def _centred(y: Array, weights: Array) -> tuple[Array, Array]:
    moments = Dense(y.reshape(len(y), -1)).moments(weights, True)
    centre, rest, varies = (
        part.reshape(y.shape[1:])[None] for part in (*moments[:2], _varies(moments))
    )
    centred = y - centre - rest
    # A constant target must leave no rounding errors to be fitted.
    return centred - lax.stop_gradient(jnp.where(varies, 0, centred)), (centre + rest)[0]


def _varies(moments: Moments) -> Array:
    return moments.spread > 32 * jnp.finfo(moments.spread.dtype).eps * jnp.abs(moments.rest)


def _units(penalty: Penalty, spread: Array, w: Array) -> Array:
    """For each column, or for all, the power of two nearest to 1/spread that the penalty's prox can work with."""
    pooled = penalty._pool(jnp.broadcast_to(by_row(spread, w), w.shape))
    if pooled.ndim == 2:
        pooled = jnp.where(jnp.all(pooled == pooled[:, :1]), pooled[:, 0], jnp.max(pooled))
    pooled = jnp.where(pooled > 0, pooled, nonzero(jnp.max(spread)))
    # The prox takes the square of a unit.
    most = float(jnp.finfo(w.dtype).max) ** 0.4
    return 1 / unit_for(2**0.5 * jnp.clip(pooled, 1 / most, most))


def _scales(model: Model, null: Linearization, slopes: Array) -> tuple[Array, Array, Any]:
    """F(0), the curvature that goes with it, and whether the dtype has the range for them."""
    floor = model.loss.floor(model.y)
    objective_scale = null.smooth
    if floor is not None:
        objective_scale = model.total(
            jnp.fmax(model.loss.values(null.point.image, model.y) - floor, 0)
        )
        objective_scale = jnp.where(
            (objective_scale > 0) & jnp.isfinite(objective_scale),
            objective_scale,
            jnp.abs(null.smooth),
        )
    limits, pull = jnp.finfo(objective_scale.dtype), root(model.total(slopes**2))
    # A constant count is fitted by exp(log y), which leaves rounding errors.
    missed = ~(jnp.abs(slopes) <= 64 * limits.eps * jnp.abs(model.y)) | jnp.isinf(slopes)
    fitted = ~jnp.any(by_row(model.weights, slopes) * missed != 0)
    in_range = fitted | (
        (objective_scale > limits.tiny / limits.eps) & (objective_scale < limits.max * limits.eps)
    )
    curvature = pull * (pull / (2 * objective_scale))
    curvature = jnp.where(
        (curvature > 0) & jnp.isfinite(curvature) & (not model.quadratic), curvature, 1
    )
    return jnp.where(fitted, 0, objective_scale), curvature, in_range
