"""One problem of the GPU benchmark: each solver at the least effort that reaches the accuracy."""

import dataclasses
import functools
import math
import time
import traceback
from collections.abc import Callable, Collection, Iterator, Sequence
from typing import Any, NamedTuple, Protocol

import jax
import numpy as np

from bench.common import report
from bench.gpu.device import Work

OURS = "jaxgmm"
CAPTURED = "jaxgmm, loops captured"
FISTA_JAX = "FISTA in JAX"
FISTA_TORCH = "FISTA in PyTorch"
CUML = "cuML"
GPU_PEERS = (FISTA_JAX, FISTA_TORCH, CUML)
CPU_PEERS = ("scikit-learn", "SPAMS", "L-BFGS-B")

# The default of jax 0.11.2, and WHILE. As a compiler option this must be the full list.
CAPTURE_LOOPS = {
    "xla_gpu_enable_command_buffer": (
        "CONDITIONAL,CUBLAS,CUBLASLT,CUDNN,CUSTOM_CALL,DYNAMIC_SLICE_FUSION,FUSION,WHILE"
    )
}
TOLERANCES = tuple(10.0**-digits for digits in range(2, 9))
RUNNING = "did not return"

_FIRST_TOLERANCE = 1e-6  # of the solve from which the reference starts
_LEAST_PATIENCE = 4.0  # seconds that a solver may search, however late the row is
_TIMED_ONCE = 1.0  # seconds above which a call is not repeated
_TIMING_PATIENCE = 0.2


@dataclasses.dataclass
class Entry:
    """A solver, with its data in place."""

    call: Callable[[Any], Any]  # from an effort to the answer
    efforts: Sequence[Any] = TOLERANCES  # from the least
    stride: int = 1  # of the first search through the efforts, which bisection then refines
    every: int = 1  # it solves every so many lanes, and its time is scaled up
    fetch: Callable[[Any], Any] = lambda answer: answer  # makes an array of it, off the clock
    note: str = ""


@dataclasses.dataclass
class Timing:
    solver: str
    seconds: float | None = None  # of a warm call; only a lower bound unless `reached`
    reached: bool = False
    error: float | None = None
    effort: str | None = None  # a tolerance, or a count of steps
    setup_seconds: float | None = None  # compilation, capture and the first call
    note: str = ""


class Judge(NamedTuple):
    error: Callable[[Any, int], float]  # of an answer for every so many lanes
    note: str


class Instance(Protocol):
    """A problem with its data."""

    target: float

    @property
    def arguments(self) -> tuple[Any, ...]:
        """Those of jaxgmm's program but the last, which is `tol`. They lie on the device."""

    def gradient_work(self) -> Work:
        """What one gradient of the whole problem takes. No answer can be certified with less."""

    def judge(self, answer: Any, patience: float) -> Judge:
        """A check in float64 that calls nothing of jaxgmm. Its search may start from `answer`."""

    def peers(self) -> dict[str, Callable[[], Entry]]:
        """Each raises ModuleNotFoundError if its package is missing."""


class Allowance(NamedTuple):
    """What the suite allows a row."""

    deadline: float  # by `time.monotonic`; the row aims at it, and is ended some time after
    peers: bool
    always_capture: bool  # else loops are captured only if there is time to compile again
    suspects: Collection[str]  # solvers that brought down an earlier row, and so run last


class Remark(NamedTuple):
    text: str


Event = Work | Timing | Remark


def measure(
    program: Callable[..., Any], build: Callable[[], Instance], allowance: Allowance
) -> Iterator[Event]:
    """Yields each finding at once, so that a solver that hangs takes no earlier one with it."""
    instance = build()
    yield instance.gradient_work()
    yield Timing(OURS, note=RUNNING)
    start = time.monotonic()
    lowered = jax.jit(program).lower(*instance.arguments, np.float32(_FIRST_TOLERANCE))

    def our_entry(options: Any = None) -> Entry:
        compiled = lowered.compile(options)
        return Entry(lambda tol: compiled(*instance.arguments, np.float32(tol)))

    ours = our_entry()
    answer = jax.block_until_ready(ours.call(_FIRST_TOLERANCE))
    setup = time.monotonic() - start

    rivals = instance.peers() if allowance.peers else {}
    if jax.devices()[0].platform == "gpu":
        rivals[CAPTURED] = functools.partial(our_entry, CAPTURE_LOOPS)

    def patience(searches_left: int) -> float:
        return max((allowance.deadline - time.monotonic()) / searches_left, _LEAST_PATIENCE)

    judge = instance.judge(answer, patience(2))
    yield Remark(judge.note)
    timing = tune(OURS, ours, judge, instance.target, math.inf)
    yield dataclasses.replace(timing, setup_seconds=setup)

    # A CPU solver cannot be interrupted, so those come after all that run on the card.
    order = sorted(rivals, key=lambda name: (name in allowance.suspects, name in CPU_PEERS))
    for index, name in enumerate(order):
        is_late = time.monotonic() + setup > allowance.deadline
        if name == CAPTURED and is_late and not allowance.always_capture:
            yield Timing(name, note="no time to compile it; raise --budget")
            continue
        yield Timing(name, note=RUNNING)
        yield _attempt(name, rivals[name], judge, instance.target, patience(len(order) - index))


def _attempt(
    name: str, make: Callable[[], Entry], judge: Judge, target: float, patience: float
) -> Timing:
    try:
        start = time.monotonic()
        entry = make()
        jax.block_until_ready(entry.call(entry.efforts[0]))
        setup = time.monotonic() - start
        return dataclasses.replace(tune(name, entry, judge, target, patience), setup_seconds=setup)
    except ModuleNotFoundError as missing:
        return Timing(name, note=f"{missing.name} is not installed")
    except Exception as failure:  # Whatever it is, the other solvers can still run.
        traceback.print_exc()
        return Timing(name, note=f"failed: {describe(failure)}")


def describe(failure: BaseException) -> str:
    """In a line that fits a table."""
    return " ".join(f"{type(failure).__name__}: {failure}".replace("|", " ").split())[:200]


def tune(name: str, entry: Entry, judge: Judge, target: float, patience: float) -> Timing:
    """Times a warm entry at the least of its efforts that reaches the target."""
    deadline = time.monotonic() + patience
    notes = [entry.note, f"one lane in {entry.every}, scaled up" if entry.every > 1 else ""]

    def trial(rung: int) -> tuple[float, float]:
        answer, seconds = report.timed(lambda: entry.call(entry.efforts[rung]))
        return judge.error(entry.fetch(answer), entry.every), seconds

    for rung in range(0, len(entry.efforts), entry.stride):
        error, seconds = trial(rung)
        if error <= target or time.monotonic() + 2 * seconds > deadline:
            break
    reached = bool(error <= target)
    too_little = max(rung - entry.stride, -1)
    while reached and rung - too_little > 1:
        middle = (too_little + rung) // 2
        found = trial(middle)
        if found[0] <= target:
            rung = middle
            error, seconds = found
        else:
            too_little = middle
    if reached and seconds < _TIMED_ONCE:
        call = functools.partial(entry.call, entry.efforts[rung])
        seconds = min(seconds, report.best_seconds(call, _TIMING_PATIENCE))
    return Timing(
        name,
        seconds=entry.every * seconds,
        reached=reached,
        error=error,
        effort=str(entry.efforts[rung]),
        note="; ".join(filter(None, notes)),
    )
