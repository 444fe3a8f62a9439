"""Gradients, function values and time to equal accuracy, for solvers that see only f and a prox."""

import functools
from collections.abc import Callable

import numpy as np
from threadpoolctl import threadpool_limits

from bench.blackbox import solvers
from bench.blackbox.problems import Task, tasks
from bench.blackbox.solvers import Cost
from bench.common import report
from bench.common.options import Options
from jaxgmm.methods import AGMM, Restarted

ACCURACY = 1e-9  # F − F*, as a share of its value at the start
SOLVERS: dict[str, Callable[[Task, float], Cost | None]] = {
    "jaxgmm": functools.partial(solvers.by_jaxgmm, None),
    "restarted ACGM": functools.partial(solvers.by_jaxgmm, Restarted(AGMM(1), rule="gradient")),
    "jaxopt": functools.partial(solvers.by_jaxopt, False),
    "jaxopt, told L": functools.partial(solvers.by_jaxopt, True),
    "copt": solvers.by_copt,
    "Anderson": solvers.by_anderson,
    "L-BFGS-B": solvers.by_lbfgsb,
}
_QUICK = ("LASSO", "breast_cancer, standardised", "breast_cancer, unscaled")

Results = list[tuple[Task, dict[str, Cost | None]]]


def measure(task: Task) -> dict[str, Cost | None]:
    def goal(best: float) -> float:
        return best + ACCURACY * (task.objective(task.x0) - best)

    if task.convex:
        rival = solvers.by_lbfgsb(task, -np.inf)
        best = min(solvers.lowest_by_jaxgmm(task), np.inf if rival is None else rival.lowest)
        return {name: solve(task, goal(best)) for name, solve in SOLVERS.items()}
    # Solvers may end in different local minima, so each is held to its own, if it has settled there in time.
    costs = {}
    for name, solve in SOLVERS.items():
        whole = solve(task, -np.inf)
        part = whole and solve(task, goal(whole.lowest))
        costs[name] = (
            whole
            and part
            and part._replace(reached=part.reached and part.grads < 0.95 * whole.grads)
        )
    return costs


def _table(results: Results, figure: Callable[[Cost], float | None]) -> str:
    def cell(cost: Cost | None) -> str:
        if cost is None or (number := figure(cost)) is None:
            return ""
        return ("" if cost.reached else "> ") + (
            f"{number:,.0f}" if number >= 100 else f"{number:.3g}"
        )

    return report.table(
        ["problem", *SOLVERS], ([task.name, *map(cell, costs.values())] for task, costs in results)
    )


def _summary(results: Results) -> str:
    def row(label: str, rival: str, field: str, chosen: Callable[[Task], bool]) -> list[object]:
        ratios = [
            getattr(c[rival], field) / getattr(c["jaxgmm"], field)
            for task, c in results
            if chosen(task)
        ]
        return [label, len(ratios), report.geometric_mean(ratios), min(ratios, default=np.nan)]

    grads = functools.partial(row, rival="restarted ACGM", field="grads")
    rows = [
        grads(
            "ACGM's gradients: paper and standardised",
            chosen=lambda t: t.family in ("paper", "standardised"),
        ),
        grads("ACGM's gradients: unscaled", chosen=lambda t: t.family == "unscaled"),
        grads("ACGM's gradients: all convex", chosen=lambda t: t.convex),
        row("jaxopt's time: all", "jaxopt", "seconds", lambda t: True),
        row("jaxopt's time when told L: all", "jaxopt, told L", "seconds", lambda t: True),
    ]
    return report.table(["as a multiple of jaxgmm's", "problems", "geometric mean", "least"], rows)


def _draw_profile(results: Results) -> None:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axis = figure.subplots()
    grads = np.array(
        [[c.grads if c and c.reached else np.inf for c in costs.values()] for _, costs in results]
    )
    ratios, factors = grads / grads.min(axis=1, keepdims=True), np.geomspace(1, 32, 400)
    for name, own in zip(SOLVERS, ratios.T, strict=True):
        axis.plot(
            factors, np.mean(own[:, None] <= factors, axis=0), label=name, drawstyle="steps-post"
        )
    axis.set_xscale("log", base=2)
    axis.xaxis.set_major_formatter("{x:g}")
    axis.set(
        xlabel="gradients, as a multiple of the best solver's",
        ylabel="share of problems solved",
        xlim=(1, 32),
    )
    figure.legend(loc="outside right upper", frameon=False)
    figure.savefig(report.path("blackbox-profile.png"), dpi=100)


def publish(results: Results) -> None:
    sections = [
        f"To F − F* ≤ {ACCURACY:g} of its value at the start. After `>`, a solver stopped short of that.",
        _summary(results),
        "## Gradients",
        _table(results, lambda cost: cost.grads),
        "## Values of f, with a gradient or without",
        _table(results, lambda cost: cost.values),
        "## Milliseconds, warm",
        _table(results, lambda cost: 1e3 * cost.seconds),
    ]
    report.save("blackbox", sections, ("jaxopt", "copt", "pyproximal", "scipy"))
    _draw_profile(results)


def run(options: Options) -> None:
    # At these sizes BLAS threads only slow the peers down.
    with threadpool_limits(1):
        publish(
            [
                (task, measure(task))
                for task in tasks(options.data)
                if not options.quick or task.name in _QUICK
            ]
        )
