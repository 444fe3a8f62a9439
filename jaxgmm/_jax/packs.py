"""Work that sees the lanes of a `jax.vmap`, and packs those that are live into small batches."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._jax import platform
from jaxgmm._jax.carry import packer
from jaxgmm._jax.lanes import if_any, while_any, zeros_for
from jaxgmm._jax.platform import Platform, on_accelerator, with_plan
from jaxgmm._jax.reductions import merged
from jaxgmm._jax.sharding import is_sharded

T = TypeVar("T")

# A pack of lanes is sized for vectors of single precision, of which the cache should hold a few.
_BYTES_PER_NUMBER = 4
_CACHED_VECTORS = 4
_FEWEST_PACKED = 16
# A pack costs the same however few of its lanes are live.
_SMALLER_FOR_FEW = 16


class Batch(NamedTuple):
    """A pytree of which some leaves have a leading axis of lanes, and the others are shared."""

    values: Any
    batched: Any  # a bool for each leaf
    lanes: int

    @classmethod
    def of_one(cls, values: Any) -> "Batch":
        return cls(values, jax.tree.map(lambda _: False, values), lanes=1)

    @property
    def shapes(self) -> Any:
        """The shapes and dtypes of the values in one lane."""

        def of_leaf(leaf: Array, has_lanes: bool) -> jax.ShapeDtypeStruct:
            return jax.ShapeDtypeStruct(leaf.shape[has_lanes:], leaf.dtype)

        return jax.tree.map(of_leaf, self.values, self.batched)

    def with_lanes(self, **fields: Array) -> "Batch":
        """The batch with some fields replaced by arrays that have an axis of lanes."""
        batched = self.batched._replace(**dict.fromkeys(fields, True))
        return Batch(self.values._replace(**fields), batched, self.lanes)

    @property
    def axes(self) -> Any:
        return jax.tree.map(lambda has_lanes: 0 if has_lanes else None, self.batched)

    def part(self, select: Callable[[Any], Any]) -> "Batch":
        return self._replace(values=select(self.values), batched=select(self.batched))

    @property
    def is_shared(self) -> bool:
        return not any(jax.tree.leaves(self.batched))

    def take(self, chosen: Array) -> "Batch":
        def of_leaf(leaf: Array, has_lanes: bool) -> Array:
            return take(leaf, chosen) if has_lanes else leaf

        return Batch(jax.tree.map(of_leaf, self.values, self.batched), self.batched, len(chosen))

    def spread(self) -> Any:
        """The values, each with an axis of lanes."""

        def of_leaf(leaf: Array, has_lanes: bool) -> Array:
            return leaf if has_lanes else jax.lax.broadcast(leaf, (self.lanes,))

        return jax.tree.map(of_leaf, self.values, self.batched)

    def map(self, function: Callable[..., T], *by_lane: Any) -> T:
        """`function(values, *by_lane)` in each lane."""
        axes = (self.axes, *[0] * len(by_lane))
        return jax.vmap(function, axes, axis_size=self.lanes)(self.values, *by_lane)

    def lane(self, index: Any) -> Any:
        """The values of one lane."""

        def of_leaf(leaf: Array, has_lanes: bool) -> Array:
            if not has_lanes:
                return leaf
            return jax.lax.dynamic_index_in_dim(leaf, index, 0, False, allow_negative_indices=False)

        return jax.tree.map(of_leaf, self.values, self.batched)

    def in_slices(self, size: int, function: Callable[["Batch"], T]) -> T:
        """`function` of so many lanes at a time, which gives each result an axis of lanes."""
        if size >= self.lanes:
            return function(self)

        @jax.jit
        def of_slice(first: Array) -> T:
            def of_leaf(leaf: Array, has_lanes: bool) -> Array:
                return jax.lax.dynamic_slice_in_dim(leaf, first, size) if has_lanes else leaf

            values = jax.tree.map(of_leaf, self.values, self.batched)
            return function(Batch(values, self.batched, size))

        def fill(index: Array, results: T) -> T:
            # The last slice is moved back to fit.
            first = jnp.minimum(index * size, self.lanes - size)
            write = functools.partial(
                jax.lax.dynamic_update_slice_in_dim, start_index=first, axis=0
            )
            return jax.tree.map(write, results, of_slice(first))

        def for_all(leaf: Array) -> Array:
            return jnp.zeros_like(leaf, shape=(self.lanes, *leaf.shape[1:]))

        blank = jax.tree.map(for_all, zeros_for(of_slice, jnp.int32(0)))
        return jax.lax.fori_loop(jnp.int32(0), jnp.int32(-(-self.lanes // size)), fill, blank)

    def nested(self, inner_batched: Any, inner_lanes: int) -> "Batch":
        """One batch, where each lane holds a batch with these leaves and so many lanes."""

        def of_leaf(leaf: Array, has_outer: bool, has_inner: bool) -> Array:
            if not (has_outer or has_inner):
                return leaf
            leaf = leaf if has_outer else leaf[None]
            leaf = leaf if has_inner else leaf[:, None]
            shape = leaf.shape[2:]
            spread = jnp.broadcast_to(leaf, (self.lanes, inner_lanes, *shape))
            return spread.reshape(self.lanes * inner_lanes, *shape)

        values = jax.tree.map(of_leaf, self.values, self.batched, inner_batched)
        batched = jax.tree.map(operator.or_, self.batched, inner_batched)
        return Batch(values, batched, self.lanes * inner_lanes)


def alone_or_together(alone: Callable[[Any], T], together: Callable[[Batch], T], values: Any) -> T:
    """`alone(values)`, or under `vmap` what `together` gives for all lanes at once.

    Neither may close over a traced value.
    """
    precision = jax.config.values["jax_default_matmul_precision"]
    function = jax.custom_batching.custom_vmap(alone)

    @function.def_vmap
    def _(lanes: int, batched: Any, values: Any) -> tuple[T, Any]:
        # The rule is traced later than the call, outside whatever set the precision.
        with jax.default_matmul_precision(precision):
            result = together(Batch(values, batched[0], lanes))
        return result, jax.tree.map(lambda _: True, result)

    return function(values)


def over_all_lanes(work: Callable[[Batch], T], values: Any, large: Callable[[Any], Any]) -> T:
    """`work` on one batch that holds the lanes of every enclosing `vmap`. It closes over no tracer.

    An axis stays outside the batch if joining it would repeat the `large` part of the values.
    """
    precision = jax.config.values["jax_default_matmul_precision"]

    def on(batch: Batch) -> T:
        def inner(values: Any) -> T:
            return work(batch._replace(values=values))

        function = jax.custom_batching.custom_vmap(inner)

        @function.def_vmap
        def _(lanes: int, batched: Any, values: Any) -> tuple[T, Any]:
            outer = Batch(values, batched[0], lanes)
            of_outer, of_inner = (jax.tree.leaves(large(one.batched)) for one in (outer, batch))
            with jax.default_matmul_precision(precision):
                if batch.lanes > 1 and of_outer != of_inner:
                    result = outer.map(inner)
                else:
                    result = unnested(on(outer.nested(batch.batched, batch.lanes)), lanes)
            return result, jax.tree.map(lambda _: True, result)

        return function(batch.values)

    return jax.tree.map(lambda leaf: leaf[0], on(Batch.of_one(values)))


def lane_after_lane(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Under `vmap` it runs in a loop over the lanes."""
    return jax.custom_batching.sequential_vmap(function)


