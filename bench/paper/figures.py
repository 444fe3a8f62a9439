"""The paper's convergence figures."""

import numpy as np
from matplotlib.figure import Figure

from bench.common import report
from bench.paper import runner, synthetic


def _curves(name: str) -> dict[str, tuple[str, int]]:
    """The methods that the paper plots for a problem."""
    replace = "C" if name in ("RR", "EN") else "M"
    return {
        "FISTA": ("FISTA", 1),
        "AMGS": ("AMGS", 1),
        "ACGM": ("AGMM-C", 1),
        "R-ACGM": ("ASRC", 1),
        "GMM-C": ("GMM-C", 16),
        "AGMM-M (RR, EN: AGMM-C)": (f"AGMM-{replace}", 16),
        "ASRM (RR, EN: ASRC)": (f"ASR{replace}", 16),
    }


def draw(in_time: bool) -> str:
    """Saves the figure and returns its Markdown. Time is spread evenly over a run's iterations."""
    figure = Figure(figsize=(10, 5.6), layout="constrained")
    *panels, spare = figure.subplots(2, 3, sharey=True).flat
    for axes, name in zip(panels, synthetic.NAMES, strict=True):
        ends = []
        for label, (method, memory) in _curves(name).items():
            done, seconds = runner.timed(method, memory, name)
            errors = np.append(1, done.errors[: done.steps])
            ends.append(1e3 * seconds if in_time else done.steps)
            style = "--" if memory == 1 else "-"
            axes.semilogy(
                np.linspace(0, ends[-1], errors.size), errors, style, label=label, linewidth=1.2
            )
        axes.set(
            title=name,
            xlabel="milliseconds" if in_time else "iterations",
            ylim=(runner.ACCURACY, 1),
        )
        axes.set_xlim(0, 1.1 * sorted(ends)[-3])
        axes.set_ylabel("relative error" if axes.get_subplotspec().is_first_col() else "")
    spare.legend(
        *panels[0].get_legend_handles_labels(),
        loc="center",
        frameon=False,
        title="solid: memory 16",
    )
    spare.axis("off")
    file = f"paper_{'time' if in_time else 'iterations'}.png"
    figure.savefig(report.path(file), dpi=80)
    return f"![Convergence on the paper's five problems]({file})"
