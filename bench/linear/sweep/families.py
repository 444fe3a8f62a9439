"""The further losses, with weights and an offset. The reference is Newton's method in NumPy."""

import dataclasses
from typing import Any

import numpy as np

from bench.linear.families import drawn, reference
from bench.linear.sweep import awkward
from bench.linear.sweep.case import Case, Family, in_both_precisions
from jaxgmm import linear, prox

KINDS = ("losses", "losses, tails", "losses, outliers")
LOSSES = (
    *("poisson", "gamma", "tweedie", "negative binomial"),
    *("huber", "proportions", "efron", "breslow"),
)
# The first and the last have a gap. The last is wide enough for a working set.
_MODELS = [
    family
    for loss in LOSSES
    for family in (
        Family(loss, "l1", 100, 6, weighted=True, sparse=True),
        Family(loss, "none", 100, 5, weighted=True),
        Family(loss, "elastic", 20, 160, weighted=True),
    )
]
FAMILIES = in_both_precisions(_MODELS)

_SUPPORT = 4
_DENSITY = 0.4
_L1_RATIO = 0.8
# Ranges of powers of ten.
_STRENGTH_DECADES = (-3, 0.1)
_SCALE_DECADES = (-3, 3)
_UNIT_DECADES = (-6, 6)
_DISPERSION_DECADES = (-3, 1)
_DELTA_DECADES = (-2, 1)
# The share of Cox's problems whose times are put into so many intervals, which ties them.
_TIED_SHARE = 0.7
_INTERVALS = (2, 30)


def draw(family: Family, kind: str, seed: int) -> Case:
    """With tails, the signal and the offset are strong, the noise heavy and the weights extreme."""
    rng = np.random.default_rng([FAMILIES.index(family), KINDS.index(kind), seed])
    has_tails = kind == "losses, tails"
    n, p = family.rows, family.columns
    X = rng.standard_normal((n, p)) + rng.uniform(0, 2) * rng.standard_normal((n, 1))
    if family.sparse:
        X *= rng.random(X.shape) < _DENSITY
    z = X[:, :_SUPPORT] @ rng.standard_normal(_SUPPORT)
    z *= rng.uniform(0.5, 3 if has_tails else 1.5) / z.std()
    offset = rng.standard_normal(n) * rng.uniform(0, 2 if has_tails else 1)
    y = drawn.targets(family.loss, z + offset + rng.uniform(-1, 2), rng, 0.7 if has_tails else 2)
    X *= 10 ** (rng.uniform(*_SCALE_DECADES) + rng.uniform(-1, 1, p))
    weights = awkward.extreme_weights(n, rng) if has_tails else rng.poisson(1.5, n).astype(float)
    model = _in_units(reference.Model(X, y, family.loss, weights, offset), rng)

    # The strength suits the data as they should have been.
    alpha = model.alpha_max() * 10 ** rng.uniform(*_STRENGTH_DECADES)
    if kind == "losses, outliers":
        awkward.add_outliers(X, rng)
    model = _rounded(model, family.dtype)
    penalty, l1, l2 = _penalty(family, alpha)
    least, promised = reference.least_value(model, l1, l2)
    return Case(
        problem=model,
        penalty=penalty,
        cost=lambda w: float(l1 * np.sum(np.abs(w)) + l2 * w @ w / 2),
        least=least,
        gap=promised,
        options={"loss": _loss(model), "offset": model.offset},
    )


def _in_units(model: reference.Model, rng: np.random.Generator) -> reference.Model:
    """With the parameter of its loss, units for y where it has any, and a row that counts."""
    y = model.y
    weights = np.r_[np.maximum(model.weights[:2], 1), model.weights[2:]]
    offset = model.offset
    unit = 10 ** rng.uniform(*_UNIT_DECADES)
    parameter = np.nan
    match model.family:
        case "poisson" | "negative binomial":
            y[0] = max(y[0], 1)
            offset = offset + np.log(unit)
            parameter = 10 ** rng.uniform(*_DISPERSION_DECADES)
        case "gamma" | "tweedie":
            y[0] = max(y[0], 1)
            y = unit * y
            parameter = rng.uniform(1, 2)
        case "huber":
            y, offset = unit * y, unit * offset
            parameter = unit * 10 ** rng.uniform(*_DELTA_DECADES)
        case "proportions":
            y[0] = 0.5
        case _:
            y[0] = y[:, 0].min(), 1
            if rng.random() < _TIED_SHARE:
                edges = np.quantile(y[:, 0], rng.random(rng.integers(*_INTERVALS)))
                y[:, 0] = np.searchsorted(np.sort(edges), y[:, 0])
    return dataclasses.replace(model, y=y, weights=weights, offset=offset, parameter=parameter)


def _rounded(model: reference.Model, dtype: str) -> reference.Model:
    names = "X", "y", "weights", "offset", "parameter"
    rounded: Any = {name: np.asarray(getattr(model, name), dtype).astype(float) for name in names}
    return dataclasses.replace(model, **rounded)


def _penalty(family: Family, alpha: float) -> tuple[Any, float, float]:
    """The penalty, and its strengths on |w| and on w²/2."""
    if family.penalty == "l1":
        return prox.L1(alpha), alpha, 0.0
    if family.penalty == "elastic":
        return prox.ElasticNet(alpha, _L1_RATIO), alpha * _L1_RATIO, alpha * (1 - _L1_RATIO)
    return None, 0.0, 0.0


def _loss(model: reference.Model) -> Any:
    match model.family:
        case "tweedie":
            return linear.Tweedie(model.parameter)
        case "negative binomial":
            return linear.NegativeBinomial(model.parameter)
        case "huber":
            return linear.Huber(model.parameter)
        case "efron" | "breslow":
            return linear.Cox(model.family)
        case "proportions":
            return "logistic"
    return model.family
