"""Control flow that stays cheap under `jax.vmap`, and takes few kernels.

With a batched predicate, `while_loop` selects over its whole carry on every pass and `cond` runs
both branches. Here the predicate is reduced over the lanes, and the caller masks the little that
changes. Every body has its scalars packed and its reductions merged.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.ad import zeros_like_aval

from jaxgmm._jax.carry import packer
from jaxgmm._jax.platform import Platform, with_plan
from jaxgmm._jax.reductions import merged
from jaxgmm._jax.sharding import match_sharding

T = TypeVar("T")

# A wait for the host takes about as long as eight launches, so this many passes share one.
_PASSES_PER_WAIT = 4


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds in any lane."""
    return flag


@any_lane.def_vmap
def _(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


@jax.custom_batching.custom_vmap
def of_least_lane(rank: Array, values: Any, shared: Array) -> Any:
    """`values`, or under `vmap` each entry from the first lane in which its `rank` is least.

    All have one shape. Lanes that differ in `shared` keep their own values.
    """
    return values


@of_least_lane.def_vmap
def _(size: int, batched: Any, rank: Array, values: Any, shared: Array) -> tuple[Any, Any]:
    if batched[2]:
        return values, batched[1]
    ranks = rank if batched[0] else rank[None]
    least = jnp.argmin(ranks, 0, keepdims=True)
    chosen = jax.tree.map(
        lambda leaf, has_lanes: jnp.take_along_axis(leaf, least, 0)[0] if has_lanes else leaf,
        values,
        batched[1],
    )
    return of_least_lane(jnp.min(ranks, 0), chosen, shared), jax.tree.map(lambda _: False, values)


@jax.custom_batching.custom_vmap
def lane_count(like: Array) -> Array:
    """1, or under `vmap` the number of lanes in which the integer `like` may differ."""
    return jnp.ones_like(like)


@lane_count.def_vmap
def _(size: int, batched: Any, like: Array) -> tuple[Array, bool]:
    return size * lane_count(jnp.zeros_like(like, shape=())), False


def zeros_for(function: Callable[..., T], *args: Any) -> T:
    """Zeros with the types of `function(*args)`, for a loop to start from."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(zeros_like_aval, traced.out_avals))


def if_any(needed: Array, work: Callable[[T], T], carry: T) -> T:
    """`work(carry)` if a lane needs it, else `carry`. The work must leave other lanes as they are.

    A skipped branch copies its carry, so pass it only what the work changes.
    """
    pack, unpack = packer(carry)
    branch = merged(lambda packed: match_sharding(needed, pack(work(unpack(packed)))))
    start = match_sharding(needed, pack(carry))
    return unpack(jax.lax.cond(any_lane(needed), branch, lambda same: same, start))


def while_any(
    is_live: Callable[[T], Array],
    body: Callable[[T, Array], T],
    start: T,
    *,
    in_blocks: bool = False,
) -> T:
    """Repeats `body(carry, live)` while a lane is live. It must leave other lanes as they are.

    On an accelerator each test of a loop waits for the host. `in_blocks` then takes several passes
    to each test, of which the last few may have no live lane: it suits loops of many passes.
    """
    pack, unpack = packer(start)

    @jax.jit
    @merged
    def one_pass(packed: Any) -> Any:
        carry = unpack(packed)
        live = is_live(carry)
        return match_sharding(live, pack(body(carry, live)))

    @merged
    def goes_on(packed: Any) -> Array:
        return any_lane(is_live(unpack(packed)))

    def loop(passes: int, packed: Any) -> Any:
        def block(packed: Any) -> Any:
            if passes == 1:
                return one_pass(packed)
            return jax.lax.fori_loop(0, passes, lambda _, packed: one_pass(packed), packed)

        return jax.lax.while_loop(goes_on, block, packed)

    first = match_sharding(is_live(start), pack(start))
    return unpack(with_plan(passes_per_test, loop, first) if in_blocks else loop(1, first))


def passes_per_test(target: Platform) -> int:
    return _PASSES_PER_WAIT if target.is_accelerator else 1
