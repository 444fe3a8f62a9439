"""Cross-validating a small LASSO without compiling anything."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse

from jaxgmm._core.status import Status
from jaxgmm.estimators._arguments import Net, flag
from jaxgmm.estimators._fitter import Fitted, Fitter, most_steps, tolerances_to_try
from jaxgmm.estimators._uncompiled import homotopy
from jaxgmm.linear._cross_validate import Fold
from jaxgmm.prox import Penalty

# A kink reads all of X and factors the support. Within these limits the homotopy takes about as
# long as a solver that has been compiled already, and a small part of the time to compile one.
_MOST_RANK = 256
_MOST_ENTRIES = 2**20
# Below this, the squares that make up a duality gap may underflow.
_LEAST_OBJECTIVE = np.finfo(float).tiny / np.finfo(float).eps


def suits(X: Any, y: np.ndarray, net: Net) -> bool:
    """An unpenalised column would leave the homotopy without a duality gap."""
    n, p = X.shape
    is_small = min(n, p) <= _MOST_RANK and n * p <= _MOST_ENTRIES
    return is_small and y.ndim == 1 and net.l1_ratio == 1 and not net.spares


class SmallLasso:
    """Serves a search as a `Fitter` does, and hands it each path that it cannot settle."""

    def __init__(
        self, estimator: Any, X: Any, y: np.ndarray, weights: np.ndarray, net: Net
    ) -> None:
        self._fitter = functools.cache(lambda: Fitter(estimator, X, y, weights, "squared"))
        self._fit_intercept = flag("fit_intercept", estimator.fit_intercept)
        self._tol = tolerances_to_try(estimator.tol, np.float64, small=True)[-1]
        self._max_steps = most_steps(estimator.max_iter)
        self._result_dtype = X.dtype
        self._X = np.asarray(X.toarray() if scipy.sparse.issparse(X) else X, float)
        self._y = y
        self._weights = weights
        self._positive = net.positive
        # Dividing a column by its factor leaves a plain LASSO.
        self._units = 1.0 if net.factors is None else 1 / net.factors

    def cross_validate(
        self, penalty: Penalty, folds: Sequence[Fold], alphas: np.ndarray
    ) -> Iterator[tuple[Fitted, np.ndarray]]:
        for fold, strengths in zip(folds, alphas, strict=True):
            found = self._certified_path(fold, strengths)
            yield found or next(self._fitter().cross_validate(penalty, [fold], strengths[None]))

    def refit(
        self, penalty: Penalty, folds: Sequence[Fold], alphas: np.ndarray, chosen: int
    ) -> Fitted:
        all_rows = Fold(training=self._weights, held_out=self._weights)
        found = self._certified_path(all_rows, alphas[: chosen + 1])
        if found is None:
            return self._fitter().refit(penalty, folds[:1], alphas, chosen)
        path, _ = found
        return path.at(chosen)._replace(steps=path.steps.sum())

    @np.errstate(all="ignore")  # What goes wrong shows in the gap.
    def _certified_path(self, fold: Fold, alphas: np.ndarray) -> tuple[Fitted, np.ndarray] | None:
        """The fits and their held-out losses, or None unless all have converged to one answer."""
        rows, shares = _counted(fold.training)
        X, x_mean = self._centred(self._X, rows, shares)
        y, y_mean = self._centred(self._y, rows, shares)
        design = np.sqrt(shares)[:, None] * X[rows] * self._units
        target = np.sqrt(shares) * y[rows]
        null_value = target @ target / 2
        if target.any() and not _LEAST_OBJECTIVE < null_value < np.inf:
            return None

        coefs, kinks = homotopy.propose(design, target, alphas, self._positive)
        gaps, has_tie = homotopy.judge(design, target, alphas, self._positive, coefs)
        if not np.all(gaps <= self._tol * null_value) or kinks.max() > self._max_steps:
            return None
        # Of many minima the solver chooses, so that the route changes no held-out error.
        if has_tie.any():
            return None

        coefs *= self._units
        path = Fitted(
            coef=coefs.astype(self._result_dtype, copy=False),
            intercept=(y_mean - coefs @ x_mean).astype(self._result_dtype),
            steps=kinks,
            gap=gaps,
            residual=gaps / (null_value or 1),
            status=np.full(len(alphas), Status.CONVERGED, np.int32),
        )
        if not (np.isfinite(path.coef).all() and np.isfinite(path.intercept).all()):
            return None
        rows, shares = _counted(fold.held_out)
        errors = y[rows] - coefs @ X[rows].T
        return path, errors**2 @ shares / 2

    def _centred(
        self, values: np.ndarray, rows: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """All rows less the mean of some, and that mean. A constant column becomes exactly 0."""
        if not self._fit_intercept:
            return values, np.zeros(values.shape[1:])
        pivot = values[rows[shares.argmax()]]
        shifted = values - pivot
        rest = shares @ shifted[rows]
        return shifted - rest, pivot + rest


def _counted(weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The rows that have weight, and their shares of it."""
    rows = np.flatnonzero(weights)
    relative = weights[rows] / weights.max()
    return rows, relative / relative.sum()
