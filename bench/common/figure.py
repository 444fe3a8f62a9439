"""Draws the latest results of the races."""

import json

from matplotlib.figure import Figure

from bench.common import report
from bench.common.options import Options

_TITLES = {
    "batches": "Batches on a shared design",
    "separate": "Bootstrap weights and separate designs",
    "singles": "Single dense fits",
    "paths": "Paths",
    "family_paths": "Poisson, Gamma and Cox paths",
    "sparse": "Sparse fits",
}


def run(options: Options) -> None:
    files = {title: report.path(f"{suite}.json") for suite, title in _TITLES.items()}
    races = {title: json.loads(file.read_text()) for title, file in files.items() if file.exists()}
    if not races:
        raise SystemExit("Run one of batches, singles, paths, family_paths and sparse first.")
    heights = [len(ratios) + 1 for ratios in races.values()]
    figure = Figure(figsize=(7, 0.8 + 0.24 * sum(heights)), layout="constrained")
    axes = figure.subplots(len(races), sharex=True, height_ratios=heights, squeeze=False)[:, 0]
    for axis, (title, ratios) in zip(axes, races.items(), strict=True):
        colours = ["tab:blue" if ratio >= 1 else "tab:orange" for ratio in ratios.values()]
        bars = axis.barh(
            list(ratios), [ratio - 1 for ratio in ratios.values()], left=1, color=colours
        )
        axis.bar_label(bars, [f"{ratio:.2f}" for ratio in ratios.values()], padding=3, fontsize=8)
        axis.axvline(1, color="black", linewidth=0.8)
        axis.set_title(title, loc="left", fontsize=10)
        axis.tick_params(labelsize=8)
        axis.invert_yaxis()
    axes[-1].set(xscale="log", xlim=(0.03, 15), xlabel="time of the fastest peer / time of jaxgmm")
    figure.savefig(report.path("ratios.png"), dpi=100)
