"""Each family from its definition, in NumPy and float64. Nothing here calls jaxgmm."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

_MOST_NEWTON_STEPS = 300
_MOST_HALVINGS = 60
# The damping, as a share of the Hessian's diagonal, falls to this after each full step.
_LEAST_DAMPING = 1e-13
_DAMPING_FACTOR = 10
_SETTLED = 1e-15  # of F
_FAR = 60.0  # no mean has a logarithm beyond this
_NEWCOMERS = 15  # the columns that are taken in at a time


class Expansion(NamedTuple):
    """The mean loss at z, and its derivatives in z."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray  # its diagonal, unless the rows are coupled


@dataclasses.dataclass
class Model:
    """The weighted mean loss of Xw + b + offset. Cox's families are `"efron"` and `"breslow"`."""

    X: Any  # an array, or in a race a SciPy matrix
    y: np.ndarray
    family: str
    weights: np.ndarray
    offset: np.ndarray
    parameter: float = np.nan  # a power, a dispersion or a delta

    @property
    def is_cox(self) -> bool:
        return self.family in ("efron", "breslow")

    def null_value(self) -> float:
        """F(0)."""
        return self.expansion(self._null()).value

    def alpha_max(self) -> float:
        return float(np.abs(self.expansion(self._null()).gradient @ self.X).max())

    def misfit(self, w: np.ndarray, b: Any, dtype: str) -> float:
        """With the best of the intercepts that `dtype` cannot tell from b."""
        z = self.X @ w
        rounding = float(np.finfo(dtype).eps * abs(b))
        return min(self.expansion(z + float(b) + side * rounding).value for side in (0, -1, 1))

    def _null(self) -> np.ndarray:
        """The predictions of the best intercept."""
        ones = np.ones(len(self.y))
        if self.is_cox:
            return 0 * ones

        def slope(b: float) -> float:
            return np.sum(self.expansion(b * ones).gradient)

        reach = np.abs(self.offset).max() + (
            np.abs(self.y).max() if self.family == "huber" else _FAR
        )
        return ones * optimize.brentq(
            slope, -reach, reach, xtol=_SETTLED * reach, maxiter=_MOST_NEWTON_STEPS
        )

    def expansion(self, z: np.ndarray) -> Expansion:
        """Less the loss of a perfect fit."""
        counted = self.weights > 0
        shares = self.weights[counted] / self.weights.sum()
        z = (z + self.offset)[counted]
        with np.errstate(all="ignore"):
            if self.is_cox:
                value, gradient, hessian = _cox(z, self.y[counted], shares, self.family)
            else:
                terms = _samplewise(z, self.y[counted], self.family, self.parameter)
                value, gradient, hessian = (shares * part for part in terms)
        full = Expansion(
            np.sum(value), np.zeros(len(counted)), np.zeros(counted.shape * hessian.ndim)
        )
        full.gradient[counted] = gradient
        full.hessian[np.ix_(*[counted] * hessian.ndim)] = hessian
        return full


def _samplewise(z: np.ndarray, y: np.ndarray, family: str, parameter: float) -> list[np.ndarray]:
    """Half the unit deviance, and its first two derivatives."""
    mean = np.exp(z)
    match family:
        case "poisson":
            return [mean - y * z - y + special.xlogy(y, y), mean - y, mean]
        case "gamma":
            return [y / mean + z - np.log(y) - 1, 1 - y / mean, y / mean]
        case "tweedie":
            a, b = 2 - parameter, parameter - 1
            rise = np.exp(a * z)
            fall = np.where(y > 0, y * np.exp(-b * z), 0)
            return [rise / a + fall / b - y**a / (a * b), rise - fall, a * rise + b * fall]
        case "negative binomial":
            trials = y + 1 / parameter
            _, slope, curvature = _binomial(z + np.log(parameter), y / trials)
            # In this form a large count that is fitted well keeps its digits.
            miss = np.where(y > 0, z - np.log(y), 0)
            excess = np.where(y > 0, y * np.expm1(miss), mean)
            value = trials * np.log1p(excess / trials) - y * miss
            return [value, trials * slope, trials * curvature]
        case "proportions":
            return _binomial(z, y)
    slope = np.clip(z - y, -parameter, parameter)
    return [special.huber(parameter, z - y), slope, 1.0 * (np.abs(z - y) < parameter)]


def _binomial(z: np.ndarray, y: np.ndarray) -> list[np.ndarray]:
    cross_entropy = -y * special.log_expit(z) - (1 - y) * special.log_expit(-z)
    value = cross_entropy - special.entr(y) - special.entr(1 - y)
    return [value, special.expit(z) - y, special.expit(z) * special.expit(-z)]


