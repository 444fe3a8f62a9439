"""Control flow that stays cheap under `jax.vmap`.

With a batched predicate, `while_loop` selects over its whole carry on every pass and `cond` runs both
branches. Here the predicate is reduced over the lanes, and the caller masks the little that changes.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

T = TypeVar("T")

# On a CPU, a packed batch holds about this many numbers in each vector, so that it stays in the cache.
_PACKED_NUMBERS = 2**16
_FEWEST_PACKED = 16


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds in any lane."""
    return flag


@any_lane.def_vmap
def _(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


def typed_as(flag: Array, carry: T) -> T:
    """`carry`, with the mesh of `flag` and varying over devices as it does. Loops refuse a carry whose type changes."""
    if jax.sharding.get_abstract_mesh().empty:
        return carry
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), carry)


def while_any(is_live: Callable[[T], Array], body: Callable[[T, Array], T], start: T) -> T:
    """Repeats `body(carry, live)` while a lane is live. The body must leave other lanes as they are."""

    def once(carry: T) -> T:
        live = is_live(carry)
        return typed_as(live, body(carry, live))

    return jax.lax.while_loop(lambda c: any_lane(is_live(c)), once, typed_as(is_live(start), start))


def if_any(needed: Array, work: Callable[[T], T], carry: T) -> T:
    """`work(carry)` if a lane needs it, else `carry`. The work must leave other lanes as they are."""
    return jax.lax.cond(
        any_lane(needed), lambda c: typed_as(needed, work(c)), lambda c: c, typed_as(needed, carry)
    )


@jax.custom_batching.custom_vmap
def lane_mean(array: Array) -> Array:
    """`array`, or under `vmap` the mean of its non-negative entries over the lanes."""
    return array


@lane_mean.def_vmap
def _(size: int, batched: Any, array: Array) -> tuple[Array, bool]:
    # A lane with bad input must not spoil the others.
    sound = jnp.all((array >= 0) & (array <= 1), tuple(range(1, array.ndim)), keepdims=True)
    total = jnp.sum(jnp.where(sound, array, 0), 0)
    return lane_mean(total / jnp.maximum(jnp.sum(sound, dtype=total.dtype), 1)), False


@jax.custom_batching.custom_vmap
def lane_count(like: Array) -> Array:
    """1, or under `vmap` the number of lanes in which the integer `like` may differ."""
    return jnp.ones_like(like)


@lane_count.def_vmap
def _(size: int, batched: Any, like: Array) -> tuple[Array, bool]:
    return size * lane_count(jnp.zeros_like(like, shape=())), False


def is_sharded(arrays: Any) -> bool:
    """Whether the compiler may have spread any of the arrays over devices. Inside `shard_map` it has not."""
    meshes = [jax.typeof(leaf).sharding.mesh for leaf in jax.tree.leaves(arrays)]
    return any(
        size > 1 and name not in mesh.manual_axes
        for mesh in meshes
        for name, size in mesh.shape.items()
    )


def while_packed(
    is_live: Callable[[T], Array],
    body: Callable[[Any, T, Array], T],
    fixed: Any,
    start: T,
    width: int,
) -> T:
    """`while_any` for a `body(fixed, carry, live)` that closes over no traced value.

    Under `vmap`, each sweep packs the lanes that are still live into small batches, so that finished ones
    cost nothing. `width` is the length of the vectors that a lane works on.
    """
    body, precision = jax.jit(body), jax.config.values["jax_default_matmul_precision"]

    def plain(fixed: Any, start: T) -> T:
        return while_any(is_live, lambda carry, live: body(fixed, carry, live), start)

    packed = jax.custom_batching.custom_vmap(plain)

    @packed.def_vmap
    def _(lanes: int, batched: Any, fixed: Any, start: T) -> tuple[T, Any]:
        axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, batched[0])
        start = jax.tree.map(
            lambda x, has: x if has else jax.lax.broadcast(x, (lanes,)), start, batched[1]
        )
        size = _pack_size(lanes, width)

        def take(whole: Any, has_lanes: Any, chosen: Array) -> Any:
            return jax.tree.map(
                lambda x, has: x.at[chosen].get(mode="clip") if has else x, whole, has_lanes
            )

        def sweep(carry: T, _: Array) -> T:
            live = jax.vmap(is_live)(carry)
            order = jnp.nonzero(live, size=-(-lanes // size) * size, fill_value=lanes)[0]

            def one_pack(state: tuple[Array, T], _: Array) -> tuple[Array, T]:
                first, carry = state
                chosen = jax.lax.dynamic_slice_in_dim(order, first, size)
                pack = (
                    take(fixed, batched[0], chosen),
                    take(carry, everywhere, chosen),
                    chosen < lanes,
                )
                done = jax.vmap(body, (axes, 0, 0))(*pack)
                return first + size, jax.tree.map(
                    lambda x, new: x.at[chosen].set(new, mode="drop"), carry, done
                )

            return while_any(
                lambda state: state[0] < jnp.sum(live), one_pack, (jnp.int32(0), carry)
            )[1]

        everywhere = jax.tree.map(lambda _: True, start)
        # The rule is traced later than the call, outside whatever set the precision.
        with jax.default_matmul_precision(precision):
            if size >= lanes or is_sharded((fixed, start)):
                return jax.vmap(plain, (axes, 0))(fixed, start), everywhere
            return while_any(
                lambda carry: jnp.any(jax.vmap(is_live)(carry)), sweep, start
            ), everywhere

    return packed(fixed, start)


def _pack_size(lanes: int, width: int) -> int:
    """An accelerator needs large batches to be busy, and a CPU small ones to stay in its cache."""
    if jax.default_backend() != "cpu":
        return max(lanes // 4, 256)
    size = max(min(_PACKED_NUMBERS // width, lanes // 2), _FEWEST_PACKED)
    return -(-lanes // -(-lanes // size))
