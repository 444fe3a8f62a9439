"""Checking the parameters of an estimator, and the weights of a fit."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils import check_array

from jaxgmm import prox
from jaxgmm._core.checks import as_flag, real_array, require
from jaxgmm._core.labels import by_label, is_labelled


def number(
    name: str, value: Any, *, most: float = np.inf, positive: bool = False, whole: bool = False
) -> Any:
    """A Python number from 0 to `most`, so that its type never causes a compilation."""
    kind = numbers.Integral if whole else numbers.Real
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(f"{name} must be {'an integer' if whole else 'a number'}, got {value!r}")
    size = float(value)
    if not 0 <= size <= most or (positive and size == 0):
        limit = f" and at most {most:g}" if most < np.inf else ""
        raise ValueError(
            f"{name} must be {'positive' if positive else 'non-negative'}{limit}, got {value!r}"
        )
    return int(size) if whole else size


def several(name: str, values: Any, **limits: Any) -> np.ndarray:
    """One number or a sequence of them, as a vector."""
    if np.ndim(values) > 1 or np.size(values) == 0:
        raise ValueError(
            f"{name} must be a number or a non-empty sequence of numbers, got {values!r}"
        )
    return np.array([number(name, value, **limits) for value in np.ravel(values).tolist()])


class Net(NamedTuple):
    """An elastic net, but for its strength. `width` counts the columns of X after padding."""

    l1_ratio: float
    positive: bool
    factors: np.ndarray | None  # on the strength, for each feature

    @property
    def spares(self) -> bool:
        """Whether some feature is not penalised."""
        return self.factors is not None and not self.factors.all()

    def at(self, alpha: Any, width: int) -> prox.Penalty:
        strengths = self._strengths(number("alpha", alpha), width)
        if self.l1_ratio == 1:
            return prox.L1(strengths, self.positive)  # which gets a faster plan on wide data
        return prox.ElasticNet(strengths, self.l1_ratio, self.positive)

    def by_rows(self, alpha: Any, width: int) -> prox.Penalty:
        """For several tasks: the norm of a feature's coefficients takes the place of |w|."""
        alpha = number("alpha", alpha)
        weights = None if self.factors is None else self._strengths(1.0, width)
        norms = prox.GroupLasso(alpha * self.l1_ratio, axis=-1, weights=weights)
        if self.l1_ratio == 1:
            return norms
        squares = self._strengths(alpha * (1 - self.l1_ratio), width)
        ridge = prox.Ridge(squares if self.factors is None else squares[:, None])
        return ridge if self.l1_ratio == 0 else norms + ridge

    def _strengths(self, alpha: float, width: int) -> Any:
        if self.factors is None:
            return alpha
        factors = np.append(self.factors, np.ones(width - len(self.factors)))
        # As along a path, 0 times inf is 0.
        counts = (factors > 0) & (alpha > 0)
        return np.multiply(alpha, factors, out=np.zeros(width), where=counts)


def checked_net(l1_ratio: Any, positive: Any, penalty_factor: Any, features: list[Any]) -> Net:
    return Net(
        l1_ratio=number("l1_ratio", l1_ratio, most=1),
        positive=as_flag("positive", positive),
        factors=None if penalty_factor is None else _factors(penalty_factor, features),
    )


def _factors(given: Any, features: list[Any]) -> np.ndarray:
    if is_indexed_by(given, features):
        given = by_label("penalty_factor", given, features)
    factors = real_array("penalty_factor", given)
    if factors.shape != (len(features),):
        raise ValueError(
            f"penalty_factor must have an entry for each of the {len(features)} features, "
            f"got shape {factors.shape}"
        )
    require("penalty_factor", factors, lambda factor: factor >= 0, "non-negative")
    return factors


def is_indexed_by(values: Any, names: list[Any]) -> bool:
    """Whether its labels are meant for these. A pipeline may have dropped the names of features."""
    if isinstance(values, Mapping):
        return True
    return is_labelled(values) and not set(names).isdisjoint(values.keys())


def sample_weights(sample_weight: Any, n: int) -> np.ndarray:
    if sample_weight is None or isinstance(sample_weight, numbers.Real):
        sample_weight = np.full(n, 1.0 if sample_weight is None else sample_weight)
    weights = check_array(
        sample_weight, ensure_2d=False, dtype=np.float64, input_name="sample_weight"
    )
    if weights.shape != (n,):
        raise ValueError(
            f"sample_weight must have one entry for each of the {n} rows of X, "
            f"got shape {weights.shape}"
        )
    if np.any(weights < 0):
        raise ValueError(f"sample_weight must be non-negative, got {weights.min()}")
    if not weights.any():
        raise ValueError(
            "sample_weight is zero for every sample; it needs at least one non-zero weight"
        )
    return weights
