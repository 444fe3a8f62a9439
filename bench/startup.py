"""The first call in a new process, compilation included and imports left out."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np

import jaxgmm
from bench.common import report
from bench.common.options import Options
from bench.linear import batch_problems
from bench.linear import peers as lasso_peers
from bench.linear import problems as lasso_problems

_SHAPES = {
    "lasso, 442 × 10": (442, 10),
    "lasso, 500 × 500": (500, 500),
    "lasso, 40 × 3000": (40, 3000),
    "lasso, 1000 × 3000": (1000, 3000),
}
_BATCH, _PEER = "lasso, 256 targets under vmap", "skglm, 500 × 500"


def first_call(name: str) -> float:
    if name == _BATCH:
        batch = batch_problems.targets()
        return report.seconds(lambda: batch.solver()(*batch.arrays, 1e-6))
    jax.config.update("jax_enable_x64", True)
    rng = np.random.default_rng(0)
    X = rng.standard_normal(_SHAPES.get(name, (500, 500)))
    y = lasso_problems.planted(X, 5, rng)
    if name == _PEER:
        skglm = lasso_peers.installed("skglm")
        return report.seconds(lambda: skglm.Lasso(0.1).fit(X, y).coef_)
    return report.seconds(lambda: jaxgmm.lasso(X, y, 0.1))


def run(options: Options) -> None:
    def measure(name: str) -> float:
        return float(
            subprocess.check_output(
                [sys.executable, "-m", "bench.startup", name], cwd=Path(__file__).parents[1]
            )
        )

    names = [*_SHAPES, _BATCH, *([_PEER] if lasso_peers.installed("skglm") else [])]
    rows = [[name, min(measure(name) for _ in range(1 if options.quick else 2))] for name in names]
    report.save("startup", [report.table(["first call", "seconds"], rows)], ["skglm"])


if __name__ == "__main__":
    print(first_call(sys.argv[1]))
