"""Runs the benchmarks, on whichever backend JAX finds."""

import argparse
import importlib
from pathlib import Path

import jax

# The module that runs each suite.
SUITES = {
    "singles": "bench.linear.singles",
    "batches": "bench.linear.batches",
    "paths": "bench.linear.paths",
    "sparse": "bench.linear.sparse",
    "figure": "bench.common.figure",
    "fast_paths": "bench.linear.fast_paths",
    "startup": "bench.startup",
    "scaling": "bench.linear.scaling",
    "blackbox": "bench.blackbox.comparison",
    "paper": "bench.paper.tables",
    "paper_timing": "bench.paper.timing",
    "accuracy": "bench.linear.accuracy",
    "sweep_linear": "bench.linear.sweep",
    "sweep_minimize": "bench.blackbox.sweep",
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument(
        "suites", nargs="*", metavar="suite", help=f"any of {', '.join(SUITES)}; all by default"
    )
    parser.add_argument("--quick", action="store_true", help="fewer and smaller problems")
    parser.add_argument(
        "--data", type=Path, help="a folder of further data sets, as docs/benchmarks.md describes"
    )
    options = parser.parse_args()
    if unknown := set(options.suites) - set(SUITES):
        parser.error(f"no suite is called {', '.join(sorted(unknown))}")
    if options.data is not None and not options.data.is_dir():
        parser.error(f"--data: {options.data} is not a folder")
    jax.config.update("jax_enable_x64", True)
    for suite in options.suites or SUITES:
        importlib.import_module(SUITES[suite]).run(options.quick, options.data)


if __name__ == "__main__":
    main()
