"""Calls in a new process, for what can be measured only once in each."""

import concurrent.futures
import multiprocessing
from collections.abc import Callable
from typing import Any, TypeVar

from bench.common.options import PLANS, Options
from jaxgmm._jax import platform

T = TypeVar("T")


def _under_plan(plan: str | None, function: Callable[..., T], *args: Any) -> T:
    with platform.forced(PLANS.get(plan or "")):
        return function(*args)


def in_new_process(options: Options, function: Callable[..., T], *args: Any) -> T:
    """It starts with JAX's default settings, and the plan of the command line."""
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context) as pool:
        return pool.submit(_under_plan, options.plan, function, *args).result()
