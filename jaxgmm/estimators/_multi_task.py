"""Regression of several targets that use the same features."""

import dataclasses
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import numpy as np

from jaxgmm.estimators._arguments import Net
from jaxgmm.estimators._base import NetModel, Regressor
from jaxgmm.estimators._regression import OneProblem
from jaxgmm.estimators._regression_cv import CrossValidated
from jaxgmm.prox import Penalty


class _MultiTask(Regressor):
    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.multi_output = True
        tags.target_tags.single_output = False
        return tags

    def _validated(self, X: Any, y: Any, **checks: Any) -> tuple[Any, np.ndarray]:
        X, y = super()._validated(X, y, **checks)
        if y.ndim != 2:
            namesake = type(self).__name__.removeprefix("MultiTask")
            raise ValueError(
                f"y must have a column for each task. For mono-task outputs, use {namesake}"
            )
        return X, y


@dataclasses.dataclass(repr=False, eq=False)
class MultiTaskElasticNet(_MultiTask, OneProblem, NetModel):
    """Minimises ‖Y − XWᵀ − b‖²/(2n) + α·Σ_j (l1_ratio·‖W[:, j]‖₂ + (1 − l1_ratio)·‖W[:, j]‖²/2).

    So all targets use the same features. The arguments are those of `ElasticNet`. `coef_` has
    shape (k, p), and `n_iter_` and `dual_gap_` are scalars.
    """

    alpha: float = 1.0
    _: KW_ONLY
    l1_ratio: float = 0.5
    fit_intercept: bool = True
    max_iter: int | None = None
    tol: float | None = None
    warm_start: bool = False
    copy_X: bool = True
    random_state: Any = None
    selection: str = "cyclic"
    penalty_factor: Any = None

    def _penalty(self, p: int, padded: int) -> Penalty:
        return self._net(self.l1_ratio).by_rows(self.alpha, padded)


@dataclasses.dataclass(repr=False, eq=False)
class MultiTaskLasso(MultiTaskElasticNet):
    """Minimises ‖Y − XWᵀ − b‖²/(2n) + α·Σ_j ‖W[:, j]‖₂: `MultiTaskElasticNet` with `l1_ratio=1`."""

    l1_ratio: ClassVar[float] = 1.0  # type: ignore[misc]


@dataclasses.dataclass(repr=False, eq=False)
class MultiTaskLassoCV(_MultiTask, CrossValidated):
    """`MultiTaskLasso` with the `alpha` of least held-out error, averaged over the targets.

    The arguments and attributes are those of `LassoCV`, but `coef_` has shape (k, p).
    """

    _: KW_ONLY
    eps: float = 0.001
    alphas: Any = 100
    cv: Any = None
    fit_intercept: bool = True
    max_iter: int | None = None
    tol: float | None = None
    copy_X: bool = True
    verbose: int = 0
    n_jobs: int | None = None
    random_state: Any = None
    selection: str = "cyclic"
    penalty_factor: Any = None

    def _nets(self) -> list[Net]:
        return [self._net(1.0)]

    def _penalty(self, net: Net, width: int) -> Penalty:
        return net.by_rows(1.0, width)
