"""Solvers side by side, to the same checked accuracy.

A peer runs at the loosest tolerance that reaches it, and jaxgmm at its default.
"""

import dataclasses
import functools
import json
import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax

from bench.common import report
from bench.common.options import Options
from bench.common.profile import product_seconds
from jaxgmm.methods import AGMM, Method, Restarted

OURS = "jaxgmm"
# jaxgmm's columns, with the `method` of each. None of them counts as a peer.
OWN_METHODS: dict[str, Method | None] = {OURS: None, "Restarted(AGMM())": Restarted(AGMM())}
TOLERANCES = tuple(10.0**-digits for digits in range(1, 17))
# A peer that is still short of the accuracy after a call this long is given up.
LONGEST_CALL = 2.0
_NEVER_TOO_LONG = 0.1
_TIMED_ONCE = 1.0  # seconds above which a call is not repeated
_TIMING_PATIENCE = 0.15


@dataclasses.dataclass
class Entry:
    """One setting of one solver. The best of a solver's entries counts."""

    solver: str
    call: Callable[[Any], Any]  # from a tolerance to whatever the race's `error` takes
    scale: float = 1.0  # on its time, if it solves only a sample of a batch
    is_tuned: bool = True  # False if its only tolerance is None, for the default


@dataclasses.dataclass
class Result:
    problem: str
    seconds: dict[str, float]  # inf where the accuracy was not reached in time
    products: float | None = None  # the share of our time in matrix products

    def ratio(self, peer: str | None = None) -> float:
        """The time of a peer, or of the fastest, over ours."""
        times = [
            time
            for name, time in self.seconds.items()
            if name not in OWN_METHODS and peer in (None, name)
        ]
        return min(times, default=math.nan) / self.seconds[OURS]


def race(
    problem: str,
    entries: Sequence[Entry],
    error: Callable[[Any], float],
    target: float,
    longest_call: float = LONGEST_CALL,
) -> Result:
    result = Result(problem, {})
    for entry in entries:
        best = result.seconds.get(entry.solver, math.inf)
        is_own = entry.solver in OWN_METHODS
        longest = math.inf if is_own else min(longest_call, 2 * best / entry.scale)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            call, seconds = _tuned(entry, error, target, longest)
            result.seconds[entry.solver] = min(best, entry.scale * seconds)
            if entry.solver == OURS and call is not None:
                result.products = product_seconds(call) / seconds
    times = {name: f"{1000 * time:.4g} ms" for name, time in result.seconds.items()}
    print(problem, times, flush=True)
    return result


def _tuned(
    entry: Entry, error: Callable[[Any], float], target: float, longest: float
) -> tuple[Callable[[], Any] | None, float]:
    """The call at the loosest tolerance that reaches the target, and its seconds."""
    tolerances = TOLERANCES if entry.is_tuned else (None,)
    jax.block_until_ready(entry.call(tolerances[0]))
    for tol in tolerances:
        call = functools.partial(entry.call, tol)
        answer, seconds = report.timed(call)
        if error(answer) <= target:
            if seconds <= _TIMED_ONCE:
                seconds = min(seconds, report.best_seconds(call, _TIMING_PATIENCE))
            return call, seconds
        if seconds > max(longest, _NEVER_TOO_LONG):
            break
    return None, math.inf


def _table(results: Sequence[Result], solvers: Sequence[str]) -> str:
    def milliseconds(seconds: float | None) -> Any:
        return seconds and ("not reached" if math.isinf(seconds) else 1000 * seconds)

    rows = [
        [
            result.problem,
            *(milliseconds(result.seconds.get(name)) for name in solvers),
            None if math.isnan(result.ratio()) else result.ratio(),
            result.products and f"{result.products:.0%}",
        ]
        for result in results
    ]
    return report.table(["milliseconds", *solvers, "fastest peer / ours", "in products"], rows)


def _means(results: Sequence[Result], solvers: Sequence[str]) -> str:
    lines = []
    if set(solvers) - set(OWN_METHODS):
        # A problem that no peer solves is left out.
        raced = [result.ratio() for result in results if result.ratio() != math.inf]
        mean = report.geometric_mean(raced)
        lines.append(f"- Against the fastest peer of each problem: {mean:.2f}×.")
    for solver in solvers[1:]:
        ratios = [result.seconds.get(solver, math.inf) / result.seconds[OURS] for result in results]
        solved = list(filter(math.isfinite, ratios))
        mean = report.geometric_mean(solved)
        lines.append(f"- Against {solver}, on the {len(solved)} that it solved: {mean:.2f}×.")
    return "\n".join(lines)


def publish(
    suite: str, results: Sequence[Result], packages: Sequence[str], options: Options
) -> None:
    if not results:
        print(f"--only matches no problem of {suite}", flush=True)
        return
    solvers = list(dict.fromkeys(name for result in results for name in result.seconds))
    sections = [_table(results, solvers), _means(results, solvers)]
    if options.ours:
        report.save(f"{suite}_ours", sections)
        return
    report.save(suite, sections, packages)
    ratios = {result.problem: result.ratio() for result in results}
    report.path(f"{suite}.json").write_text(json.dumps(ratios))
