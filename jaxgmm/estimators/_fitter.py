"""The one place where the estimators call `jaxgmm.linear`: NumPy arrays go in, and come out."""

import copy
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import jax
import numpy as np
import sklearn.exceptions

from jaxgmm import linear
from jaxgmm._core.status import ConvergenceWarning, Status, warn
from jaxgmm._solve.options import MAX_STEPS
from jaxgmm._solve.stopping.tolerances import tolerances
from jaxgmm._solve.transforms.programs import bounded_jit
from jaxgmm.estimators import _padding as padding
from jaxgmm.estimators._arguments import flag, number
from jaxgmm.linear._cross_validate import Fold, fit_folds
from jaxgmm.linear._request import DEFAULT_STEPS, checked
from jaxgmm.prox import L1, Penalty

# On an accelerator, folds are solved in batches of at most this many. On a CPU they are solved one
# by one, which compiles sooner and serves any number of folds with one program.
_ACCELERATOR_LANES = 10


class EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class Fitted(NamedTuple):
    """A fit without its padding, or several along leading axes."""

    coef: np.ndarray  # (p,) or (k, p), as in scikit-learn
    intercept: np.ndarray
    steps: np.ndarray
    gap: np.ndarray
    status: np.ndarray

    def at(self, index: int) -> "Fitted":
        return Fitted(*(field[index].copy() for field in self))


class _Settings(NamedTuple):
    """The static options of `linear.fit`."""

    loss: str
    num_classes: int | None
    fit_intercept: bool


class Fitter:
    """Padded data on the device, with the `fit_intercept`, `tol` and `max_iter` of an estimator.

    Attributes:
        weights: One for each row of X.
        width: The number of columns after padding.
    """

    def __init__(
        self,
        estimator: Any,
        X: Any,
        y: np.ndarray,
        weights: np.ndarray,
        loss: str,
        num_classes: int | None = None,
    ) -> None:
        small = padding.is_small(X)
        self._on_cpu = jax.device_put(np.empty(0, np.float32)).device.platform == "cpu"
        self._result_dtype = X.dtype
        # On a CPU, small data gains nothing from float32 but a second program to compile.
        self._dtype = np.dtype(np.float64 if small and self._on_cpu else X.dtype)

        self._settings = _Settings(
            loss=loss,
            num_classes=num_classes,
            fit_intercept=flag("fit_intercept", estimator.fit_intercept),
        )
        # These are always numbers, so that a user's limits compile nothing.
        self._tols = _tolerances_to_try(estimator.tol, self._dtype, small)
        self._max_steps = _most_steps(estimator.max_iter)

        self.weights = weights
        self._spare_row = int(np.argmax(weights))
        with self._precision():
            self._X = padding.padded_design(X, self._dtype, self._spare_row)
        self.width = self._X.shape[1]

        classes = () if num_classes is None else (num_classes,)
        self._targets = tuple(padding.padded_targets(X, count) for count in y.shape[1:])
        self._coef_shape = (X.shape[1], *classes, *y.shape[1:])
        self._padded_coef_shape = (self.width, *classes, *self._targets)
        self._y = self._padded_y(y)

    def with_target(self, y: np.ndarray) -> Self:
        """A fitter of another y of the same shape, which shares the X on the device."""
        twin = copy.copy(self)
        twin._y = self._padded_y(y)
        return twin

    def fit(self, penalty: Penalty, start: np.ndarray | None = None) -> Fitted:
        """A `start` of another shape, left by a fit to other data, is ignored."""
        if start is None or start.T.shape != self._coef_shape:
            start = np.zeros(self._coef_shape).T
        init = padding.zero_padded(start.T, self._padded_coef_shape, self._dtype)
        fit, _ = self._solve(_fit, penalty, self._shares(self.weights), init)
        return fit

    def cross_validate(
        self, penalty: Penalty, folds: Sequence[Fold], alphas: np.ndarray
    ) -> Iterator[tuple[Fitted, np.ndarray]]:
        """For each fold, its path over its row of `alphas`, and the held-out loss of each fit."""
        lanes = self._lanes(folds)
        for first in range(0, len(folds), lanes):
            # The last fold fills the last batch, so that every batch has one shape.
            chosen = np.minimum(first + np.arange(lanes), len(folds) - 1)
            paths, losses = self._paths(penalty, [folds[i] for i in chosen], alphas[chosen])
            for lane in range(min(lanes, len(folds) - first)):
                yield paths.at(lane), losses[lane]

    def refit(
        self, penalty: Penalty, folds: Sequence[Fold], alphas: np.ndarray, chosen: int
    ) -> Fitted:
        """The fit to all rows at one of the alphas, by the program that served the folds."""
        lanes = self._lanes(folds)
        all_rows = Fold(training=self.weights, held_out=self.weights)
        down_to_chosen = np.maximum(alphas, alphas[chosen])
        paths, _ = self._paths(penalty, [all_rows] * lanes, np.tile(down_to_chosen, (lanes, 1)))
        path = paths.at(0)
        return path.at(chosen)._replace(steps=path.steps.sum())

    def grid(self, count: Any, eps: Any, l1_ratio: float, positive: bool = False) -> np.ndarray:
        """From the least alpha at which an elastic net gives w = 0, down to `eps` of it."""
        count = number("alphas", count, positive=True, whole=True)
        eps = number("eps", eps, positive=True, most=1)
        if l1_ratio == 0:
            raise ValueError(
                "With l1_ratio=0 no alpha gives w = 0, so no grid can be made: "
                "give alphas as values"
            )
        top = self._call(_alpha_max, L1(1.0, positive), self._shares(self.weights))
        top = float(top) / l1_ratio
        if not np.isfinite(top):
            raise ValueError(
                "No grid of alphas could be made: "
                f"X or y is too large or too small for {self._dtype}"
            )
        if top > 0:
            return np.geomspace(top, top * eps, count)
        # Every strength gives w = 0. This is the grid that scikit-learn then reports.
        return np.full(count, np.finfo(float).resolution)

    def _lanes(self, folds: Sequence[Fold]) -> int:
        return 1 if self._on_cpu else min(len(folds), _ACCELERATOR_LANES)

    def _paths(
        self, penalty: Penalty, folds: Sequence[Fold], alphas: np.ndarray
    ) -> tuple[Fitted, np.ndarray]:
        batch = Fold(
            training=np.stack([self._shares(fold.training) for fold in folds]),
            held_out=np.stack([self._shares(fold.held_out) for fold in folds]),
        )
        return self._solve(_fit_folds, penalty, batch, alphas.astype(self._dtype))

    def _solve(self, program: Callable[..., Any], *args: Any) -> tuple[Fitted, Any]:
        """The result at the tightest of the tolerances that all its fits meet, or at the last."""
        for tol in self._tols:
            fit, losses = self._call(program, *args, tol, self._max_steps)
            if not fit.status.any():
                break
        return self._unpadded(fit), losses

    def _call(self, program: Callable[..., Any], *args: Any) -> Any:
        with self._precision():
            return jax.device_get(program(self._settings, self._X, self._y, *args))

    def _precision(self) -> Any:
        return jax.enable_x64(bool(self._dtype == np.float64))

    def _padded_y(self, y: np.ndarray) -> jax.Array:
        padded = padding.zero_padded(y, (self._X.shape[0], *self._targets), self._dtype)
        padded[len(y) :] = padded[self._spare_row]
        with self._precision():
            return jax.device_put(padded)

    def _shares(self, weights: np.ndarray) -> np.ndarray:
        """Weights for the padded rows, at most 1 so that float32 holds them."""
        return padding.zero_padded(weights / weights.max(), self._y.shape[:1], self._dtype)

    def _unpadded(self, fit: linear.Fit) -> Fitted:
        if np.any(fit.status >= Status.NON_FINITE):
            raise ValueError(
                f"The fit failed with status {Status(int(fit.status.max())).name}: "
                f"X or y may be too large or too small for {self._dtype}. Rescale them."
            )
        kept = tuple(map(slice, self._coef_shape))
        coef = fit.coef[..., *kept]
        if len(kept) == 2:
            coef = coef.swapaxes(-1, -2)
        return Fitted(
            coef=np.array(coef, self._result_dtype, order="C"),
            intercept=np.array(fit.intercept[..., *kept[1:]], self._result_dtype),
            steps=np.array(fit.num_steps),
            gap=np.array(fit.gap, float),
            status=np.array(fit.status),
        )


