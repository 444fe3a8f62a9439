"""Gradients, function values and time to equal accuracy, for solvers that see only f and a prox."""

import functools
from collections.abc import Callable, Mapping

import jax
import numpy as np
from threadpoolctl import threadpool_limits

from bench.blackbox import python_solvers, solvers
from bench.blackbox.problems import Task, tasks
from bench.blackbox.solvers import Cost
from bench.common import report
from bench.common.options import PLANS, Options
from bench.common.race import OURS, OWN_METHODS
from jaxgmm._jax.lanes import passes_per_test
from jaxgmm.methods import AGMM, Restarted

Solver = Callable[[Task, float], Cost | None]
Results = list[tuple[Task, dict[str, Cost | None]]]

ACCURACY = 1e-9  # F − F*, as a share of its value at the start
_ACGM = "restarted ACGM"
_METHODS = {**OWN_METHODS, _ACGM: Restarted(AGMM(1), rule="gradient")}
_PEERS: dict[str, Solver] = {
    "jaxopt": functools.partial(solvers.by_jaxopt, False),
    "jaxopt, told L": functools.partial(solvers.by_jaxopt, True),
    "copt": python_solvers.by_copt,
    "Anderson": python_solvers.by_anderson,
    "L-BFGS-B": python_solvers.by_lbfgsb,
}
_QUICK = ("LASSO", "breast_cancer, standardised", "breast_cancer, unscaled")
_SETTLED = 0.95  # the share of its gradients within which a solver must be at its local minimum
_PROFILE_RANGE = (1, 32)


def _columns(options: Options) -> dict[str, Solver]:
    plan = options.plan or ("cpu" if jax.devices()[0].platform == "cpu" else "accelerator")
    masked_passes = passes_per_test(PLANS[plan]) - 1
    ours: dict[str, Solver] = {
        name: functools.partial(solvers.by_jaxgmm, method, masked_passes=masked_passes)
        for name, method in _METHODS.items()
    }
    return ours if options.ours else ours | _PEERS


def _goal(task: Task, best: float) -> float:
    return best + ACCURACY * (task.objective(task.x0) - best)


def _to_own_minimum(task: Task, solve: Solver) -> Cost | None:
    """Solvers may end in different local minima, so each is held to its own."""
    whole = solve(task, -np.inf)
    part = whole and solve(task, _goal(task, whole.lowest))
    if whole is None or part is None:
        return None
    return part._replace(reached=part.reached and part.grads < _SETTLED * whole.grads)


def measure(task: Task, columns: Mapping[str, Solver]) -> dict[str, Cost | None]:
    print(task.name, flush=True)
    if not task.convex:
        return {name: _to_own_minimum(task, solve) for name, solve in columns.items()}
    best = solvers.lowest_by_jaxgmm(task)
    if (rival := python_solvers.by_lbfgsb(task, -np.inf)) is not None:
        best = min(best, rival.lowest)
    return {name: solve(task, _goal(task, best)) for name, solve in columns.items()}


def _names(results: Results) -> list[str]:
    return list(results[0][1])


def _table(results: Results, figure: Callable[[Cost], float | None]) -> str:
    """With a geometric mean under each column that has a figure for every problem."""

    def cell(cost: Cost | None) -> str:
        if cost is None or (number := figure(cost)) is None:
            return ""
        text = f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
        return text if cost.reached else f"> {text}"

    def mean(name: str) -> float | None:
        column = [costs[name] for _, costs in results]
        figures = [number for cost in column if cost and (number := figure(cost))]
        return report.geometric_mean(figures) if len(figures) == len(column) else None

    rows = [[task.name, *map(cell, costs.values())] for task, costs in results]
    means = ["geometric mean", *map(mean, _names(results))]
    return report.table(["problem", *_names(results)], [*rows, means])


def _summary(results: Results) -> str:
    rows = []

    def add(label: str, rival: str, field: str, chosen: Callable[[Task], bool]) -> None:
        ratios = [
            getattr(costs[rival], field) / getattr(costs[OURS], field)
            for task, costs in results
            if rival in costs and chosen(task)
        ]
        if ratios:
            rows.append([label, len(ratios), report.geometric_mean(ratios), min(ratios)])

    def is_scaled(task: Task) -> bool:
        return task.family in ("paper", "standardised")

    add("ACGM's gradients: paper and standardised", _ACGM, "grads", is_scaled)
    add("ACGM's gradients: unscaled", _ACGM, "grads", lambda task: task.family == "unscaled")
    add("ACGM's gradients: all convex", _ACGM, "grads", lambda task: task.convex)
    add("AGMM's gradients: all convex", "Restarted(AGMM())", "grads", lambda task: task.convex)
    add("jaxopt's time: all", "jaxopt", "seconds", lambda task: True)
    add("jaxopt's time when told L: all", "jaxopt, told L", "seconds", lambda task: True)
    return report.table(["as a multiple of jaxgmm's", "problems", "geometric mean", "least"], rows)


def _draw_profile(results: Results) -> None:
    """The performance profile of Dolan and Moré (2002)."""
    from matplotlib.figure import Figure

    def needed(cost: Cost | None) -> float:
        return cost.grads if cost and cost.reached else np.inf

    grads = np.array([list(map(needed, costs.values())) for _, costs in results])
    ratios = grads / grads.min(axis=1, keepdims=True)
    factors = np.geomspace(*_PROFILE_RANGE, 400)

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axis = figure.subplots()
    for name, own in zip(_names(results), ratios.T, strict=True):
        solved = np.mean(own[:, None] <= factors, axis=0)
        axis.plot(factors, solved, label=name, drawstyle="steps-post")
    axis.set_xscale("log", base=2)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.set(
        xlabel="gradients, as a multiple of the best solver's",
        ylabel="share of problems solved",
        xlim=_PROFILE_RANGE,
    )
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(report.path("blackbox-profile.png"), dpi=100)


def run(options: Options) -> None:
    chosen = [
        task
        for task in tasks(options.data)
        if options.selects(task.name) and (task.name in _QUICK or not options.quick)
    ]
    if not chosen:
        raise SystemExit("--only matches no problem of the black-box benchmark")
    # At these sizes BLAS threads only slow the peers down.
    with threadpool_limits(1):
        results = [(task, measure(task, _columns(options))) for task in chosen]
    sections = [
        f"To F − F* ≤ {ACCURACY:g} of its value at the start. "
        "After `>`, a solver stopped short of that.",
        _summary(results),
        "## Gradients",
        _table(results, lambda cost: cost.grads),
        "## Values of f, with a gradient or without",
        _table(results, lambda cost: cost.values),
        "## Milliseconds, warm",
        _table(results, lambda cost: 1e3 * cost.seconds),
    ]
    if options.ours:
        report.save("blackbox_ours", sections)
    else:
        report.save("blackbox", sections, ("jaxopt", "copt", "pyproximal", "scipy"))
        _draw_profile(results)