def _cox(z: np.ndarray, y: np.ndarray, shares: np.ndarray, ties: str) -> list[np.ndarray]:
    """With a row of the risk set for each event, in O(n²)."""
    times, is_event = y[:, 0], y[:, 1] > 0
    events = np.flatnonzero(is_event)
    is_tied = (times[None] == times[events, None]) & is_event[None]
    at_risk = 1.0 * (times[None] >= times[events, None])
    counts = shares[events]
    if ties == "efron":
        sizes = is_tied.sum(axis=1)
        gone = (is_tied & (np.arange(len(z))[None] < events[:, None])).sum(axis=1) / sizes
        at_risk -= gone[:, None] * is_tied
        counts = is_tied @ shares / sizes
    # Relative to each event, so that one that outweighs its risk set keeps the digits of its loss.
    leads = z[None] - z[events, None]
    mean_of_tie = (is_tied * leads) @ shares / (is_tied @ shares)
    at_best = (at_risk * is_tied) @ shares
    logits = np.log(at_risk * shares / at_best[:, None]) + (leads - mean_of_tie[:, None])
    chances = special.softmax(logits, axis=1)
    expected = counts @ chances
    return [
        counts * special.logsumexp(logits, axis=1),
        expected - shares * is_event,
        np.diag(expected) - (chances.T * counts) @ chances,
    ]


def least_value(model: Model, l1: float, l2: float) -> tuple[float, float]:
    """F at a solution for Ψ = l1·‖w‖₁ + l2·‖w‖²/2, and the gain that Newton's model promises there.

    Columns are taken in until none of the others violates the optimality conditions.
    """
    X = model.X - np.median(model.X, axis=0)
    z = model._null()
    x = z[:1]
    chosen = np.zeros(0, int)
    value, promised = model.null_value(), 0.0
    while True:
        excess = np.abs(model.expansion(z).gradient @ X) - l1
        excess[chosen] = 0
        newcomers = np.argsort(-excess)[: min(np.sum(excess > 0), _NEWCOMERS)]
        if not len(newcomers):
            return value, promised
        chosen = np.r_[chosen, newcomers]
        part = dataclasses.replace(model, X=X[:, chosen])
        x, value, promised = _minimum(part, l1, l2, np.r_[x, np.zeros(len(newcomers))])
        z = part.X @ x[1:] + x[0]


def _minimum(
    model: Model, of_norm: float, of_squares: float, x: np.ndarray
) -> tuple[np.ndarray, float, float]:
    """Proximal Newton from x, which holds the intercept and then w.

    Returns the point, F there, and the gain that the last model still promised.
    """
    design = np.column_stack([np.full(len(model.X), not model.is_cox), model.X])
    l1, l2 = (strength * (np.arange(len(x)) > 0) for strength in (of_norm, of_squares))

    def objective(x: np.ndarray) -> float:
        return model.expansion(design @ x).value + l1 @ np.abs(x) + l2 @ x**2 / 2

    value = objective(x)
    damping = 1.0
    promised = np.inf
    for _ in range(_MOST_NEWTON_STEPS):
        _, in_z, curvature = model.expansion(design @ x)
        gradient = in_z @ design + l2 * x
        weighed = curvature @ design if curvature.ndim == 2 else curvature[:, None] * design
        hessian = design.T @ weighed + np.diag(l2)
        if not np.isfinite(hessian).all():
            break
        move = _model_minimiser(hessian, gradient, x, l1, damping) - x
        promised = -(gradient @ move + l1 @ (np.abs(x + move) - np.abs(x)))
        for halvings in range(_MOST_HALVINGS):
            trial = x + move / 2**halvings
            if (lower := objective(trial)) < value:
                break
        is_settled = not value - lower > _SETTLED * value
        if lower < value:
            x, value = trial, lower
        if is_settled and damping == _LEAST_DAMPING:
            break
        if is_settled or not halvings:
            damping = max(damping / _DAMPING_FACTOR**2, _LEAST_DAMPING)
        else:
            damping = min(damping * _DAMPING_FACTOR, 1)
    return x, value, abs(promised)


def _model_minimiser(
    hessian: np.ndarray, gradient: np.ndarray, x: np.ndarray, l1: np.ndarray, damping: float
) -> np.ndarray:
    """Of a quadratic plus a weighted L1 norm, through its dual: least squares within a box."""
    diagonal = np.diagonal(hessian)
    unit = 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1))
    values, vectors = np.linalg.eigh(hessian * unit[None] * unit[:, None])
    values = np.maximum(values, 0) + damping
    damped = (vectors * values) @ vectors.T
    slopes = np.zeros(len(x))
    is_free = l1 == 0
    if not is_free.all():
        whitening = (vectors / np.sqrt(values)).T
        target = whitening @ (damped @ (x / unit) - unit * gradient)
        bound = (unit * l1)[~is_free]
        found = optimize.lsq_linear(
            whitening[:, ~is_free],
            target,
            (-bound, bound),
            "bvls",
            _SETTLED,
            max_iter=_MOST_NEWTON_STEPS,
        )
        slopes[~is_free] = found.x
        is_free[~is_free] = found.active_mask != 0
    # The dual has told the support, on which the primal is solved for with all its digits.
    move = -x / unit
    rest = unit * gradient + slopes + damped[:, ~is_free] @ move[~is_free]
    move[is_free] = -np.linalg.solve(damped[np.ix_(is_free, is_free)], rest[is_free])
    return np.where(is_free, x + unit * move, 0)
