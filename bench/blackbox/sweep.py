"""`minimize` on seeded random problems with known optima: is `converged` ever wrong?"""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxgmm
from bench.blackbox import planted
from bench.common import report
from bench.common.options import Options
from jaxgmm import Status

# An answer is wrong if F(x) − F* is above this share of F(0) − F*.
ALLOWED = {"float32": 1e-5, "float64": 1e-8}


class Outcome(NamedTuple):
    seed: int
    status: Status
    error: float
    finite: bool
    grads: int


def solve(
    penalty: str, dtype: str, seeds: Iterable[int], conditioning: Any = None, **options: Any
) -> list[Outcome]:
    outcomes = []
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
        for seed in seeds:
            case = planted.case(penalty, dtype, seed, conditioning)
            solution = jaxgmm.minimize(
                planted.fun, case.x0, case.planted.penalty, args=(case.data,), **options
            )
            finite_value = solution.value is None or np.isfinite(solution.value)
            outcome = Outcome(
                seed=seed,
                status=Status(int(solution.status)),
                error=case.error(solution.x),
                finite=bool(np.isfinite(solution.x).all() and finite_value),
                grads=int(solution.num_grads),
            )
            outcomes.append(outcome)
    return outcomes


def wrong(outcomes: list[Outcome], dtype: str) -> list[Outcome]:
    """Those that converged to a wrong answer, or that hold a NaN and do not say so."""

    def is_wrong(outcome: Outcome) -> bool:
        if outcome.status == Status.CONVERGED and not abs(outcome.error) <= ALLOWED[dtype]:
            return True
        return not outcome.finite and outcome.status != Status.NON_FINITE

    return list(filter(is_wrong, outcomes))


def run(options: Options) -> None:
    penalties = list(filter(options.selects, planted.PENALTIES))[: 1 if options.quick else None]
    if not penalties:
        raise SystemExit(f"--only matches none of these: {', '.join(planted.PENALTIES)}")
    seeds = range(50 if options.quick else 125)
    rows = []
    faults = []
    for dtype in ALLOWED:
        outcomes = []
        for penalty in penalties:
            found = solve(penalty, dtype, seeds)
            faults += [f"{penalty}, {dtype}, seed {fault.seed}" for fault in wrong(found, dtype)]
            outcomes += found
        counts = [sum(outcome.status == status for outcome in outcomes) for status in Status]
        errors = [outcome.error for outcome in outcomes if outcome.status == Status.CONVERGED]
        worst = max(errors, default=None)
        median = int(np.median([outcome.grads for outcome in outcomes]))
        rows.append([dtype, len(outcomes), *counts, len(wrong(outcomes, dtype)), worst, median])
    header = [
        "dtype",
        "problems",
        *Status.__members__,
        "wrong",
        "worst converged error",
        "median gradients",
    ]
    report.save("sweep_minimize", [report.table(header, rows)])
    if faults:
        raise SystemExit(f"These solves were wrong and did not say so: {'; '.join(faults)}")
