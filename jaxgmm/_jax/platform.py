"""Choosing a plan by the device that a program is compiled for.

`jax.default_backend()` would be wrong for a program that is exported or placed elsewhere.
"""

import contextlib
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._jax.tracing import is_eager

T = TypeVar("T")
PlanT = TypeVar("PlanT")


class Platform(NamedTuple):
    # On an accelerator, fewer launches and waits are worth some arithmetic that goes to waste.
    is_accelerator: bool
    cache_bytes: int  # what stays close to the arithmetic units between kernels
    launch_bytes: int  # what can be read in the time that it takes to launch a kernel


CPU = Platform(is_accelerator=False, cache_bytes=2**20, launch_bytes=2_000)
# From the data sheet of an H100.
ACCELERATOR = Platform(is_accelerator=True, cache_bytes=50 * 2**20, launch_bytes=6_700_000)

FastPath = Literal[
    "Gram form",
    "working sets",
    "proposal",
    "splitting",
    "Newton finish",
    "downdates",
    "continuation",
    "blocks of slots",
    "extrapolation",
    "packed lanes",
    "native kernel",
    "column sums",
    "merged reductions",
    "packed scalars",
]

# Both are part of JAX's compilation key, so a program traced under one plan never serves another.
_forced = jax.make_user_context(default_value=None)
_switched_off = jax.make_user_context(default_value=None)


def forced(platform: Platform | None) -> contextlib.AbstractContextManager[Any]:
    """Plans for this platform on every device. Tests and benchmarks run either plan on a CPU so."""
    return _forced(platform)


def without(fast_path: FastPath) -> contextlib.AbstractContextManager[Any]:
    """Plans as usual but for one fast path, so that a benchmark can tell what that is worth."""
    return _switched_off(fast_path)


def uses(fast_path: FastPath) -> bool:
    return _switched_off.value != fast_path


def with_plan(choose: Callable[[Platform], PlanT], work: Callable[..., T], *args: Any) -> T:
    """`work(plan, *args)` with the plan that `choose` makes for the target device.

    Only one plan is compiled, but where the two differ both are traced. So call this around the
    least work that depends on the plan, and keep what both share in a jitted function.
    """
    on_cpu = choose(_forced.value or CPU)
    on_accelerator = choose(_forced.value or ACCELERATOR)
    if on_cpu == on_accelerator:
        return work(on_cpu, *args)
    return jax.lax.platform_dependent(
        *args,
        cpu=lambda *operands: work(on_cpu, *operands),
        default=lambda *operands: work(on_accelerator, *operands),
    )


def by_platform(work: Callable[..., T], *args: Any) -> T:
    """`work(is_accelerator, *args)`."""
    return with_plan(lambda target: target.is_accelerator, work, *args)


def on_accelerator() -> Array:
    """A constant of the compiled program, so the compiler drops the code that it rules out."""
    return by_platform(jnp.bool_)


def runs_at_once_on_cpu(args: Any) -> bool:
    """Whether a jitted call on these would run now, outside any transformation, on one CPU."""
    if not is_eager(args):
        return False
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    devices: set[Any] = {device for array in arrays for device in array.sharding.device_set}
    platforms = [device.platform for device in devices] or [jax.default_backend()]
    return platforms == ["cpu"] and not (_forced.value or CPU).is_accelerator
