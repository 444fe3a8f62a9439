"""What it costs to confirm a stop: the black-box problems at default settings, with and without."""

from unittest import mock

import jax

import jaxgmm
from bench.blackbox.problems import Task, tasks
from bench.common import report
from bench.common.options import Options
from jaxgmm._certify.stationarity import Stationarity


def _solves(chosen: list[Task]) -> list[jaxgmm.Solution]:
    jax.clear_caches()  # A program compiled before a patch would be found again.
    return [jaxgmm.minimize(task.fun, task.x0, task.penalty, args=task.args) for task in chosen]


def run(options: Options) -> None:
    chosen = [task for task in tasks(options.data) if options.selects(task.name)]
    if not chosen:
        raise SystemExit("--only matches no problem of the black-box benchmark")
    chosen = chosen[: 1 if options.quick else None]
    confirmed = _solves(chosen)
    with mock.patch.object(Stationarity, "needs_search", return_value=False):
        unconfirmed = _solves(chosen)

    rows = []
    ratios = []
    for task, with_it, without in zip(chosen, confirmed, unconfirmed, strict=True):
        counts = int(with_it.num_grads), int(without.num_grads)
        ratios.append(counts[0] / counts[1])
        rows.append([task.name, jaxgmm.Status(int(with_it.status)).name, *counts, ratios[-1]])
    rows.append(["geometric mean", None, None, None, report.geometric_mean(ratios)])
    header = ["problem", "status", "gradients", "without confirmation", "ratio"]
    report.save("confirmation", [report.table(header, rows)])
