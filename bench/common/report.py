"""Timing, and tables that say where they were measured."""

import importlib.metadata
import math
import os
import platform
import time
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import jax

RESULTS = Path(__file__).parents[1] / "results"


def seconds(call: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(call())
    return time.perf_counter() - start


def best_seconds(call: Callable[[], Any], patience: float = 0.5) -> float:
    """The shortest of 3 to 50 warm calls, or of one if it is slow. The caller has made the first call."""
    times = [seconds(call)]
    while times[0] < 4 * patience and (
        len(times) < 3 or (sum(times) < patience and len(times) < 50)
    ):
        times.append(seconds(call))
    return min(times)


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(item: Any) -> str:
        if not isinstance(item, float):
            return "" if item is None else str(item)
        return f"{item:,.0f}" if abs(item) >= 1000 else f"{item:.3g}"

    return "\n".join(
        "| " + " | ".join(map(cell, row)) + " |" for row in (header, ["---"] * len(header), *rows)
    )


def path(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name


def save(name: str, sections: Iterable[str], peers: Sequence[str] = ()) -> None:
    """Prints the sections under the hardware and versions, and writes them to `results/<name>.md`."""
    text = "\n\n".join([f"# {name}", _setting(peers), *sections]) + "\n"
    print(text, flush=True)
    path(f"{name}.md").write_text(text, encoding="utf-8")


def _setting(peers: Sequence[str]) -> str:
    processor, listing = platform.processor() or platform.machine(), Path("/proc/cpuinfo")
    if listing.exists():
        names = [
            line.split(":")[1].strip()
            for line in listing.read_text().splitlines()
            if "model name" in line
        ]
        processor = names[0] if names else processor
    versions = [f"Python {platform.python_version()}"]
    for package in ("jax", "numpy", *peers):
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    return f"{processor}, {os.cpu_count()} cores, JAX device {jax.devices()[0].device_kind}. {', '.join(versions)}."
