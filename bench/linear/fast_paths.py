"""What each fast path is worth: the same fit, at default settings, with that one switched off."""

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.sharding import PartitionSpec

import jaxgmm
from bench.common import report
from bench.common.fresh import in_new_process
from bench.common.options import Options
from bench.common.reference import Regression
from bench.linear import batch_problems, problems, scaling
from jaxgmm._jax import platform

_ALL_CORES = "a device for each core"
_SPREAD_LANES = 10_000


class _Trial(NamedTuple):
    fast_path: str
    problem: str
    call: Callable[[], Any]
    switched_off: AbstractContextManager[Any]


def _trials(quick: bool) -> Iterator[_Trial]:
    dense = dict(problems.dense(quick=False, folder=None))
    tall = dense["20,000 × 200"]
    alphas = tall.alpha_max() * np.geomspace(1, 0.01, 100)
    yield _Trial(
        fast_path="Gram form",
        problem="a path on 20,000 × 200",
        call=lambda: jaxgmm.linear.path(tall.X, tall.y, jaxgmm.prox.L1(1.0), alphas),
        switched_off=platform.without("Gram form"),
    )

    wide = dense["AR(0.9), 1000 × 3000"]
    labels = wide.y > 0
    wide_alpha = 0.1 * Regression(wide.X, labels.astype(float), "logistic").alpha_max()
    yield _Trial(
        fast_path="working sets",
        problem="AR(0.9), logistic, at 0.1",
        call=lambda: jaxgmm.lasso(wide.X, labels, wide_alpha, loss="logistic"),
        switched_off=platform.without("working sets"),
    )

    wide_alphas = wide.alpha_max() * np.geomspace(1, 0.01, 100)
    yield _Trial(
        fast_path="active set",
        problem="a path on AR(0.9)",
        call=lambda: jaxgmm.linear.path(wide.X, wide.y, jaxgmm.prox.L1(1.0), wide_alphas),
        switched_off=platform.without("proposal"),
    )

    X, y, sparse_alpha = scaling.sparse_problem(100_000)
    yield _Trial(
        fast_path="a sparse working set",
        problem=f"{X.nnz:,} entries, at 0.1",
        call=lambda: jaxgmm.lasso(X, y, 5 * sparse_alpha),
        switched_off=platform.without("working sets"),
    )

    digits = dense["digits, logistic"]
    digits_alpha = 0.01 * digits.alpha_max()
    yield _Trial(
        fast_path="Newton finish",
        problem="digits, logistic, at 0.01",
        call=lambda: jaxgmm.lasso(digits.X, digits.y, digits_alpha, loss="logistic"),
        switched_off=platform.without("Newton finish"),
    )

    digits_alphas = digits.alpha_max() * np.geomspace(1, 0.01, 100)
    yield _Trial(
        fast_path="continuation",
        problem="a path on digits, logistic",
        call=lambda: jaxgmm.linear.path(
            digits.X, digits.y, jaxgmm.prox.L1(1.0), digits_alphas, loss="logistic"
        ),
        switched_off=platform.without("continuation"),
    )

    patches = batch_problems.patches(1000 if quick else 4000)
    solve = patches.solver()
    for fast_path, switched_off in [
        ("proposers of a batch", platform.without("proposal")),
        ("native kernel", platform.without("native kernel")),
    ]:
        yield _Trial(
            fast_path=fast_path,
            problem=patches.name,
            call=lambda: solve(*patches.arrays, 1e-6),
            switched_off=switched_off,
        )


def seconds_on_cores(cores: int) -> float:
    """The manual's recipe for a batch on several cores. It needs a new process."""
    jax.config.update("jax_num_cpu_devices", cores)
    patches = batch_problems.patches(_SPREAD_LANES // cores * cores)

    def code(targets: Any) -> Any:
        return patches.solver()(patches.X, targets, None, 1e-6)

    by_lane = PartitionSpec("cores")
    with jax.set_mesh(jax.make_mesh((cores,), ("cores",), devices=jax.devices("cpu"))):
        solve = jax.jit(jax.shard_map(code, in_specs=by_lane, out_specs=by_lane))
        return _warm_seconds(lambda: solve(jax.device_put(patches.y, by_lane)))


def _warm_seconds(call: Callable[[], Any]) -> float:
    jax.clear_caches()  # A program compiled before a patch would be found again.
    report.seconds(call)
    return report.best_seconds(call)


def run(options: Options) -> None:
    rows = []
    for trial in _trials(options.quick):
        if not options.selects(trial.fast_path):
            continue
        with_it = _warm_seconds(trial.call)
        with trial.switched_off:
            without = _warm_seconds(trial.call)
        milliseconds = (1000 * with_it, 1000 * without)
        rows.append([trial.fast_path, trial.problem, *milliseconds, without / with_it])
    if options.selects(_ALL_CORES):
        cores = os.cpu_count() or 1
        on_all, on_one = (in_new_process(options, seconds_on_cores, count) for count in (cores, 1))
        problem = f"{_SPREAD_LANES:,} patches on {cores} cores"
        rows.append([_ALL_CORES, problem, 1000 * on_all, 1000 * on_one, on_one / on_all])
    header = ["fast path", "problem", "ms with", "ms without", "ratio"]
    report.save("fast_paths", [report.table(header, rows)])
