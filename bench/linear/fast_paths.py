"""What each fast path is worth: the same fit, at default settings, with that one switched off."""

import functools
import os
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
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
    fast_path: platform.FastPath
    problem: str
    call: Callable[[], Any]
    is_first_call: bool = False  # it saves compile time


def _trials(quick: bool) -> Iterator[_Trial]:
    dense = dict(problems.dense(quick=False, folder=None))
    tall = dense["20,000 × 200"]
    wide = dense["AR(0.9), 1000 × 3000"]
    wide_labels = Regression(wide.X, (wide.y > 0).astype(float), "logistic")
    few_rows = Regression(wide.X[:40].copy(), wide_labels.y[:40], "logistic")
    few_columns = Regression(wide.X[:, :300].copy(), wide_labels.y, "logistic")
    digits = dense["digits, logistic"]
    groups = jaxgmm.prox.GroupLasso(1.0, np.arange(digits.X.shape[1]) // 4)

    yield _Trial("Gram form", "a path on 20,000 × 200", _path(tall))
    yield _Trial("column sums", "20,000 × 200, at 0.1", _fit(tall, 0.1))
    yield _Trial("working sets", "AR(0.9), logistic, at 0.1", _fit(wide_labels, 0.1))
    X, y, alpha = scaling.sparse_problem(100_000)
    sparse_fit = functools.partial(jaxgmm.lasso, X, y, 5 * alpha)
    yield _Trial("working sets", f"{X.nnz:,} sparse entries, at 0.1", sparse_fit)
    yield _Trial("Newton finish", "digits, logistic, at 0.01", _fit(digits, 0.01))
    yield _Trial("downdates", "40 rows of AR(0.9), logistic, at 0.01", _fit(few_rows, 0.01))
    yield _Trial("continuation", "a path on digits, logistic", _path(digits))
    yield _Trial("blocks of slots", "a logistic path on 1,000 × 300", _path(few_columns))
    yield _Trial("extrapolation", "a path of groups on digits, logistic", _path(digits, groups))
    yield _Trial("proposal", "a path on AR(0.9)", _path(wide))

    patches = batch_problems.patches(1000 if quick else 4000)
    solve = functools.partial(patches.solver(), *patches.arrays, 1e-6)
    yield _Trial("proposal", patches.name, solve)
    yield _Trial("native kernel", patches.name, solve)
    atoms = jaxgmm.prox.GroupLasso(patches.alpha, np.arange(patches.X.shape[1]) // 4)
    code = jax.jit(jax.vmap(lambda y: jaxgmm.linear.fit(patches.X, y, atoms, fit_intercept=False)))
    yield _Trial("splitting", "1,000 patches under groups", lambda: code(patches.y[:1000]))
    strengths = digits.alpha_max() * np.geomspace(1, 0.003, 256)
    classify = functools.partial(jaxgmm.lasso, digits.X[:400], digits.y[:400], loss="logistic")
    batch = functools.partial(jax.jit(jax.vmap(classify)), strengths)
    yield _Trial("packed lanes", "256 strengths on 400 digits, logistic", batch)

    def misfit(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.mean((X @ w - y) ** 2) / 2

    def minimize(*args: jax.Array) -> Any:
        return jaxgmm.minimize(misfit, np.zeros(200), jaxgmm.prox.L1(0.1), args=args)

    black_box = functools.partial(jax.jit(minimize), tall.X[:500], tall.y[:500])
    first_call = "the first call of minimize, under jit"
    yield _Trial("merged reductions", first_call, black_box, is_first_call=True)
    yield _Trial("packed scalars", first_call, black_box, is_first_call=True)


def _fit(problem: Regression, share: float) -> Callable[[], Any]:
    alpha = share * problem.alpha_max()
    return lambda: jaxgmm.lasso(problem.X, problem.y, alpha, loss=problem.loss)


def _path(problem: Regression, penalty: Any = None) -> Callable[[], Any]:
    alphas = problem.alpha_max() * np.geomspace(1, 0.01, 100)
    penalty = penalty or jaxgmm.prox.L1(1.0)
    return lambda: jaxgmm.linear.path(problem.X, problem.y, penalty, alphas, loss=problem.loss)


def seconds_on_cores(cores: int) -> float:
    """The manual's recipe for a batch on several cores. It needs a new process."""
    jax.config.update("jax_num_cpu_devices", cores)
    patches = batch_problems.patches(_SPREAD_LANES // cores * cores)

    def code(targets: Any) -> Any:
        return patches.solver()(patches.X, targets, None, 1e-6)

    by_lane = PartitionSpec("cores")
    with jax.set_mesh(jax.make_mesh((cores,), ("cores",), devices=jax.devices("cpu"))):
        solve = jax.jit(jax.shard_map(code, in_specs=by_lane, out_specs=by_lane))
        return _seconds(lambda: solve(jax.device_put(patches.y, by_lane)))


def _seconds(call: Callable[[], Any], is_first_call: bool = False) -> float:
    jax.clear_caches()
    first = report.seconds(call)
    return first if is_first_call else report.best_seconds(call)


def run(options: Options) -> None:
    rows = []
    for trial in _trials(options.quick):
        if not options.selects(trial.fast_path):
            continue
        with_it = _seconds(trial.call, trial.is_first_call)
        with platform.without(trial.fast_path):
            without = _seconds(trial.call, trial.is_first_call)
        milliseconds = (1000 * with_it, 1000 * without)
        rows.append([trial.fast_path, trial.problem, *milliseconds, without / with_it])
    if options.selects(_ALL_CORES):
        cores = os.cpu_count() or 1
        on_all, on_one = (in_new_process(options, seconds_on_cores, count) for count in (cores, 1))
        problem = f"{_SPREAD_LANES:,} patches on {cores} cores"
        rows.append([_ALL_CORES, problem, 1000 * on_all, 1000 * on_one, on_one / on_all])
    header = ["fast path", "problem", "ms with", "ms without", "ratio"]
    report.save("fast_paths", [report.table(header, rows)])
