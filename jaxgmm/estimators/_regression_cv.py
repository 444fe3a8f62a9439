"""Regression at a strength that cross-validation chooses."""

import numbers
from typing import Any, Self

import numpy as np

from jaxgmm.estimators._arguments import elastic_net, sample_weights, several
from jaxgmm.estimators._base import Regressor
from jaxgmm.estimators._fitter import Fitter
from jaxgmm.estimators._search import search, splits


class _CrossValidated(Regressor):
    eps: float
    alphas: Any
    cv: Any
    positive: bool

    def fit(self, X: Any, y: Any, sample_weight: Any = None, *, groups: Any = None) -> Self:
        """Fits each fold's path, then all rows at the best strength. `groups` goes to `cv`."""
        X, y = self._validated(X, y)
        weights = sample_weights(sample_weight, len(y))
        ratios = self._ratios()
        folds = [
            split.fold(weights, weights)
            for split in splits(self.cv, X, y, weights, groups, classifier=False)
        ]
        fitter = Fitter(self, X, y, weights, "squared")
        penalties = [elastic_net(1.0, ratio, self.positive) for ratio in ratios]
        grids = np.stack([self._grid(fitter, ratio) for ratio in ratios])
        found = search(self, fitter, folds, penalties, grids)

        self._keep(found.fit)
        self._keep_ratio(ratios[found.penalty_index])
        self.alpha_ = grids[found.penalty_index, found.alpha_index]
        grids_differ = len(ratios) > 1 and isinstance(self.alphas, numbers.Integral)
        self.alphas_ = grids if grids_differ else grids[0]
        # The squared loss is half the squared error.
        self.mse_path_ = np.squeeze(2 * found.losses.swapaxes(1, 2))
        return self

    def _grid(self, fitter: Fitter, ratio: float) -> np.ndarray:
        if isinstance(self.alphas, numbers.Integral):
            return fitter.grid(self.alphas, self.eps, ratio, self.positive)
        return -np.sort(-several("alphas", self.alphas))

    def _ratios(self) -> np.ndarray:
        return np.ones(1)

    def _keep_ratio(self, ratio: float) -> None:
        """`LassoCV` has no `l1_ratio_`."""


class ElasticNetCV(_CrossValidated):
    """`ElasticNet` with the `alpha` and `l1_ratio` that have the least held-out squared error.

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
        self.l1_ratio = l1_ratio
        self.eps = eps
        self.alphas = alphas
        self.cv = cv
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection
        self.verbose = verbose
        self.n_jobs = n_jobs

    def _ratios(self) -> np.ndarray:
        return several("l1_ratio", self.l1_ratio, most=1)

    def _keep_ratio(self, ratio: float) -> None:
        self.l1_ratio_ = ratio


class LassoCV(_CrossValidated):
    """`Lasso` with the `alpha` of least held-out error. It is `ElasticNetCV` with `l1_ratio=1`."""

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
        self.eps = eps
        self.alphas = alphas
        self.cv = cv
        self.verbose = verbose
        self.n_jobs = n_jobs
        self.fit_intercept = fit_intercept
        self.max_iter = max_iter
        self.tol = tol
        self.positive = positive
        self.precompute = precompute
        self.copy_X = copy_X
        self.random_state = random_state
        self.selection = selection
