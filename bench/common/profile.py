"""Where the time of a compiled call goes, from JAX's profiler."""

import collections
import re
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax

_CONTROL_FLOW = re.compile(r"(while|cond|call|closed_call)\b")
_PRODUCT = re.compile(r" dot\(|gemm|matmul")


def kernel_seconds(call: Callable[[], Any]) -> collections.Counter[str]:
    """By kernel, summed over the threads that launch them."""
    options = jax.profiler.ProfileOptions()
    options.python_tracer_level = 0
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder, profiler_options=options):
            jax.block_until_ready(call())
        profile = jax.profiler.ProfileData.from_file(str(next(Path(folder).rglob("*.xplane.pb"))))
    seconds: Any = collections.Counter()
    lines = (line for plane in profile.planes for line in plane.lines)
    for event in (event for line in lines for event in line.events):
        kernel = dict(event.stats).get("hlo_op")
        if kernel and not _CONTROL_FLOW.match(kernel):
            seconds[kernel] += event.duration_ns / 1e9
    return seconds


def product_seconds(call: Callable[[], Any]) -> float:
    """The time in kernels that hold a matrix product."""
    seconds = kernel_seconds(call)
    modules = [
        module.to_string()
        for program in jax.devices()[0].client.live_executables()
        for module in program.hlo_modules()[:1]
    ]
    # The program that ran is the latest that has all of the kernels.
    text = next((text for text in modules if all(f"{kernel} = " in text for kernel in seconds)), "")
    bodies = dict(re.findall(r"^%?(\S+) \(.*?\{\n(.*?)^\}", text, re.DOTALL | re.MULTILINE))
    total = 0.0
    for kernel, line in re.findall(r"^\s+(?:ROOT )?%?(\S+) = (.*)", text, re.MULTILINE):
        called = re.search(r"calls=%?([\w.\-]+)", line)
        code = line.split("metadata")[0] + (bodies[called[1]] if called else "")
        if _PRODUCT.search(code):
            total += seconds[kernel]
    return total
