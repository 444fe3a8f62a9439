"""Default fits of real data in both precisions, against an independent lower bound."""

import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgmm
from bench.common import data, report
from bench.common.options import Options
from bench.common.reference import Regression

SETS = ("diabetes", "breast_cancer", "digits", "randhie", *data.FOLDER_SETS)
RATIOS = (1.0, 0.5, 0.1, 0.03, 0.01, 0.003, 0.001)
_STANDARDISED_RATIOS = (0.1, 0.01)
_REFERENCE_TOLERANCE = 1e-13


class Accuracy(NamedTuple):
    """Over the strengths. Errors are in units of F(0)."""

    converged: int
    error: float  # the largest
    understated: float  # the most by which a gap fell short of the error
    steps: int  # the most


def measure(problem: Regression, ratios: tuple[float, ...] = RATIOS) -> dict[str, Accuracy]:
    alphas = [ratio * problem.alpha_max() for ratio in ratios]
    null_value = problem.null_value()

    def fits(**options: Any) -> list[jaxgmm.linear.Fit]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
            return [
                jaxgmm.lasso(problem.X, problem.y, alpha, loss=problem.loss, **options)
                for alpha in alphas
            ]

    def each(formula: Any, found: list[jaxgmm.linear.Fit]) -> np.ndarray:
        pairs = zip(found, alphas, strict=True)
        return np.array([formula(fit.coef, fit.intercept, alpha) for fit, alpha in pairs])

    # The tight fits only suggest dual points. Were they poor, the errors would come out too large.
    tight = fits(tol=_REFERENCE_TOLERANCE)
    below = each(problem.l1_lower_bound, tight)
    above = each(problem.l1_value, tight)
    results = {}
    for name in ("float64", "float32"):
        with jax.enable_x64(name == "float64"):
            found = jax.device_get(fits())
        values = each(problem.l1_value, found)
        understated = values - above - [float(fit.gap) for fit in found]
        results[name] = Accuracy(
            converged=sum(int(fit.converged) for fit in found),
            error=(values - below).max() / null_value,
            understated=understated.max() / null_value,
            steps=max(int(fit.num_steps) for fit in found),
        )
    return results


def regression(name: str, folder: Path | None) -> Regression | None:
    """A data set with its natural loss."""
    if (loaded := data.load(name, folder)) is None:
        return None
    X, y = loaded
    loss = data.LOSSES.get(name, "squared")
    return Regression(X, data.one_hot(y) if loss == "multinomial" else y, loss)


def _problems(
    quick: bool, folder: Path | None
) -> Iterator[tuple[str, Regression, tuple[float, ...]]]:
    for name in SETS[:2] if quick else SETS:
        if (problem := regression(name, folder)) is None:
            continue
        yield name, problem, RATIOS
        if isinstance(problem.X, np.ndarray) and name in ("diabetes", *data.FOLDER_SETS):
            standardised = Regression(data.standardised(problem.X), problem.y)
            yield f"{name}, standardised", standardised, _STANDARDISED_RATIOS


def run(options: Options) -> None:
    rows = []
    for name, problem, ratios in _problems(options.quick, options.data):
        if not options.selects(name):
            continue
        for precision, result in measure(problem, ratios).items():
            converged = f"{result.converged} of {len(ratios)}"
            rows.append([name, problem.loss, precision, converged, *result[1:]])
            print(*rows[-1], flush=True)
    header = [
        "data",
        "loss",
        "precision",
        "converged",
        "largest error / F(0)",
        "error − gap",
        "most steps",
    ]
    report.save("accuracy", [report.table(header, rows)])
