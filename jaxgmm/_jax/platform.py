"""What work costs on each kind of device, and the choice of a plan by the device compiled for.

`jax.default_backend()` would be wrong for a program that is exported or placed elsewhere.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax

from jaxgmm._core.checks import is_traced

T = TypeVar("T")
PlanT = TypeVar("PlanT")

_CHEAP_LAUNCH_FLOPS = 10**6


class Costs(NamedTuple):
    """Rough costs in seconds. Plans compare them, so only their ratios matter."""

    launch: float  # of a kernel that does nothing
    wait: float  # for the host to read a predicate
    flop: float  # in a large matrix product
    byte: float  # read from memory
    cache_bytes: int  # what stays close to the arithmetic units between kernels

    @property
    def is_launch_bound(self) -> bool:
        """Whether fewer kernels and waits are worth some arithmetic that goes to waste."""
        return self.launch > _CHEAP_LAUNCH_FLOPS * self.flop


# Two cores of an AMD EPYC. A loop runs on the host, so its test is one more small kernel.
CPU = Costs(launch=1e-7, wait=1e-7, flop=2e-11, byte=5e-11, cache_bytes=2**20)
# An H100 in float32 without tensor cores, from its data sheet and from reports. None is measured.
ACCELERATOR = Costs(launch=2e-6, wait=15e-6, flop=1.5e-14, byte=3e-13, cache_bytes=50 * 2**20)

# Part of JAX's compilation key, so that a program traced under one plan never serves the other.
_forced = jax.make_user_context(default_value=None)


@contextlib.contextmanager
def forced(costs: Costs | None) -> Iterator[None]:
    """Plans with these costs on every device. Tests and benchmarks run either plan on a CPU so."""
    with _forced(costs):
        yield


def with_plan(choose: Callable[[Costs], PlanT], work: Callable[..., T], *args: Any) -> T:
    """`work(plan, *args)` with the plan that `choose` makes from the costs of the target device.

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


def runs_at_once_on_cpu(args: Any) -> bool:
    """Whether a jitted call on these would run now, outside any transformation, on one CPU."""
    arrays = [leaf for leaf in jax.tree.leaves(args) if isinstance(leaf, jax.Array)]
    # Under `jit` even a constant is traced.
    if (
        is_traced([*arrays, jax.lax.stop_gradient(0.0)])
        or not jax.sharding.get_abstract_mesh().empty
    ):
        return False
    devices: set[Any] = {device for array in arrays for device in array.sharding.device_set}
    platforms = [device.platform for device in devices] or [jax.default_backend()]
    return platforms == ["cpu"] and not (_forced.value or CPU).is_launch_bound


def is_sharded(arrays: Any) -> bool:
    """Whether the compiler may have split any of the arrays, or of their types, over devices.

    Inside `shard_map` it has not.
    """
    types = [
        leaf if isinstance(leaf, jax.core.ShapedArray) else jax.typeof(leaf)
        for leaf in jax.tree.leaves(arrays)
    ]
    meshes = [kind.sharding.mesh for kind in types]
    return any(
        size > 1 and name not in mesh.manual_axes
        for mesh in meshes
        for name, size in mesh.shape.items()
    )
