"""Random linear models, each judged by an outside reference: is anything `CONVERGED` and wrong?"""

import collections
import itertools
from typing import Any

from bench.common import report
from bench.common.options import Options
from bench.linear.sweep import awkward, degenerate, families, ordinary
from bench.linear.sweep.case import ALLOWED
from bench.linear.sweep.verdicts import Problem, Verdict, judge

_KINDS = ("ordinary", *awkward.KINDS, *degenerate.KINDS, *families.KINDS)
_ORDINARY_SEEDS = 60
_AWKWARD_SEEDS = 70
_DEGENERATE_SEEDS = 3 * degenerate.LANES
_FAMILY_SEEDS = 20
_QUICK_FAMILIES = 6
_QUICK_SEEDS = 20
_HEADER = [
    "kind",
    "precision",
    "problems",
    "`CONVERGED`",
    "other statuses",
    "wrong",
    "false gaps",
    "largest converged error / F(0)",
    "sharp references",
]


def problems(quick: bool = False) -> list[Problem]:
    """Those of one family, and so of one program, come in a row."""
    listed = []
    for models, kinds, seeds in (
        (ordinary.FAMILIES, ("ordinary",), _ORDINARY_SEEDS),
        (awkward.FAMILIES, awkward.KINDS, _AWKWARD_SEEDS),
        (degenerate.FAMILIES, degenerate.KINDS, _DEGENERATE_SEEDS),
        (families.FAMILIES, families.KINDS, _FAMILY_SEEDS),
    ):
        if quick:
            models = models[:_QUICK_FAMILIES]
            seeds = _QUICK_SEEDS
        listed += [Problem(*row) for row in itertools.product(models, kinds, range(seeds))]
    return listed


def run(options: Options) -> None:
    chosen = [problem for problem in problems(options.quick) if options.selects(problem.name)]
    if not chosen:
        raise SystemExit(f'--only matches no problem. One is called "{problems()[-1].name}"')
    verdicts: dict[Problem, Verdict] = {}
    for family, members in itertools.groupby(chosen, lambda problem: problem.family):
        judged = {problem: judge(problem) for problem in members}
        verdicts |= judged
        print(family.name, _by_status(list(judged.values())), flush=True)
        for problem, verdict in judged.items():
            if verdict.wrong or verdict.false_gap or len(judged) == 1:
                print(f"  {problem.name}: {_described(verdict)}", flush=True)

    rows = []
    for kind, dtype in itertools.product(_KINDS, ALLOWED):
        group = [v for p, v in verdicts.items() if (p.kind, p.family.dtype) == (kind, dtype)]
        if group:
            rows.append([kind, dtype, *_counts(group)])
    rows.append(["all", "", *_counts(list(verdicts.values()))])
    report.save("sweep_linear", [report.table(_HEADER, rows)], ["cvxpy"])
    if faults := sum(verdict.wrong or verdict.false_gap for verdict in verdicts.values()):
        raise SystemExit(f"{faults} fits, named above, were wrong or had a false gap")


def _counts(verdicts: list[Verdict]) -> list[Any]:
    errors = [verdict.error for verdict in verdicts if verdict.status == "CONVERGED"]
    return [
        len(verdicts),
        len(errors),
        _by_status([verdict for verdict in verdicts if verdict.status != "CONVERGED"]),
        sum(verdict.wrong for verdict in verdicts),
        sum(verdict.false_gap for verdict in verdicts),
        max(errors, default=None),
        sum(verdict.sharp for verdict in verdicts),
    ]


def _by_status(verdicts: list[Verdict]) -> str:
    counts = collections.Counter(verdict.status for verdict in verdicts)
    return ", ".join(f"{count} {status}" for status, count in counts.most_common())


def _described(verdict: Verdict) -> str:
    return f"{verdict.status}, error {verdict.error:.1e}, gap {verdict.gap:.1e}"