def unnested(results: T, outer_lanes: int) -> T:
    """The results of a `nested` batch, with an axis for each level."""
    return jax.tree.map(lambda leaf: leaf.reshape(outer_lanes, -1, *leaf.shape[1:]), results)


def where_needed(needed: Array, work: Callable[[Any, T], T], fixed: Any, carry: T, width: int) -> T:
    """`if_any` for a `work(fixed, carry)` that closes over no tracer, and that few lanes need.

    Under `vmap` those are packed into small batches. `width` is as in `while_packed`.
    """
    work = jax.jit(work)

    def alone(values: tuple[Array, Any, T]) -> T:
        needed, fixed, carry = values
        # A test waits for the host, and an accelerator's lone problem nearly always passes it.
        return if_any(needed | on_accelerator(), lambda carry: work(fixed, carry), carry)

    def together(batch: Batch) -> T:
        fixed = batch.part(lambda values: values[1])

        def on_pack(chosen: Array, carry: T) -> T:
            return put(carry, chosen, fixed.take(chosen).map(work, take(carry, chosen)))

        def run(size: int) -> T:
            if size >= batch.lanes:
                return batch.map(alone)
            needed, carry = batch.part(lambda values: values[::2]).spread()
            return in_packs(needed, size, on_pack, carry)

        return with_plan(lambda target: pack_size(target, batch, width, few_are_live=True), run)

    return alone_or_together(alone, together, (needed, fixed, carry))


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

    def together(batch: Batch) -> Any:
        fixed = batch.part(lambda pair: pair[0])
        are_live = jax.vmap(is_packed_live)

        def on_pack(chosen: Array, packed: Any) -> Any:
            is_inside = chosen < batch.lanes
            done = fixed.take(chosen).map(packed_body, take(packed, chosen), is_inside)
            return put(packed, chosen, done)

        def solve(size: int, packed: Any) -> Any:
            if size >= batch.lanes:
                return fixed.map(plain, packed)
            return while_any(
                lambda packed: jnp.any(are_live(packed)),
                lambda packed, _: in_packs(are_live(packed), size, on_pack, packed),
                packed,
            )

        size = functools.partial(pack_size, batch=batch, width=width)
        return with_plan(size, solve, batch.part(lambda pair: pair[1]).spread())

    return unpack(alone_or_together(lambda pair: plain(*pair), together, (fixed, pack(start))))


