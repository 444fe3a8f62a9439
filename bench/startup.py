"""The first call in a new process, compilation included and imports left out.

The yardstick is jitted `jaxopt.ProximalGradient` on the same data, with its line search and its
default of at most 500 steps. Its answer is less accurate, so this compares the waits alone.

`LassoCV` races scikit-learn's, both at their defaults of 100 strengths and 5 folds.
"""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from sklearn import linear_model
from sklearn.exceptions import ConvergenceWarning

import jaxgmm
from bench.common import data, reference, report
from bench.common.fresh import in_new_process
from bench.common.options import Options
from bench.linear import batch_problems, peers, problems
from jaxgmm import estimators

_MINIMIZE = "minimize, 500 × 500"
_SHAPES = {
    _MINIMIZE: (500, 500),
    "lasso, 442 × 10": (442, 10),
    "lasso, 500 × 500": (500, 500),
    "lasso, 40 × 3000": (40, 3000),
    "lasso, 1000 × 3000": (1000, 3000),
}
_BATCH = "lasso, 256 targets under vmap"
_WITH_SKGLM = "lasso, 500 × 500"
_ALPHA = 0.1
_SUPPORT = 5
_CV_SETS = ("diabetes", "digits", "leukemia", "colon", "gasoline")
_CV_DRAWN = "Gaussian"
_CV_DRAWN_SHAPE = (300, 2000)
_WARM_PATIENCE = 0.05
_COMPILE_EVENT = "/jax/core/compile/backend_compile_duration"


class _Calls(NamedTuple):
    """Their seconds."""

    first: float
    warm: float


class _FirstFit(NamedTuple):
    seconds: float
    programs: int
    gap: float  # of the final fit, over F(0)


def _misfit(w: Array, X: Array, y: Array) -> Array:
    return jnp.mean((X @ w - y) ** 2) / 2


def _jaxopt_lasso() -> Callable[..., Array]:
    import jaxopt

    def solve(X: Array, y: Array, alpha: Array) -> Array:
        solver = jaxopt.ProximalGradient(_misfit, jaxopt.prox.prox_lasso)
        return solver.run(jnp.zeros(X.shape[1], X.dtype), alpha, X, y).params

    return solve


def _batch_call(solver: str) -> Callable[[], Any]:
    """In float32."""
    batch = batch_problems.targets()
    if solver == "jaxopt":
        solve = jax.jit(jax.vmap(_jaxopt_lasso(), (None, 0, None)))
        return lambda: solve(batch.X, batch.y, batch.alpha)
    solve = batch.solver()
    return lambda: solve(*batch.arrays, 1e-6)


def _single_call(row: str, solver: str) -> Callable[[], Any]:
    """In float64."""
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    X = rng.standard_normal(_SHAPES[row])
    y = problems.planted(X, _SUPPORT, rng)
    if solver == "jaxopt":
        solve = jax.jit(_jaxopt_lasso())
        return lambda: solve(X, y, _ALPHA)
    if solver == "skglm":
        skglm = peers.installed("skglm")
        return lambda: skglm.Lasso(_ALPHA).fit(X, y).coef_
    if row == _MINIMIZE:
        x0 = np.zeros(X.shape[1])
        return lambda: jaxgmm.minimize(_misfit, x0, jaxgmm.prox.L1(_ALPHA), args=(X, y))
    return lambda: jaxgmm.lasso(X, y, _ALPHA)


def first_call(row: str, solver: str) -> _Calls:
    jax.config.update("jax_enable_compilation_cache", False)
    call = _batch_call(solver) if row == _BATCH else _single_call(row, solver)
    return _Calls(first=report.seconds(call), warm=report.best_seconds(call, _WARM_PATIENCE))


def first_lasso_cv(X: np.ndarray, y: np.ndarray, solver: str) -> _FirstFit:
    jax.config.update("jax_enable_compilation_cache", False)
    events = []

    def note(event: str, duration_secs: float, **details: str | int) -> None:
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    model = estimators.LassoCV() if solver == "jaxgmm" else linear_model.LassoCV()
    if solver != "jaxgmm":
        warnings.simplefilter("ignore", ConvergenceWarning)
    seconds = report.seconds(lambda: model.fit(X, y))

    problem = reference.Regression(X, y)
    answer = model.coef_, model.intercept_, model.alpha_
    gap = problem.l1_value(*answer) - problem.l1_lower_bound(*answer)
    return _FirstFit(seconds, events.count(_COMPILE_EVENT), gap / problem.null_value())


def _cv_data(name: str, options: Options) -> tuple[Any, np.ndarray] | None:
    if name != _CV_DRAWN:
        return data.load(name, options.data)
    rng = np.random.default_rng(0)
    X = rng.standard_normal(_CV_DRAWN_SHAPE)
    return X, problems.planted(X, _SUPPORT, rng)


def _cross_validations(options: Options, processes: int) -> str:
    def best(X: np.ndarray, y: np.ndarray, solver: str) -> _FirstFit:
        return min(in_new_process(options, first_lasso_cv, X, y, solver) for _ in range(processes))

    rows = []
    for name in (*_CV_SETS, _CV_DRAWN):
        loaded = _cv_data(name, options) if options.selects(f"LassoCV, {name}") else None
        if loaded is None:
            continue
        X, y = loaded
        ours = best(X, y, "jaxgmm")
        row = [f"LassoCV, {name}, {X.shape[0]} × {X.shape[1]}", *ours]
        if options.ours:
            row += [None, None]
        else:
            theirs = best(X, y, "scikit-learn")
            row += [theirs.seconds, theirs.gap]
        rows.append(row)
        print(*row, flush=True)
    header = ["first fit", "jaxgmm, seconds", "programs", "gap / F(0)"]
    return report.table([*header, "scikit-learn, seconds", "gap / F(0)"], rows)


def run(options: Options) -> None:
    processes = 1 if options.quick else 3

    def calls(row: str, solver: str) -> _Calls:
        return min(in_new_process(options, first_call, row, solver) for _ in range(processes))

    def of_peer(row: str, solver: str) -> float | None:
        return None if options.ours or not peers.installed(solver) else calls(row, solver).first

    rows = []
    for row in filter(options.selects, [*_SHAPES, _BATCH]):
        ours, warm = calls(row, "jaxgmm")
        jaxopt = of_peer(row, "jaxopt")
        skglm = of_peer(row, "skglm") if row == _WITH_SKGLM else None
        rows.append([row, ours, jaxopt, jaxopt and ours / jaxopt, skglm, 1000 * warm])
        print(*rows[-1], flush=True)
    header = ["first call, seconds", "jaxgmm", "jaxopt", "jaxgmm / jaxopt", "skglm", "our warm ms"]
    tables = [report.table(header, rows), _cross_validations(options, processes)]
    report.save("startup", tables, ["jaxopt", "skglm", "scikit-learn"])
