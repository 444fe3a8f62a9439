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


class Accuracy(NamedTuple):
    """Over the strengths. Errors are in units of F(0)."""

    converged: int
    error: float  # the largest
    understated: float  # the most by which a gap fell short of the error
    steps: int  # the most


def measure(problem: Regression, ratios: tuple[float, ...] = RATIOS) -> dict[str, Accuracy]:
    alphas, depth = [ratio * problem.alpha_max() for ratio in ratios], problem.null_value()

    def fits(**options: Any) -> list[jaxgmm.linear.Fit]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
            return [
                jaxgmm.lasso(problem.X, problem.y, alpha, loss=problem.loss, **options)
                for alpha in alphas
            ]

    # The tight fits only suggest dual points. Were they poor, the errors would come out too large.
    tight = list(zip(fits(tol=1e-13), alphas, strict=True))
    below = np.array(
        [problem.l1_lower_bound(fit.coef, fit.intercept, alpha) for fit, alpha in tight]
    )
    above = np.array([problem.l1_value(fit.coef, fit.intercept, alpha) for fit, alpha in tight])
    results = {}
    for name in ("float64", "float32"):
        with jax.enable_x64(name == "float64"):
            found = jax.device_get(fits())
        values = np.array(
            [problem.l1_value(f.coef, f.intercept, a) for f, a in zip(found, alphas, strict=True)]
        )
        understated = values - above - [float(fit.gap) for fit in found]
        converged, steps = (
            sum(int(fit.converged) for fit in found),
            max(int(fit.num_steps) for fit in found),
        )
        results[name] = Accuracy(
            converged, (values - below).max() / depth, understated.max() / depth, steps
        )
    return results


def regression(name: str, folder: Path | None) -> Regression | None:
    """A data set with its natural loss."""
    if (loaded := data.load(name, folder)) is None:
        return None
    (X, y), loss = loaded, data.LOSSES.get(name, "squared")
    return Regression(
        X, np.eye(int(y.max()) + 1)[y.astype(int)] if loss == "multinomial" else y, loss
    )


def _problems(
    quick: bool, folder: Path | None
) -> Iterator[tuple[str, Regression, tuple[float, ...]]]:
    for name in SETS[:2] if quick else SETS:
        if (problem := regression(name, folder)) is None:
            continue
        yield name, problem, RATIOS
        if isinstance(problem.X, np.ndarray) and name in ("diabetes", *data.FOLDER_SETS):
            yield (
                f"{name}, standardised",
                Regression(data.standardised(problem.X), problem.y),
                (0.1, 0.01),
            )


def run(options: Options) -> None:
    rows = []
    for name, problem, ratios in _problems(options.quick, options.data):
        for precision, result in measure(problem, ratios).items():
            rows.append(
                [name, problem.loss, precision, f"{result.converged} of {len(ratios)}", *result[1:]]
            )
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
