"""How time and memory grow with ten times the lanes, and with ten times a sparse design."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from jax.experimental import sparse

import jaxgmm
from bench.common import report
from bench.common.options import Options
from bench.common.reference import Regression
from bench.linear import batch_problems
from bench.linear import problems as lasso_problems


def _measure(function: Any, *args: Any) -> tuple[Any, float, float]:
    """The result, the seconds, and the program's megabytes: arguments, results and scratch space."""
    program = function.lower(*args).compile()
    memory = program.memory_analysis()
    size = memory.argument_size_in_bytes + memory.output_size_in_bytes + memory.temp_size_in_bytes
    return (
        jax.block_until_ready(program(*args)),
        report.best_seconds(lambda: program(*args)),
        size / 1e6,
    )


def _sparse_problem(size: int) -> tuple[Any, np.ndarray, float]:
    """Square, with ten entries to a row."""
    rng = np.random.default_rng(0)
    X = scipy.sparse.random_array((size, size), density=10 / size, rng=rng, format="csr")
    y = lasso_problems.planted(X, size // 100, rng)
    return X, y, 0.02 * Regression(X, y).alpha_max()


def run(options: Options) -> None:
    lanes, designs = [], []
    for count in (300, 3000) if options.quick else (3000, 30_000):
        batch = batch_problems.patches(count)
        with jax.enable_x64(False):
            _, seconds, size = _measure(batch.solver(), *batch.arrays, 1e-6)
        lanes.append([batch.name, 1000 * seconds, size])
    for side in (1000, 10_000) if options.quick else (100_000, 1_000_000):
        X, y, alpha = _sparse_problem(side)
        fit, seconds, size = _measure(
            jax.jit(jaxgmm.lasso), sparse.BCOO.from_scipy_sparse(X), y, alpha
        )
        steps, status = int(fit.num_steps), jaxgmm.Status(int(fit.status)).name
        designs.append(
            [f"{side:,} × {side:,}, {X.nnz:,} entries", status, steps, 1000 * seconds / steps, size]
        )
    peak = subprocess.check_output(
        [sys.executable, "-m", "bench.linear.scaling"], cwd=Path(__file__).parents[2], text=True
    )
    sections = [
        report.table(["batch", "milliseconds", "MB"], lanes),
        report.table(["sparse design", "status", "steps", "milliseconds a step", "MB"], designs),
        f"A process that builds and fits the 100,000 × 100,000 design from SciPy peaks at {peak.strip()} MB.",
    ]
    report.save("scaling", sections)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.block_until_ready(jaxgmm.lasso(*_sparse_problem(100_000)))
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    print(
        next(
            (int(line.split()[1]) // 1000 for line in lines if line.startswith("VmHWM")),
            "an unknown number of",
        )
    )