def _tolerances_to_try(tol: Any, dtype: Any, small: bool) -> list[float]:
    if tol is not None:
        return [number("tol", tol)]
    defaults = tolerances(dtype)
    if small and defaults.sharp_duality_gap < defaults.duality_gap:
        return [defaults.sharp_duality_gap, defaults.duality_gap]
    return [defaults.duality_gap]


def _most_steps(max_iter: Any) -> int:
    if max_iter is None:
        return DEFAULT_STEPS
    return min(number("max_iter", max_iter, whole=True), MAX_STEPS)


# Under jit, `linear` reports by status alone, which leaves the wording of a warning to us.
_compiled = functools.partial(bounded_jit, static_argnums=0)


@_compiled
def _fit(
    settings: _Settings,
    X: Any,
    y: Any,
    penalty: Penalty,
    weights: Any,
    init: Any,
    tol: Any,
    max_steps: Any,
) -> tuple[linear.Fit, None]:
    """The fit, and None since no row is held out."""
    options = dict(settings._asdict(), tol=tol, max_steps=max_steps)
    return linear.fit(X, y, penalty, sample_weight=weights, init=init, **options), None


@_compiled
def _fit_folds(
    settings: _Settings,
    X: Any,
    y: Any,
    penalty: Penalty,
    folds: Fold,
    alphas: Any,
    tol: Any,
    max_steps: Any,
) -> tuple[linear.Path, jax.Array]:
    request = checked(X, y, penalty, tol=tol, max_steps=max_steps, **settings._asdict())
    return fit_folds(request, folds, alphas)


@_compiled
def _alpha_max(settings: _Settings, X: Any, y: Any, penalty: Penalty, weights: Any) -> jax.Array:
    return linear.alpha_max(X, y, penalty, sample_weight=weights, **settings._asdict())


def warn_unless_converged(estimator: Any, statuses: Sequence[np.ndarray]) -> None:
    """Emits one warning for all the fits that a call of `fit` has made."""
    status = np.concatenate([np.ravel(one) for one in statuses])
    if not status.any():
        return
    share = f" in {np.count_nonzero(status)} of {status.size} fits" if status.size > 1 else ""
    if np.any(status == Status.MAX_STEPS):
        advice = "Raise max_iter, loosen tol, or strengthen the penalty."
    else:
        advice = (
            "Rounding allows no more progress: loosen tol, scale the features, or pass float64."
        )
    message = f"{type(estimator).__name__} did not converge{share}. {advice}"
    warn(message, EstimatorConvergenceWarning)
