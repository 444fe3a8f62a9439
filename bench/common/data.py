"""Real data: what scikit-learn and statsmodels ship, and what an optional folder holds."""

from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse
from sklearn import datasets

FOLDER_SETS = ("leukemia", "colon", "gasoline", "prostate", "birthwt", "mushrooms", "we8there")
LOSSES = {
    "leukemia": "logistic",
    "colon": "logistic",
    "mushrooms": "logistic",
    "breast_cancer": "logistic",
    "digits": "multinomial",
    "randhie": "poisson",
}


def shipped(name: str) -> tuple[np.ndarray, np.ndarray]:
    """X and y of a set that comes with scikit-learn or statsmodels."""
    if name == "randhie":
        from statsmodels.datasets import randhie

        table = randhie.load()
        return np.array(table.exog, float), np.array(table.endog, float)
    X, y = getattr(datasets, f"load_{name}")(return_X_y=True)
    return X, y.astype(float)


def load(name: str, folder: Path | None) -> tuple[Any, np.ndarray] | None:
    """X and y, with two classes coded 0 and 1. None if the set needs a folder that lacks it."""
    if name not in FOLDER_SETS:
        return shipped(name)
    if folder is None or not (folder / f"{name}.npz").exists():
        return None
    parts = np.load(folder / f"{name}.npz")
    y = parts["y"].astype(float)
    if LOSSES.get(name) == "logistic":
        y = (y == y.max()).astype(float)
    if "X" in parts:
        return parts["X"], y
    compressed = (parts["data"], parts["indices"], parts["indptr"])
    return scipy.sparse.csr_array(compressed, tuple(parts["shape"])), y


def standardised(X: np.ndarray) -> np.ndarray:
    deviations = X.std(axis=0)
    return (X - X.mean(axis=0)) / np.where(deviations > 0, deviations, 1)


def one_hot(labels: np.ndarray) -> np.ndarray:
    return np.eye(int(labels.max()) + 1)[labels.astype(int)]
