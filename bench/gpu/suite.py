"""`python -m bench gpu`: checks and times each row in its own process, within a budget of time.

A row that crashes or hangs is ended, keeps what it had reported, and costs the others nothing
but time.
"""

import contextlib
import dataclasses
import json
import multiprocessing
import os
import signal
import time
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from multiprocessing.connection import Connection
from typing import Any

import jax

from bench.common import report
from bench.common.options import PLANS, Options
from bench.gpu import contest, device, quick, rows
from bench.gpu.contest import CAPTURED, OURS, Timing
from bench.gpu.problems import adam
from jaxgmm._jax import platform

_PACKAGES = ("scikit-learn", "torch")
_OVERRUN = 2.5  # a row is ended after this many times its share of the time
_LEAST_SECONDS = 15.0  # with less of the budget left, no row starts


@dataclasses.dataclass
class Outcome:
    row: str
    floor_seconds: float | None = None
    timings: dict[str, Timing] = dataclasses.field(default_factory=dict)
    remarks: list[str] = dataclasses.field(default_factory=list)

    @property
    def passed(self) -> bool:
        return OURS in self.timings and self.timings[OURS].reached

    def ratio(self, solvers: Collection[str]) -> str:
        """The time of the fastest of these, over ours. After `>`, it had not finished by then."""
        times = [
            (timing.seconds, timing.reached)
            for name, timing in self.timings.items()
            if name in solvers and timing.seconds
        ]
        ours = self.timings[OURS].seconds if self.passed else None
        if not (times and ours):
            return ""
        seconds, reached = min(times)
        return f"{'' if reached else '> '}{seconds / ours:.3g}"


def _measure_row(
    options: Options, index: int, allowance: contest.Allowance, pipe: Connection
) -> None:
    """The work of a row's process."""
    jax.config.update("jax_enable_x64", False)
    with platform.forced(PLANS.get(options.plan or "")):
        for event in rows.rows(options.tiny)[index].measure(allowance):
            pipe.send(event)


def _guarded(work: Callable[..., None], arguments: Sequence[Any], pipe: Connection) -> None:
    # In a group of its own, so that it can be ended with any workers that it starts.
    os.setpgid(0, 0)
    try:
        work(*arguments, pipe)
    except Exception as failure:
        traceback.print_exc()
        pipe.send(contest.Remark(f"Failed: {contest.describe(failure)}"))
    pipe.send(None)


def supervise(
    work: Callable[..., None], arguments: Sequence[Any], limit: float
) -> Iterator[contest.Event]:
    """What `work(*arguments, pipe)` sends from a new process, which ends within `limit` seconds."""
    deadline = time.monotonic() + limit
    context = multiprocessing.get_context("spawn")
    ours, theirs = context.Pipe(duplex=False)
    process = context.Process(target=_guarded, args=(work, arguments, theirs))
    process.start()
    theirs.close()
    try:
        while ours.poll(max(deadline - time.monotonic(), 0)):
            if (event := ours.recv()) is None:
                return
            yield event
        yield contest.Remark(f"Ended after {limit:.0f} s. Run it with --only, or raise --budget.")
    except EOFError:
        process.join(timeout=_LEAST_SECONDS)
        yield contest.Remark(f"Its process died, with the exit code {process.exitcode}.")
    finally:
        assert process.pid is not None
        with contextlib.suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.kill()
        process.join()


def _milliseconds(timing: Timing | None) -> Any:
    if timing is None or timing.seconds is None:
        return None
    return 1e3 * timing.seconds if timing.reached else f"> {1e3 * timing.seconds:.4g}"


