"""The proxes of total variation and SLOPE on a vector, under the plan for each kind of device.

`python -m bench.penalties.rounds` runs it alone, and needs only JAX and NumPy.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import report
from bench.common.options import Options
from jaxgmm import prox
from jaxgmm._jax import platform
from jaxgmm._jax.platform import Platform
from jaxgmm.prox._regularisers.level_sets import find_jumps

_SIZES = (1_000, 10_000, 100_000, 1_000_000)
_QUICK_SIZES = (1_000, 100_000)
# On an accelerator, the plan for a CPU launches kernels for every coordinate.
_LONGEST_PASS_ON_ACCELERATOR = 1_000
_PATIENCE_SECONDS = 0.1
_STEPS = 20
_PERIOD = 50
_BINARY_ORDERS = 100


def _signals(n: int) -> dict[str, np.ndarray]:
    random = np.random.default_rng(0)
    noise = random.normal(size=n)
    places = np.arange(n)
    return {
        "noise": noise,
        "noisy steps": 3 * random.normal(size=_STEPS)[places * _STEPS // n] + noise,
        "random walk": np.cumsum(noise),
        "wave": np.sin(2 * np.pi * places / _PERIOD),
        "ramp": 10 * places / n,
        "ties": random.integers(3, size=n).astype(float),
        "one outlier": np.where(places == n // 3, 1e12, noise),
        "geometric": 2.0 ** (_BINARY_ORDERS * places / n),
    }


def _problems(n: int) -> Iterator[tuple[str, prox.Penalty, np.ndarray, tuple[Any, ...]]]:
    """A name, the penalty, its v, and what its prox hands to `find_jumps` at a step of 1."""
    for kind, signal in _signals(n).items():
        v = signal.astype(np.float32)
        for alpha in (np.float32(1), np.float32(30)):
            yield f"TV({alpha:g}), {kind}", prox.TotalVariation(alpha), v, (v, alpha, alpha)
        # Strengths that fall as the moduli of noise do, so that many clusters form.
        alphas = 0.9 * np.sort(abs(np.random.default_rng(1).normal(size=n)))[::-1]
        rest = (np.sort(abs(v))[::-1] - alphas).astype(np.float32)
        yield f"Slope, {kind}", prox.Slope(alphas), v, (rest, np.float32(np.inf), np.float32(0))


@jax.jit
def _prox(penalty: prox.Penalty, v: jax.Array) -> Any:
    return penalty.prox(v, 1.0)


def _measured(target: Platform, call: Callable[[], Any]) -> tuple[np.ndarray, float]:
    """The result and the milliseconds, under the plan for this platform."""
    with platform.forced(target):
        x = np.asarray(call())
        return x, 1e3 * report.best_seconds(call, _PATIENCE_SECONDS)


def run(options: Options) -> None:
    rows = []
    for n in _QUICK_SIZES if options.quick else _SIZES:
        for name, penalty, v, chain in _problems(n):
            if not options.selects(name):
                continue
            call = functools.partial(_prox, *jax.tree.map(jnp.asarray, (penalty, v)))
            x, parallel = _measured(platform.ACCELERATOR, call)
            sequential = apart = None
            if jax.default_backend() == "cpu" or n <= _LONGEST_PASS_ON_ACCELERATOR:
                other, sequential = _measured(platform.CPU, call)
                apart = float(np.max(abs(x - other)) / np.max(abs(v)))
            rows.append([name, n, int(find_jumps(*chain).rounds), parallel, sequential, apart])
    header = ["prox", "n", "rounds", "accelerator's plan, ms", "CPU's plan, ms", "their difference"]
    note = (
        "In float32, warm. Differences are relative to the largest entry of v. "
        "The CPU's plan takes no rounds for Slope."
    )
    report.save("prox_rounds", [note, report.table(header, rows)])


if __name__ == "__main__":
    run(Options())
