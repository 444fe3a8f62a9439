"""`minimize` at default settings on seeded random problems with known optima: is `converged` ever wrong?"""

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
            sol = jaxgmm.minimize(
                planted.fun, case.x0, case.planted.penalty, args=(case.data,), **options
            )
            finite = bool(
                np.isfinite(sol.x).all() and (sol.value is None or np.isfinite(sol.value))
            )
            outcomes.append(
                Outcome(
                    seed, Status(int(sol.status)), case.error(sol.x), finite, int(sol.num_grads)
                )
            )
    return outcomes


def wrong(outcomes: list[Outcome], dtype: str) -> list[Outcome]:
    """Those that converged to a wrong answer, or that hold a NaN and do not say so."""
    lied = [
        o for o in outcomes if o.status == Status.CONVERGED and not abs(o.error) <= ALLOWED[dtype]
    ]
    return lied + [o for o in outcomes if not o.finite and o.status != Status.NON_FINITE]


def run(options: Options) -> None:
    penalties = list(planted.PENALTIES)[: 1 if options.quick else None]
    rows, faults = [], 0
    for dtype in ALLOWED:
        outcomes = [
            o
            for penalty in penalties
            for o in solve(penalty, dtype, range(50 if options.quick else 125))
        ]
        counts = [sum(o.status == status for o in outcomes) for status in Status]
        worst = max(o.error for o in outcomes if o.status == Status.CONVERGED)
        bad = len(wrong(outcomes, dtype))
        faults += bad
        rows.append(
            [dtype, len(outcomes), *counts, bad, worst, int(np.median([o.grads for o in outcomes]))]
        )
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
        raise SystemExit(f"{faults} solves were wrong and did not say so")