def in_packs(live: Array, size: int, on_pack: Callable[[Array, T], T], carry: T) -> T:
    """Applies `on_pack(indices, carry)` to the live lanes, `size` at a time.

    The last pack is filled up with indices past the end.
    """
    order = jnp.nonzero(live, size=math.ceil(live.size / size) * size, fill_value=live.size)[0]
    order = order.astype(jnp.int32)
    count = jnp.sum(live, dtype=jnp.int32)

    def one_pack(now: tuple[Array, T], _: Array) -> tuple[Array, T]:
        first, carry = now
        return first + size, on_pack(jax.lax.dynamic_slice_in_dim(order, first, size), carry)

    return while_any(lambda now: now[0] < count, one_pack, (jnp.int32(0), carry))[1]


def take(batch: T, chosen: Array) -> T:
    """Some lanes. An index past the end gets the last."""
    return jax.tree.map(lambda leaf: leaf.at[chosen].get(mode="clip"), batch)


def put(batch: T, chosen: Array, part: T) -> T:
    """The batch with some lanes replaced. An index past the end replaces none."""
    return jax.tree.map(lambda old, new: old.at[chosen].set(new, mode="drop"), batch, part)


def pack_size(target: Platform, batch: Batch, width: int, few_are_live: bool = False) -> int:
    """Large enough for a kernel to outlast its launch, and small enough to stay in the cache."""
    lanes = batch.lanes
    # Packing would move lanes between devices.
    if is_sharded(batch.values) or not platform.uses("packed lanes"):
        return lanes
    lane_bytes = _BYTES_PER_NUMBER * width
    busy = math.ceil(target.launch_bytes / lane_bytes)
    cached = target.cache_bytes // (_CACHED_VECTORS * lane_bytes)
    roomy = min(cached, lanes // 2) // (_SMALLER_FOR_FEW if few_are_live else 1)
    size = max(roomy, busy, _FEWEST_PACKED)
    return math.ceil(lanes / math.ceil(lanes / size))
