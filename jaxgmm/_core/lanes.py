"""Control flow that stays cheap under `jax.vmap`, and takes few kernels.

With a batched predicate, `while_loop` selects over its whole carry on every pass and `cond` runs
both branches. Here the predicate is reduced over the lanes, and the caller masks the little that
changes. Every body has its scalars packed and its reductions merged.
"""

import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.interpreters.ad import zeros_like_aval

from jaxgmm._core.carry import packer
from jaxgmm._core.platform import Costs, is_sharded, with_plan
from jaxgmm._core.reductions import merged

T = TypeVar("T")

# A block of passes is long enough for its one wait to cost each no more than this many launches.
_LAUNCHES_PER_WAIT = 2
# A pack of lanes is sized for vectors of single precision, of which the cache should hold a few.
_BYTES_PER_NUMBER = 4
_CACHED_VECTORS = 4
_FEWEST_PACKED = 16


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


def typed_as(flag: Array, carry: T) -> T:
    """`carry`, with the mesh of `flag` and varying over devices as it does.

    Loops refuse a carry whose type changes.
    """
    if jax.sharding.get_abstract_mesh().empty:
        return carry
    return jax.tree.map(lambda leaf: jnp.where(flag, leaf, leaf), carry)


def zeros_for(function: Callable[..., T], *args: Any) -> T:
    """Zeros with the types of `function(*args)`, for a loop to start from."""
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return jax.tree.unflatten(jax.tree.structure(shapes), map(zeros_like_aval, traced.out_avals))


def if_any(needed: Array, work: Callable[[T], T], carry: T) -> T:
    """`work(carry)` if a lane needs it, else `carry`. The work must leave other lanes as they are.

    A skipped branch copies its carry, so pass it only what the work changes.
    """
    pack, unpack = packer(carry)
    branch = merged(lambda packed: typed_as(needed, pack(work(unpack(packed)))))
    start = typed_as(needed, pack(carry))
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
        return typed_as(live, pack(body(carry, live)))

    def loop(passes: int, packed: Any) -> Any:
        def block(packed: Any) -> Any:
            if passes == 1:
                return one_pass(packed)
            return jax.lax.fori_loop(0, passes, lambda _, packed: one_pass(packed), packed)

        return jax.lax.while_loop(lambda packed: any_lane(is_live(unpack(packed))), block, packed)

    first = typed_as(is_live(start), pack(start))
    return unpack(with_plan(passes_per_test, loop, first) if in_blocks else loop(1, first))


def passes_per_test(costs: Costs) -> int:
    return math.ceil(costs.wait / (_LAUNCHES_PER_WAIT * costs.launch))


def while_packed(
    is_live: Callable[[T], Array],
    body: Callable[[Any, T, Array], T],
    fixed: Any,
    start: T,
    width: int,
) -> T:
    """`while_any` for a `body(fixed, carry, live)` that closes over no traced value.

    Under `vmap`, each sweep packs the lanes that are still live into small batches, so that
    finished ones cost nothing. `width` is the length of the vectors that a lane works on.
    """
    precision = jax.config.values["jax_default_matmul_precision"]
    # Scalars that share an array are also gathered and scattered together.
    pack, unpack = packer(start)

    def is_packed_live(packed: Any) -> Array:
        return is_live(unpack(packed))

    @jax.jit
    @merged
    def packed_body(fixed: Any, packed: Any, live: Array) -> Any:
        return pack(body(fixed, unpack(packed), live))

    def plain(fixed: Any, packed: Any) -> Any:
        return while_any(is_packed_live, lambda now, live: packed_body(fixed, now, live), packed)

    loop = jax.custom_batching.custom_vmap(plain)

    @loop.def_vmap
    def _(lanes: int, batched: Any, fixed: Any, packed: Any) -> tuple[Any, Any]:
        axes = jax.tree.map(lambda has_lanes: 0 if has_lanes else None, batched[0])
        packed = jax.tree.map(
            lambda leaf, has_lanes: leaf if has_lanes else jax.lax.broadcast(leaf, (lanes,)),
            packed,
            batched[1],
        )

        def choose(costs: Costs) -> int:
            return lanes if is_sharded((fixed, packed)) else _pack_size(costs, lanes, width)

        def solve(size: int, fixed: Any, packed: Any) -> Any:
            if size >= lanes:
                return jax.vmap(plain, (axes, 0))(fixed, packed)

            def on_pack(chosen: Array, part: Any) -> Any:
                own = jax.tree.map(
                    lambda leaf, has_lanes: _take(leaf, chosen) if has_lanes else leaf,
                    fixed,
                    batched[0],
                )
                return jax.vmap(packed_body, (axes, 0, 0))(own, part, chosen < lanes)

            return _in_sweeps(jax.vmap(is_packed_live), on_pack, packed, size)

        # The rule is traced later than the call, outside whatever set the precision.
        with jax.default_matmul_precision(precision):
            return with_plan(choose, solve, fixed, packed), jax.tree.map(lambda _: True, packed)

    return unpack(loop(fixed, pack(start)))


def _in_sweeps(
    are_live: Callable[[T], Array], on_pack: Callable[[Array, T], T], batch: T, size: int
) -> T:
    """Applies `on_pack(indices, lanes)` to the live lanes, `size` at a time, until there are none.

    The last pack of a sweep is filled up with indices past the end.
    """

    def sweep(batch: T) -> T:
        live = are_live(batch)
        order = jnp.nonzero(live, size=math.ceil(live.size / size) * size, fill_value=live.size)[0]

        def one_pack(carry: tuple[Array, T]) -> tuple[Array, T]:
            first, batch = carry
            chosen = jax.lax.dynamic_slice_in_dim(order, first, size)
            done = on_pack(chosen, jax.tree.map(lambda leaf: _take(leaf, chosen), batch))
            batch = jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), batch, done)
            return first + size, batch

        count = jnp.sum(live, dtype=jnp.int32)
        packs = while_any(
            lambda now: now[0] < count, lambda now, _: one_pack(now), (jnp.int32(0), batch)
        )
        return packs[1]

    return while_any(lambda batch: jnp.any(are_live(batch)), lambda batch, _: sweep(batch), batch)


def _take(leaf: Array, chosen: Array) -> Array:
    return leaf.at[chosen].get(mode="clip")


def _pack_size(costs: Costs, lanes: int, width: int) -> int:
    """Large enough for a kernel to outlast its launch, and small enough to stay in the cache."""
    lane_bytes = _BYTES_PER_NUMBER * width
    busy = math.ceil(costs.launch / (costs.byte * lane_bytes))
    cached = costs.cache_bytes // (_CACHED_VECTORS * lane_bytes)
    size = max(min(cached, lanes // 2), busy, _FEWEST_PACKED)
    return math.ceil(lanes / math.ceil(lanes / size))
