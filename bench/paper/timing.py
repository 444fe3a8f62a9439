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
# The difference between solves of these many steps leaves out the start and the end.
_SHORT = 20
_LONG = 120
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
    calls = {
        (label, steps): functools.partial(_solve, method, *arrays, steps)
        for label, method in _METHODS.items()
        for steps in (_SHORT, _LONG)
    }
    solutions = {key: jax.device_get(call()) for key, call in calls.items()}
    assert all(solution.num_steps == steps for (_, steps), solution in solutions.items())

    # The rounds interleave the methods, so that a change in the machine's speed meets them all.
    rounds = [
        {key: report.seconds(call) for key, call in calls.items()}
        for _ in range(3 if options.quick else 12)
    ]
    best = {key: min(times[key] for times in rounds) for key in calls}
    steps = _LONG - _SHORT
    seconds = {label: (best[label, _LONG] - best[label, _SHORT]) / steps for label in _METHODS}
    rows = []
    for label, step in seconds.items():
        grads = solutions[label, _LONG].num_grads - solutions[label, _SHORT].num_grads
        rows.append([label, 1e3 * step, step / seconds["AGMM(1)"], grads / steps])
    caption = (
        f"Steps {_SHORT + 1} to {_LONG} of `minimize` on a dense {_SIZE} × {_SIZE} LASSO, "
        f"best of {len(rounds)}."
    )
    table = report.table(["method", "ms per step", "over AGMM(1)", "gradients per step"], rows)
    report.save("paper_timing", [caption, table])
