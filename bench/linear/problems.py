"""The dense problems on which single fits and paths are timed. All are centred, and have no intercept."""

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
    paper, rng = synthetic.instance("LASSO", 0), np.random.default_rng(0)
    yield "the paper's, 500 × 500", Regression(paper.A, paper.b, intercept=False)
    for name in ("leukemia", "colon", "gasoline", *(["diabetes"] if folder is None else [])):
        if (loaded := data.load(name, folder)) is not None:
            yield name, _centred(*loaded)
    if quick:
        return
    X = rng.standard_normal((1000, 3000))
    for column in range(1, 3000):
        X[:, column] = 0.9 * X[:, column - 1] + 0.19**0.5 * X[:, column]
    yield "AR(0.9), 1000 × 3000", _centred(X, planted(X, 50, rng))
    X = rng.standard_normal((20_000, 200))
    yield "20,000 × 200", _centred(X, planted(X, 40, rng))
    for name in ("leukemia", "digits"):
        if (loaded := data.load(name, folder)) is not None:
            X, y = loaded
            yield (
                f"{name}, logistic",
                Regression(data.standardised(X), 1.0 * (y > y.max() / 2), "logistic", False),
            )


def _centred(X: np.ndarray, y: np.ndarray) -> Regression:
    return Regression(np.ascontiguousarray(data.standardised(X)), y - y.mean(), intercept=False)
