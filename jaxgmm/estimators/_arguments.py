"""Checking the parameters of an estimator, and the weights of a fit."""

import numbers
from typing import Any

import numpy as np
from sklearn.utils import check_array

from jaxgmm import prox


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


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def elastic_net(alpha: Any, l1_ratio: Any, positive: Any = False) -> prox.Penalty:
    alpha = number("alpha", alpha)
    l1_ratio = number("l1_ratio", l1_ratio, most=1)
    positive = flag("positive", positive)
    # L1 gets a faster plan on wide data.
    return prox.L1(alpha, positive) if l1_ratio == 1 else prox.ElasticNet(alpha, l1_ratio, positive)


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
