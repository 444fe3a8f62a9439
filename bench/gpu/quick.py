"""`python -m bench gpu --quick`: what can be shown of the accelerator's path without a card."""

import traceback
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn.preprocessing import PolynomialFeatures

import jaxgmm
from bench.common import data, report
from bench.common.options import Options
from bench.gpu import contest, h100, rows, schedule
from bench.gpu.problems.l1 import L1Instance
from jaxgmm._jax import platform

_PATCHES = 500
_STRENGTH = 0.02  # of alpha_max
_REFERENCE_PATIENCE = 120.0  # seconds


def _lasso(X: Array, y: Array, alpha: Array) -> tuple[Array, Array]:
    fit = jaxgmm.lasso(X, y, alpha, fit_intercept=False)
    return fit.coef, fit.converged


def _logistic_by_minimize(X: Array, y: Array, alpha: Array) -> tuple[Array, Array]:
    def loss(w: Array) -> Array:
        return jnp.mean(jnp.logaddexp(0, (1 - 2 * y) * (X @ w)))

    solution = jaxgmm.minimize(loss, jnp.zeros(X.shape[1]), jaxgmm.prox.L1(alpha))
    return solution.x, solution.converged


def _real_problems() -> Iterator[tuple[str, Callable[..., Any], L1Instance]]:
    yield (
        f"{_PATCHES} patches of a photograph, as one batch",
        jax.vmap(_lasso, (None, 0, None)),
        rows.patches(_PATCHES),
    )

    X, y = data.shipped("diabetes")
    X = data.standardised(PolynomialFeatures(include_bias=False).fit_transform(X))
    y = y - y.mean()
    alpha = _STRENGTH * np.abs(y @ X).max() / len(y)
    yield "lasso, diabetes with interactions", _lasso, L1Instance(X, y, alpha)

    X, y = data.shipped("breast_cancer")
    X = data.standardised(X)
    alpha = _STRENGTH * np.abs((y - 0.5) @ X).max() / len(y)
    instance = L1Instance(X, y, alpha, "logistic")
    yield "minimize, a logistic f with L1, breast cancer", _logistic_by_minimize, instance


def _solve_all(options: Options, faults: list[str]) -> str:
    table = []
    for name, program, instance in _real_problems():
        if not options.selects(name):
            continue
        with platform.forced(platform.ACCELERATOR):
            answer, converged = jax.jit(program)(*instance.arguments)
        error = instance.judge(answer, _REFERENCE_PATIENCE).error(answer, 1)
        table.append([name, f"{int(converged.sum())} of {converged.size}", error])
        print(*table[-1], flush=True)
        if not (converged.all() and error <= instance.target):
            faults.append(f"{name}: {table[-1][1]} converged, with an error of {error:.2g}.")
    caption = (
        "In float32 at the default `tol`, on the CPU under the accelerator's plan. "
        f"Every lane must converge, and be within {L1Instance.target:g}·F(0) of a dual bound."
    )
    return f"{caption}\n\n{report.table(['problem', 'converged', 'error / F(0)'], table)}"


def _compile_all(options: Options, faults: list[str]) -> str:
    if not h100.has_plugin():
        return f"NOTHING WAS COMPILED FOR AN H100: no CUDA plugin. {h100.HOW_TO_INSTALL}"
    table = []
    for row in rows.rows(tiny=False):
        if not options.selects(row.name):
            continue
        try:
            counts = schedule.whole_program(h100.compile_schedule(row.program, *row.specs))
        except Exception as failure:  # The other rows may still compile.
            traceback.print_exc()
            faults.append(f"{row.name} did not compile for an H100: {contest.describe(failure)}")
            continue
        table.append([row.name, *counts])
        print(*table[-1], flush=True)
    header = ["compiled, not run", "launches in its text", "loops that wait", "longest static loop"]
    return f"At full size, for an H100.\n\n{report.table(header, table)}"


def run(options: Options) -> None:
    h100.prepare()
    faults: list[str] = []
    sections = [_solve_all(options, faults), _compile_all(options, faults)]
    report.save("gpu_quick", [*sections, *faults])
    if faults:
        raise SystemExit("\n".join(faults))
