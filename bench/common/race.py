"""Solvers side by side, each at the loosest tolerance that reaches the same checked accuracy."""

import dataclasses
import json
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

from bench.common import report
from bench.common.profile import product_seconds

OURS = "jaxgmm"
TOLERANCES = tuple(10.0**-digits for digits in range(1, 17))
# A peer's setting that is still short of the accuracy after a call this long is given up. Every ratio needs ours.
LONGEST_CALL = 2.0


@dataclasses.dataclass
class Entry:
    """One setting of one solver. The best of a solver's entries counts."""

    solver: str
    call: Callable[[float], Any]  # from a tolerance to whatever the race's `error` takes
    scale: float = 1.0  # on its time, if it solves only a sample of a batch


@dataclasses.dataclass
class Result:
    problem: str
    seconds: dict[str, float]  # inf where the accuracy was not reached in time
    products: float | None = None  # the share of our time in matrix products

    def ratio(self, peer: str | None = None) -> float:
        """The time of a peer, or of the fastest, over ours."""
        times = [
            time for name, time in self.seconds.items() if name != OURS and peer in (None, name)
        ]
        return min(times, default=math.nan) / self.seconds[OURS]


def race(
    problem: str, entries: Sequence[Entry], error: Callable[[Any], float], target: float
) -> Result:
    """The first entry is ours."""
    result = Result(problem, {})
    for entry in entries:
        best = result.seconds.get(entry.solver, math.inf)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            longest = math.inf if entry is entries[0] else min(LONGEST_CALL, 2 * best / entry.scale)
            call, seconds = _tuned(entry, error, target, longest)
            result.seconds[entry.solver] = min(best, entry.scale * seconds)
            if entry is entries[0] and call is not None:
                result.products = product_seconds(call) / seconds
    print(
        problem,
        {name: f"{1000 * time:.4g} ms" for name, time in result.seconds.items()},
        flush=True,
    )
    return result


def _tuned(
    entry: Entry, error: Callable[[Any], float], target: float, longest: float
) -> tuple[Any, float]:
    jax.block_until_ready(entry.call(TOLERANCES[0]))
    for tol in TOLERANCES:
        outputs: list[Any] = []
        seconds = report.seconds(
            lambda tol=tol, outputs=outputs: outputs.append(entry.call(tol)) or outputs
        )  # type: ignore[misc]
        if error(outputs[0]) <= target:
            call = lambda tol=tol: entry.call(tol)  # noqa: E731
            return call, seconds if seconds > 1 else min(seconds, report.best_seconds(call, 0.15))
        if seconds > max(longest, 0.1):
            break
    return None, math.inf


def _tables(results: Sequence[Result]) -> list[str]:
    solvers = list(dict.fromkeys(name for result in results for name in result.seconds))

    def cell(seconds: float | None) -> Any:
        return seconds and ("not reached" if math.isinf(seconds) else 1000 * seconds)

    rows = [
        [
            r.problem,
            *(cell(r.seconds.get(name)) for name in solvers),
            r.ratio(),
            r.products and f"{r.products:.0%}",
        ]
        for r in results
    ]
    header = ["milliseconds", *solvers, "fastest peer / ours", "in products"]
    lines = [
        f"Against the fastest peer of each problem: {report.geometric_mean(r.ratio() for r in results):.2f}×."
    ]
    for peer in solvers[1:]:
        ratios = [r.ratio(peer) for r in results if math.isfinite(r.ratio(peer))]
        lines.append(
            f"Against {peer}, on the {len(ratios)} that it solved: {report.geometric_mean(ratios):.2f}×."
        )
    return [report.table(header, rows), "\n".join(f"- {line}" for line in lines)]


def publish(suite: str, results: Sequence[Result], packages: Sequence[str]) -> None:
    report.save(suite, _tables(results), packages)
    report.path(f"{suite}.json").write_text(
        json.dumps({result.problem: result.ratio() for result in results})
    )
