"""The dense problems on which single fits and paths are timed. None has an intercept."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np

from bench.common import data
from bench.common.reference import Regression
from bench.paper import synthetic


def planted(
    X: np.ndarray, support: int, rng: np.random.Generator, targets: tuple[int, ...] = ()
) -> np.ndarray:
    """Targets from sparse coefficients, with noise of a third of the signal."""
    shape = (X.shape[1], *targets)
    w = rng.standard_normal(shape) * (rng.random(shape).argsort(axis=0) < support)
    signal = X @ w
    return signal + signal.std() / 3 * rng.standard_normal(signal.shape)


def dense(quick: bool, folder: Path | None) -> Iterator[tuple[str, Regression]]:
    paper = synthetic.instance("LASSO", 0)
    yield "the paper's, 500 × 500", Regression(paper.A, paper.b, intercept=False)
    for name in ("diabetes",) if folder is None else ("leukemia", "colon", "gasoline"):
        if (loaded := data.load(name, folder)) is not None:
            yield name, _centred(*loaded)
    if quick:
        return
    rng = np.random.default_rng(0)
    X = rng.standard_normal((1000, 3000))
    for column in range(1, X.shape[1]):
        X[:, column] = 0.9 * X[:, column - 1] + 0.19**0.5 * X[:, column]  # of unit variance
    yield "AR(0.9), 1000 × 3000", _centred(X, planted(X, 50, rng))
    X = rng.standard_normal((20_000, 200))
    yield "20,000 × 200", _centred(X, planted(X, 40, rng))
    for name in ("leukemia", "digits"):
        if (loaded := data.load(name, folder)) is not None:
            X, y = loaded
            labels = (y > y.max() / 2).astype(float)
            problem = Regression(data.standardised(X), labels, "logistic", intercept=False)
            yield f"{name}, logistic", problem


def _centred(X: np.ndarray, y: np.ndarray) -> Regression:
    return Regression(np.ascontiguousarray(data.standardised(X)), y - y.mean(), intercept=False)
