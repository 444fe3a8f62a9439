"""The one place where the estimators call `jaxgmm.linear`: NumPy arrays go in, and come out."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
import sklearn.exceptions

from jaxgmm import linear
from jaxgmm._core.status import ConvergenceWarning, Status, warn
from jaxgmm._solve.options import MAX_STEPS
from jaxgmm.estimators import _padding as padding
from jaxgmm.estimators._arguments import flag, number
from jaxgmm.linear._request import DEFAULT_STEPS
from jaxgmm.prox import L1, Penalty

# Under jit these report by status alone, which leaves the wording of a warning to the estimators.
_STATIC = ("loss", "fit_intercept", "num_classes")
_fit, _path, _alpha_max = (
    jax.jit(f, static_argnames=_STATIC) for f in (linear.fit, linear.path, linear.alpha_max)
)
_DEFAULT_TOL = {4: 1e-6, 8: 1e-10}  # by bytes per number
# A gap of 1e-10 leaves five digits in the coefficients. On small data more are cheap, so this is tried first.
_SHARP_TOL = 1e-13


class EstimatorConvergenceWarning(ConvergenceWarning, sklearn.exceptions.ConvergenceWarning):
    """A filter for either library's warning catches this one."""


class Fitted(NamedTuple):
    """A fit without its padding, or several along a leading axis."""

    coef: np.ndarray  # (p,) or (k, p), as in scikit-learn
    intercept: np.ndarray
    steps: np.ndarray
    gap: np.ndarray
    status: np.ndarray


class Problem:
    """Padded data, with the `fit_intercept`, `tol` and `max_iter` of an estimator."""

    def __init__(
        self, estimator: Any, X: Any, y: np.ndarray, weights: np.ndarray, loss: str
    ) -> None:
        self._dtype, self._spare_row = X.dtype, int(np.argmax(weights))
        # On a CPU, small data gains nothing from float32 but a second program to compile.
        promoted = padding.is_small(X) and jax.default_backend() == "cpu"
        self._working = np.dtype(np.float64 if promoted else X.dtype)
        with self._precision():
            self._X = padding.padded_design(X, self._working, self._spare_row)
        self.weights, self.width = weights, self._X.shape[1]

        classes = (int(y.max()) + 1,) if loss == "multinomial" else ()
        targets = tuple(padding.padded_targets(X, count) for count in y.shape[1:])
        self._shape, self._padded = (
            (X.shape[1], *classes, *y.shape[1:]),
            (self.width, *classes, *targets),
        )
        self._y = padding.zero_padded(y, (self._X.shape[0], *targets), self._working)
        self._y[len(y) :] = self._y[self._spare_row]

        self._options: dict[str, Any] = {
            "loss": loss,
            "num_classes": classes[0] if classes else None,
        }
        self._options["fit_intercept"] = flag("fit_intercept", estimator.fit_intercept)
        # Always numbers, so that a user's limits compile nothing.
        default = _DEFAULT_TOL[self._working.itemsize]
        self._tols = [default if estimator.tol is None else number("tol", estimator.tol)]
        if estimator.tol is None and padding.is_small(X) and self._working == np.float64:
            self._tols.insert(0, _SHARP_TOL)
        steps = (
            DEFAULT_STEPS
            if estimator.max_iter is None
            else number("max_iter", estimator.max_iter, whole=True)
        )
        self._options["max_steps"] = min(steps, MAX_STEPS)

    def fit(self, penalty: Penalty, start: np.ndarray | None = None) -> Fitted:
        """A `start` of another shape, left by a fit to other data, is ignored."""
        usable = np.zeros(self._shape) if start is None or start.T.shape != self._shape else start.T
        init = padding.zero_padded(usable, self._padded, self._working)
        return self._solve(_fit, self.weights, penalty, init=init)

    def path(self, penalty: Penalty, alphas: np.ndarray, weights: np.ndarray) -> Fitted:
        return self._solve(_path, weights, penalty, alphas.astype(self._working))

    def refit(self, penalty: Penalty, alphas: np.ndarray, chosen: int) -> Fitted:
        """The fit to all rows at one of the alphas. It ends the path there, and so needs no other program."""
        fits = self.path(penalty, np.maximum(alphas, alphas[chosen]), self.weights)
        return Fitted(*(column[chosen].copy() for column in fits))._replace(steps=fits.steps.sum())

    def grid(self, count: Any, eps: Any, l1_ratio: float, positive: bool = False) -> np.ndarray:
        """From the least alpha at which an elastic net gives w = 0, down to `eps` of it."""
        count, eps = (
            number("alphas", count, positive=True, whole=True),
            number("eps", eps, positive=True, most=1),
        )
        if l1_ratio == 0:
            raise ValueError(
                "With l1_ratio=0 no alpha gives w = 0, so no grid can be made: give alphas as values"
            )
        top = float(self._call(_alpha_max, self.weights, L1(1.0, positive))) / l1_ratio
        if not np.isfinite(top):
            raise ValueError(
                f"No grid of alphas could be made: X or y is too large or too small for {self._working}"
            )
        return (
            np.geomspace(top, top * eps, count)
            if top > 0
            else np.full(count, np.finfo(float).resolution)
        )

    def _precision(self) -> Any:
        return jax.enable_x64(bool(self._working == np.float64))

    def _solve(self, *args: Any, **options: Any) -> Fitted:
        for tol in self._tols:
            fit = self._call(*args, tol=tol, **options)
            if not fit.status.any():
                break
        return self._unpadded(fit)

    def _call(self, function: Any, weights: np.ndarray, *args: Any, **options: Any) -> Any:
        shares = padding.zero_padded(weights / weights.max(), self._y.shape[:1], self._working)
        with self._precision():
            return jax.device_get(
                function(self._X, self._y, *args, sample_weight=shares, **self._options, **options)
            )

    def _unpadded(self, fit: Any) -> Fitted:
        if np.any(fit.status >= Status.NON_FINITE):
            raise ValueError(
                f"The fit failed with status {Status(int(fit.status.max())).name}: "
                f"X or y may be too large or too small for {self._working}. Rescale them."
            )
        kept = tuple(map(slice, self._shape))
        coef, intercept = fit.coef[..., *kept], fit.intercept[..., *kept[1:]]
        coef = coef.swapaxes(-1, -2) if len(kept) == 2 else coef
        coef, intercept = (np.array(part, self._dtype, order="C") for part in (coef, intercept))
        return Fitted(
            coef, intercept, np.array(fit.num_steps), np.array(fit.gap, float), np.array(fit.status)
        )


def warn_unless_converged(estimator: Any, statuses: Sequence[np.ndarray]) -> None:
    """Emits one warning for all the fits that a call of `fit` has made."""
    status = np.concatenate([np.ravel(one) for one in statuses])
    if status.any():
        share = f" in {np.count_nonzero(status)} of {status.size} fits" if status.size > 1 else ""
        advice = (
            "Raise max_iter, loosen tol, or strengthen the penalty."
            if np.any(status == Status.MAX_STEPS)
            else "Rounding allows no more progress: loosen tol, scale the features, or pass float64."
        )
        warn(
            f"{type(estimator).__name__} did not converge{share}. {advice}",
            EstimatorConvergenceWarning,
        )
