"""What a swept problem is, whichever kind it is of."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

ALLOWED = {"float32": 1e-5, "float64": 1e-8}  # of F(0)
CLASSES = 3


class Family(NamedTuple):
    """What fixes the compiled program. All else varies within it."""

    loss: str
    penalty: str
    rows: int
    columns: int
    dtype: str = "float64"
    intercept: bool = True
    weighted: bool = False
    sparse: bool = False
    lanes: int = 1

    @property
    def name(self) -> str:
        return " ".join(map(str, self[:5]))


class Case(NamedTuple):
    """A problem, and what is known of it without jaxgmm."""

    problem: Any  # a `Regression`, or a `Model` of one of the further losses
    penalty: Any  # for jaxgmm
    cost: Callable[[np.ndarray], float]  # Ψ
    least: float  # F at the reference's solution, so never below the minimum; inf without one
    gap: float | None = None  # of that solution, if the reference has one
    given_as: str | None = None  # the dtype of the data, if it is not that of the fit
    options: dict[str, Any] | None = None  # further arguments of the fit


def in_both_precisions(families: list[Family]) -> list[Family]:
    return [family._replace(dtype=dtype) for family in families for dtype in ALLOWED]


def labels(loss: str, z: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Drawn for the logits z. The first rows hold one sample of each class."""
    if loss == "logistic":
        y = (z + rng.logistic(size=len(z)) > rng.uniform(-1, 1)).astype(float)
        y[:2] = 0, 1
        return y
    classes = (z + rng.gumbel(size=z.shape)).argmax(axis=1)
    classes[:CLASSES] = range(CLASSES)
    return np.eye(CLASSES)[classes]
