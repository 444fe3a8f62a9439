"""What each cheaper problem is worth: the same fit, at default settings, with it switched off."""

from collections.abc import Callable
from typing import Any
from unittest import mock

import jax

import jaxgmm
from bench.common import report
from bench.common.options import Options
from bench.linear import batch_problems
from bench.linear import problems as lasso_problems
from jaxgmm._core import lanes as _lanes
from jaxgmm.linear._driver import plan


def _warm_seconds(call: Callable[[], Any]) -> float:
    jax.clear_caches()
    report.seconds(call)
    return report.best_seconds(call)


def run(options: Options) -> None:
    problems = dict(lasso_problems.dense(False, None))
    wide, tall, square = (
        problems[name] for name in ("AR(0.9), 1000 × 3000", "20,000 × 200", "digits, logistic")
    )
    tall_alphas = tall.alpha_max() * 0.01 ** jax.numpy.linspace(0, 1, 100)
    wide_alpha, square_alpha = 0.1 * wide.alpha_max(), 0.01 * square.alpha_max()
    patches = batch_problems.patches(1000 if options.quick else 4000)
    solve = patches.solver()
    trials: list[tuple[str, str, Callable[[], Any], Any]] = [
        (
            "Gram form",
            "a path on 20,000 × 200",
            lambda: jaxgmm.linear.path(tall.X, tall.y, jaxgmm.prox.L1(1.0), tall_alphas),
            plan.without("gram"),
        ),
        (
            "working sets",
            "AR(0.9) at 0.1",
            lambda: jaxgmm.lasso(wide.X, wide.y, wide_alpha),
            plan.without("working sets"),
        ),
        (
            "Newton finish",
            "digits, logistic, at 0.01",
            lambda: jaxgmm.lasso(square.X, square.y, square_alpha, loss="logistic"),
            plan.without("finish"),
        ),
        (
            "packed lanes",
            patches.name,
            lambda: solve(*patches.arrays, 1e-6),
            mock.patch.object(_lanes, "_pack_size", return_value=len(patches)),
        ),
    ]
    rows = []
    for name, problem, call, switched_off in trials:
        with_it = _warm_seconds(call)
        with switched_off:
            without = _warm_seconds(call)
        rows.append([name, problem, 1000 * with_it, 1000 * without, without / with_it])
    report.save(
        "fast_paths",
        [report.table(["fast path", "problem", "ms with", "ms without", "ratio"], rows)],
    )