def _sections(rates: device.Rates, outcomes: Sequence[Outcome]) -> Iterator[str]:
    yield (
        f"Measured: {rates.bytes_per_second / 1e9:,.0f} GB/s, and "
        f"{rates.flops_per_second / 1e12:.3g} TFLOP/s in float32. A pass of an empty loop takes "
        f"{1e6 * rates.static_pass_seconds:.3g} µs with a static count, and "
        f"{1e6 * rates.tested_pass_seconds:.3g} µs with a test."
    )
    yield (
        "Warm calls in float32, with the data in place. The floor is one gradient of the whole "
        "problem at those rates. After `>`, a solver had not reached the accuracy."
    )
    header = ["ms", "floor", OURS, "loops captured", "GPU peer / ours", "CPU peer / ours"]
    summary = [
        [
            outcome.row,
            outcome.floor_seconds and 1e3 * outcome.floor_seconds,
            _milliseconds(outcome.timings.get(OURS)),
            _milliseconds(outcome.timings.get(CAPTURED)),
            outcome.ratio((*contest.GPU_PEERS, adam.PLAIN)),
            outcome.ratio(contest.CPU_PEERS),
        ]
        for outcome in outcomes
    ]
    yield report.table(header, summary)
    for outcome in outcomes:
        yield f"## {outcome.row}"
        yield " ".join(outcome.remarks)
        yield report.table(
            ["solver", "ms", "error", "tolerance or steps", "set-up, s", "note"],
            (
                [t.solver, _milliseconds(t), t.error, t.effort, t.setup_seconds, t.note]
                for t in outcome.timings.values()
            ),
        )


def _save(name: str, rates: device.Rates, outcomes: Sequence[Outcome]) -> str:
    record = {
        "device": jax.devices()[0].device_kind,
        "setting": report.setting(_PACKAGES),
        "rates": rates._asdict(),
        "rows": [dataclasses.asdict(outcome) for outcome in outcomes],
    }
    report.path(f"{name}.json").write_text(json.dumps(record, indent=1), encoding="utf-8")
    return report.write(name, _sections(rates, outcomes), _PACKAGES)


def run(options: Options) -> None:
    if options.quick:
        return quick.run(options)
    end = time.monotonic() + options.budget
    # By default JAX takes three quarters of the card, which the rows and PyTorch must share.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    catalogue = rows.rows(options.tiny)
    chosen = [index for index, row in enumerate(catalogue) if options.selects(row.name)]
    if not chosen:
        names = "; ".join(row.name for row in catalogue)
        raise SystemExit(f"--only matches none of these rows: {names}")
    print(report.setting(_PACKAGES), flush=True)
    rates = device.measure(options.tiny)
    name = "gpu_tiny" if options.tiny else "gpu"

    outcomes: list[Outcome] = []
    suspects: set[str] = set()
    for position, index in enumerate(chosen):
        row = catalogue[index]
        outcome = Outcome(row.name)
        outcomes.append(outcome)
        left = end - time.monotonic()
        if left < _LEAST_SECONDS:
            outcome.remarks.append("Not run, for lack of time. Run it with --only.")
            continue
        share = left * row.weight / sum(catalogue[later].weight for later in chosen[position:])
        allowance = contest.Allowance(
            deadline=time.monotonic() + share,
            peers=not options.ours,
            always_capture=row.always_capture,
            suspects=suspects,
        )
        limit = min(left, max(_OVERRUN * share, _LEAST_SECONDS))
        for event in supervise(_measure_row, (options, index, allowance), limit):
            _record(outcome, event, rates)
            _save(name, rates, outcomes)
        suspects |= {t.solver for t in outcome.timings.values() if t.note == contest.RUNNING}

    print(_save(name, rates, outcomes), flush=True)
    if failed := [outcome.row for outcome in outcomes if not outcome.passed]:
        raise SystemExit(f"jaxgmm has no checked answer for: {'; '.join(failed)}")


def _record(outcome: Outcome, event: contest.Event, rates: device.Rates) -> None:
    if isinstance(event, device.Work):
        outcome.floor_seconds = rates.floor_seconds(event)
    elif isinstance(event, contest.Remark):
        outcome.remarks.append(event.text)
        print(f"{outcome.row}: {event.text}", flush=True)
    else:
        outcome.timings[event.solver] = event
        if event.note != contest.RUNNING:
            print(f"{outcome.row}: {event}", flush=True)
