"""Regression at a strength that cross-validation chooses."""

import numbers
from typing import Any, Self

import numpy as np

from jaxgmm.estimators._arguments import elastic_net, folds, sample_weights, several
from jaxgmm.estimators._base import Regressor
from jaxgmm.estimators._problem import Problem, warn_unless_converged


class _CrossValidated(Regressor):
    eps: float
    alphas: Any
    cv: Any
    positive: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fits a path to each fold, then all rows at the best strength. `groups` goes to the splitter."""
        X, y = self._validated(X, y)
        weights, ratios = sample_weights(sample_weight, len(y)), self._ratios()
        splits = folds(self.cv, X, y, weights, groups, classifier=False)
        problem = Problem(self, X, y, weights, "squared")
        penalties = [elastic_net(1.0, ratio, self.positive) for ratio in ratios]
        grids = np.stack([self._grid(problem, ratio) for ratio in ratios])

        errors, statuses = np.empty((*grids.shape, len(splits))), []
        for row, (penalty, alphas) in enumerate(zip(penalties, grids, strict=True)):
            for column, (uses, test) in enumerate(splits):
                fits = problem.path(penalty, alphas, uses * weights)
                residuals = X[test] @ fits.coef.T + fits.intercept - y[test, None]
                errors[row, :, column] = np.average(residuals**2, axis=0, weights=weights[test])
                statuses.append(fits.status)

        best_ratio, best_alpha = divmod(int(np.argmin(errors.mean(axis=2))), grids.shape[1])
        fit = problem.refit(penalties[best_ratio], grids[best_ratio], best_alpha)
        self._keep(fit)
        self._keep_ratio(ratios[best_ratio])
        self.alpha_, self.mse_path_ = grids[best_ratio, best_alpha], np.squeeze(errors)
        self.alphas_ = (
            grids if len(ratios) > 1 and isinstance(self.alphas, numbers.Integral) else grids[0]
        )
        warn_unless_converged(self, [*statuses, fit.status])
        return self

    def _grid(self, problem: Problem, ratio: float) -> np.ndarray:
        if not isinstance(self.alphas, numbers.Integral):
            return -np.sort(-several("alphas", self.alphas))
        return problem.grid(self.alphas, self.eps, ratio, self.positive)

    def _ratios(self) -> np.ndarray:
        return np.ones(1)

    def _keep_ratio(self, ratio: float) -> None:
        pass


class ElasticNetCV(_CrossValidated):
    """`ElasticNet` with the `alpha` and `l1_ratio` that have the least mean squared error on held-out rows.

    The other arguments and attributes are those of `ElasticNet`, for one target.

    Args:
        l1_ratio: One value, or several to choose from.
        eps: The end of the grid, as a share of the least alpha that gives w = 0.
        alphas: The size of that grid, or the values to try.
        cv: A number of folds, 5 by default, a splitter, or a list of (train, test) indices.
        n_jobs: Has no effect; nor has `verbose`.

    Attributes:
        alpha_: The chosen strength.
        l1_ratio_: The chosen ratio.
        alphas_: The strengths, from the largest down; a row for each ratio if their grids differ.
        mse_path_: The held-out errors, ratios × alphas × folds, without the axes of length 1.
    """

    def __init__(
        self,
        *,
        l1_ratio: Any = 0.5,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        positive: bool = False,
        precompute: Any = "auto",
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.l1_ratio, self.eps, self.alphas, self.cv = l1_ratio, eps, alphas, cv
        self.fit_intercept, self.max_iter, self.tol, self.positive = (
            fit_intercept,
            max_iter,
            tol,
            positive,
        )
        self.precompute, self.copy_X, self.random_state, self.selection = (
            precompute,
            copy_X,
            random_state,
            selection,
        )
        self.verbose, self.n_jobs = verbose, n_jobs

    def _ratios(self) -> np.ndarray:
        return several("l1_ratio", self.l1_ratio, most=1)

    def _keep_ratio(self, ratio: float) -> None:
        self.l1_ratio_ = ratio


class LassoCV(_CrossValidated):
    """`Lasso` with the `alpha` that has the least held-out error. It is `ElasticNetCV` with `l1_ratio=1`."""

    def __init__(
        self,
        *,
        eps: float = 1e-3,
        alphas: Any = 100,
        cv: Any = None,
        fit_intercept: bool = True,
        max_iter: int | None = None,
        tol: float | None = None,
        positive: bool = False,
        precompute: Any = "auto",
        copy_X: bool = True,
        verbose: int = 0,
        n_jobs: int | None = None,
        random_state: Any = None,
        selection: str = "cyclic",
    ) -> None:
        self.eps, self.alphas, self.cv, self.verbose, self.n_jobs = eps, alphas, cv, verbose, n_jobs
        self.fit_intercept, self.max_iter, self.tol, self.positive = (
            fit_intercept,
            max_iter,
            tol,
            positive,
        )
        self.precompute, self.copy_X, self.random_state, self.selection = (
            precompute,
            copy_X,
            random_state,
            selection,
        )
