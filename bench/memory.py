"""The memory of a whole process: during one large fit, and over many solves that each compile."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm
from bench.common import report
from bench.common.fresh import in_new_process
from bench.common.options import Options

_DENSE_COLUMNS = (500, 20_000)
_DENSE_BYTES = 6 * 10**8
_ALPHA = 0.03
_SPARSE_SIDE = 100_000
_SOLVES = 200
_SOLVES_BETWEEN_LOOKS = 40
_QUICK_DIVISOR = 40


def _megabytes(field: str) -> int:
    """`VmHWM` is the peak of this process, and `VmRSS` what it holds now."""
    lines = Path("/proc/self/status").read_text().splitlines()
    (kilobytes,) = (int(line.split()[1]) for line in lines if line.startswith(field))
    return kilobytes * 1024 // 10**6


def _dense_peak(size: int, columns: int, dtype: str, loss: str) -> int:
    jax.config.update("jax_enable_x64", dtype == "float64")
    rng = np.random.default_rng(0)
    rows = size // (columns * np.dtype(dtype).itemsize)
    X = rng.standard_normal((rows, columns), dtype=np.dtype(dtype))
    y = (X[:, :10].sum(axis=1) + rng.standard_normal(rows)).astype(dtype)
    assert jaxgmm.lasso(X, y > 0 if loss == "logistic" else y, _ALPHA, loss=loss).converged
    return _megabytes("VmHWM")


def _sparse_peak(side: int) -> int:
    # It brings scikit-learn and pandas, whose 100 MB are no part of the other fits.
    from bench.linear import scaling

    jax.config.update("jax_enable_x64", True)
    assert jaxgmm.lasso(*scaling.sparse_problem(side)).converged
    return _megabytes("VmHWM")


def _many_solves(count: int) -> list[list[int]]:
    """Each has a function and a shape of its own."""
    looks = []
    for done in range(1, count + 1):
        target = np.linspace(1, 2, done + 1)
        solution = jaxgmm.minimize(
            lambda x: jnp.sum((x - target) ** 2),  # noqa: B023
            np.zeros_like(target),
            jaxgmm.prox.L1(0.1),
        )
        assert solution.converged
        if done % _SOLVES_BETWEEN_LOOKS == 0 or done == count:
            maps = len(Path("/proc/self/maps").read_text().splitlines())
            looks.append([done, _megabytes("VmRSS"), maps])
            print(*looks[-1], flush=True)
    return looks


def run(options: Options) -> None:
    if not Path("/proc/self/status").exists():
        raise SystemExit("Only Linux tells a process its memory in this way.")
    divisor = _QUICK_DIVISOR if options.quick else 1
    sections = []
    if options.selects("fits"):
        size = _DENSE_BYTES // divisor
        rows = [
            [
                f"{size / 1e9:g} GB, {columns:,} columns, {dtype}, {loss}",
                in_new_process(options, _dense_peak, size, columns, dtype, loss),
            ]
            for columns in _DENSE_COLUMNS
            for dtype in ("float32", "float64")
            for loss in ("squared", "logistic")
        ]
        side = _SPARSE_SIDE // divisor
        rows.append([f"{side:,} × {side:,}, sparse", in_new_process(options, _sparse_peak, side)])
        sections.append(report.table(["X, from NumPy or SciPy", "peak MB"], rows))
    if options.selects("solves"):
        looks = in_new_process(options, _many_solves, _SOLVES // divisor)
        sections.append(report.table(["solves that each compile", "MB", "memory maps"], looks))
    report.save("memory", sections)
