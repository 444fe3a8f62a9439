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

# The command line sets these two.
folder = Path(__file__).parents[1] / "results"
plan: str | None = None

_FEWEST_CALLS = 3
_MOST_CALLS = 50


def seconds(call: Callable[[], Any]) -> float:
    return timed(call)[1]


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result of a call, and the seconds until it was ready."""
    start = time.perf_counter()
    result = jax.block_until_ready(call())
    return result, time.perf_counter() - start


def best_seconds(call: Callable[[], Any], patience: float = 0.5) -> float:
    """The shortest of the calls that fit in `patience` seconds. The caller has warmed it up."""
    times = [seconds(call)]
    if times[0] >= (_FEWEST_CALLS + 1) * patience:
        return times[0]
    while len(times) < _FEWEST_CALLS or (sum(times) < patience and len(times) < _MOST_CALLS):
        times.append(seconds(call))
    return min(times)


def geometric_mean(values: Iterable[float]) -> float:
    logs = [math.log(value) for value in values]
    return math.exp(sum(logs) / len(logs)) if logs else math.nan


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """In Markdown."""

    def cell(item: Any) -> str:
        if not isinstance(item, float):
            return "" if item is None else str(item)
        return f"{item:,.0f}" if abs(item) >= 999.5 else f"{item:.3g}"

    rule = ["---"] * len(header)
    return "\n".join("| " + " | ".join(map(cell, row)) + " |" for row in (header, rule, *rows))


def path(name: str) -> Path:
    folder.mkdir(parents=True, exist_ok=True)
    return folder / name


def write(name: str, sections: Iterable[str], packages: Sequence[str] = ()) -> str:
    """Writes the sections to `<name>.md`, under the hardware and versions, and returns the text."""
    text = "\n\n".join([f"# {name}", setting(packages), *sections]) + "\n"
    path(f"{name}.md").write_text(text, encoding="utf-8")
    return text


def save(name: str, sections: Iterable[str], packages: Sequence[str] = ()) -> None:
    """As `write`, and prints the text."""
    print(write(name, sections, packages), flush=True)


def setting(packages: Sequence[str]) -> str:
    """The hardware and the versions, in a sentence or two."""
    versions = [f"Python {platform.python_version()}"]
    for package in ("jax", "numpy", *packages):
        try:
            versions.append(f"{package} {importlib.metadata.version(package)}")
        except importlib.metadata.PackageNotFoundError:
            versions.append(f"no {package}")
    device = jax.devices()[0].device_kind
    forced = f", under the {plan} plan" if plan else ""
    hardware = f"{_processor()}, {os.cpu_count()} cores, JAX device {device}{forced}"
    return f"{hardware}. {', '.join(versions)}."


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    for line in listing.read_text().splitlines() if listing.exists() else []:
        if line.startswith("model name"):
            return line.split(":")[1].strip()
    return platform.processor() or platform.machine()
