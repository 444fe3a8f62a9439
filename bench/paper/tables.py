"""The paper's tables and figures, regenerated and set beside its printed values."""

import math
import statistics
from collections.abc import Sequence

import scipy.optimize

from bench.common import report
from bench.common.options import Options
from bench.paper import defaults, figures, printed, runner, synthetic

_COLUMNS = (*printed.COLUMNS, "AHRC", "AHRM")
_HEADLINE = {
    "GM": ("GMM-C", 1),
    "GMM-C, 16": ("GMM-C", 16),
    "ACGM": ("AGMM-C", 1),
    "AGMM-C, 16": ("AGMM-C", 16),
    "R-ACGM": ("ASRM", 1),
    "ASRM, 16": ("ASRM", 16),
}


def run(options: Options) -> None:
    memories = (1, 16) if options.quick else printed.MEMORIES
    sections = [
        _medians(),
        *(_by_memory(name, memories) for name in synthetic.NAMES),
        _efficiencies(),
    ]
    drawn = [figures.draw(in_time) for in_time in (False, True)]
    report.save("paper", [*sections, defaults.section(options.quick), *drawn])


def _count(steps: float) -> str:
    return f"{steps:.0f}" if math.isfinite(steps) else f"over {runner.MAX_STEPS}"


def _medians() -> str:
    def cell(name: str, method: str, memory: int) -> str:
        seeds = range(15 if name == "NNLS" else 5)  # its instances differ tenfold
        counts = [
            runner.run_paper(method, memory, runner.task(name, seed)).needed for seed in seeds
        ]
        middle = statistics.median(counts)
        theirs = printed.cell(name, method, memory)
        assert theirs is not None
        return f"{_count(middle)} ({_count(min(counts))}–{_count(max(counts))}); {theirs[0]}"

    rows = [
        [name, *(cell(name, *setting) for setting in _HEADLINE.values())]
        for name in synthetic.NAMES
    ]
    caption = (
        "Iterations to a relative error of 1e-9: "
        "median (range) over 5 instances, 15 for NNLS; the paper's."
    )
    return f"## Six methods\n\n{caption}\n\n{report.table(['problem', *_HEADLINE], rows)}"


def _by_memory(name: str, memories: Sequence[int]) -> str:
    def cells(method: str, memory: int) -> list[str]:
        done, seconds = runner.timed(method, memory, name)
        steps = int(done.steps)
        theirs = printed.cell(name, method, memory)
        ours = [
            _count(done.needed),
            f"{done.inner_steps / steps:.0f}",
            f"{seconds:.2f}",
            f"{1e3 * seconds / steps:.2f}",
        ]
        if theirs is None:
            return ours
        their_steps, _, their_seconds = theirs
        beside = [*theirs, f"{1e3 * their_seconds / their_steps:.1f}"]
        return [f"{own} ({other})" for own, other in zip(ours, beside, strict=True)]

    grid = {memory: [cells(method, memory) for method in _COLUMNS] for memory in memories}
    parts = [
        f"## {name}",
        "One instance. The paper's figure, from its own instance and machine, is in brackets.",
    ]
    titles = (
        "Outer iterations",
        "Inner iterations per outer one",
        "Seconds",
        "Milliseconds per outer iteration",
    )
    for index, title in enumerate(titles):
        rows = [[memory, *(cell[index] for cell in row)] for memory, row in grid.items()]
        parts += [f"### {title}", report.table(["memory", *_COLUMNS], rows)]
    return "\n\n".join(parts)


def efficiency(decrease: float, order: float) -> float:
    """The paper's η(D, p)."""
    return math.e / order * decrease ** (1 / order) * math.log(1 / decrease - 1)


def _efficiencies() -> str:
    rows = []
    for order, (best_printed, *etas) in printed.EFFICIENCY.items():
        # Where the derivative of η vanishes.
        best = scipy.optimize.brentq(
            lambda d, p: (1 - d) * math.log(1 / d - 1) - p, 1e-9, 0.5, args=(order,)
        )
        decreases = 1 / (math.e + 1), math.exp(-order), best
        cells = [
            f"{efficiency(d, order):.4f} ({eta:.4f})"
            for d, eta in zip(decreases, etas, strict=True)
        ]
        rows.append([order, f"{best:.7f} ({best_printed:.7f})", *cells])
    header = ["p", "best D", "η at 1/(e + 1)", "η at exp(−p)", "η at the best D"]
    caption = "The paper's figure is in brackets."
    return f"## Iteration efficiency\n\n{caption}\n\n{report.table(header, rows)}"
