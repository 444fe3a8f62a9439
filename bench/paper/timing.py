"""What memory adds to the time of a step, on a dense 2000 × 2000 LASSO."""

import functools

import jax
import numpy as np
from jax import Array

from bench.common import report
from bench.common.options import Options
from bench.paper import synthetic
from jaxgmm import Solution, minimize, prox
from jaxgmm.methods import AGMM, Method

_SIZE = 2000
_METHODS = {
    "AGMM(1)": AGMM(1),
    "AGMM(16)": AGMM(16),
    "AGMM(16, inner='fgm')": AGMM(16, inner="fgm"),
}


@jax.jit
def _solve(method: Method, A: Array, b: Array, x0: Array, steps: int) -> Solution:
    return minimize(
        synthetic.least_squares,
        x0,
        prox.L1(4.0),
        args=(A, b),
        method=method,
        tol=0,
        max_steps=steps,
    )


def run(options: Options) -> None:
    rng = np.random.default_rng(0)
    arrays = (
        rng.standard_normal((_SIZE, _SIZE)),
        3 * rng.standard_normal(_SIZE),
        rng.standard_normal(_SIZE),
    )
    arrays = jax.device_put(arrays)
    short, long = 20, 120
    calls = {
        (label, steps): functools.partial(_solve, method, *arrays, steps)
        for label, method in _METHODS.items()
        for steps in (short, long)
    }
    solutions = {key: jax.device_get(call()) for key, call in calls.items()}
    assert all(solution.num_steps == steps for (_, steps), solution in solutions.items())

    # The rounds interleave the methods, so that a change in the machine's speed meets them all.
    rounds = [
        {key: report.seconds(call) for key, call in calls.items()}
        for _ in range(3 if options.quick else 12)
    ]
    best = {key: min(times[key] for times in rounds) for key in calls}
    step = {label: (best[label, long] - best[label, short]) / (long - short) for label in _METHODS}
    grads = {
        label: solutions[label, long].num_grads - solutions[label, short].num_grads
        for label in _METHODS
    }
    rows = [
        [label, 1e3 * step[label], step[label] / step["AGMM(1)"], grads[label] / (long - short)]
        for label in step
    ]
    caption = f"Steps {short + 1} to {long} of `minimize` on a dense {_SIZE} × {_SIZE} LASSO, best of {len(rounds)}."
    table = report.table(["method", "ms per step", "over AGMM(1)", "gradients per step"], rows)
    report.save("paper_timing", [caption, table])
