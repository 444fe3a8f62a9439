"""The homotopy for a batch: lanes run in packs, and move up to more slots as they need them."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._jax import platform
from jaxgmm._jax.lanes import typed_as, while_any, zeros_for
from jaxgmm._jax.packs import Batch, in_packs, put, take
from jaxgmm._jax.platform import Costs
from jaxgmm.linear._proposers import homotopy
from jaxgmm.linear._proposers.homotopy import Net, State

_NUMBER_BYTES = 4
_VECTORS_PER_LANE = 4
# In units of the cache: the states that wait between two tiers, a pack of the first tier, and one
# of a later tier. Few lanes reach those, and a pack costs the same however few it holds.
_CACHES_PER_CHUNK = 16
_CACHES_PER_FIRST_PACK = 8
_CACHES_PER_LATER_PACK = 4
_FEWEST_LATER_PACKS = 4
_FEWEST_PACKED = 8
_STEPS_PER_TEST = 4
# Below the last tier, a pack does not wait for its slowest lanes, up to one in so many.
_LANES_PER_STRAGGLER = 8
# The rival's set-up is worth it if one lane in so many would leave for it.
_LANES_PER_LEAVER = 3


class Tiers(NamedTuple):
    capacities: tuple[int, ...]
    has_rival: bool  # another proposer takes the lanes that do not suit the homotopy


class Codes(NamedTuple):
    w: Array
    steps: Array
    has_ended: Array


class _Sizes(NamedTuple):
    chunk: int
    packs: tuple[int, ...]  # for each tier


class _Progress(NamedTuple):
    codes: Codes
    # Most lanes of a pack have filled the last tier. Harder ones come next, and need not try.
    is_dense: Array
    # Of the chunk: which lanes go on, and their states as each tier but the last has left them.
    going: Array
    states: tuple[State, ...]


def solve(nets: Batch, live: Array, tiers: Tiers) -> Codes:
    """A lane that is not live, or that needs more slots than the last capacity, has not ended."""
    if platform.is_sharded(nets.values):
        # Packing would move lanes between devices.
        states = nets.map(lambda net, live: homotopy.start(net, tiers.capacities[-1], live), live)
        codes = nets.map(_codes, _advanced(nets, states, live, stragglers=0))
        return codes._replace(has_ended=codes.has_ended & live)
    sizes = functools.partial(_sizes, nets, tiers.capacities)
    return platform.with_plan(sizes, functools.partial(_in_chunks, nets, tiers), live)


def _sizes(nets: Batch, capacities: tuple[int, ...], costs: Costs) -> _Sizes:
    def evenly(lanes: int, most: float) -> int:
        return math.ceil(lanes / math.ceil(lanes / max(most, _FEWEST_PACKED)))

    def cached(capacity: int) -> float:
        p = nets.values.correlations.shape[-1]
        own_rows = 0 if nets.part(lambda net: net.gram).is_shared else capacity
        numbers = capacity**2 + (_VECTORS_PER_LANE + own_rows) * p
        return costs.cache_bytes / (_NUMBER_BYTES * numbers)

    first, *later = capacities
    chunk = evenly(nets.lanes, _CACHES_PER_CHUNK * cached(max(capacities[:-1], default=first)))
    most = chunk if costs.is_launch_bound else chunk / _FEWEST_LATER_PACKS
    packs = [evenly(chunk, _CACHES_PER_FIRST_PACK * cached(first))]
    packs += [evenly(chunk, min(most, _CACHES_PER_LATER_PACK * cached(size))) for size in later]
    return _Sizes(chunk=chunk, packs=tuple(packs))


def _in_chunks(nets: Batch, tiers: Tiers, sizes: _Sizes, live: Array) -> Codes:
    # Lanes that have about as far to go take about as many steps, and so should share a pack.
    order = jnp.argsort(nets.map(homotopy.first_excess).astype(jnp.float32)).astype(jnp.int32)
    order = jnp.pad(order, (0, -nets.lanes % sizes.chunk), constant_values=nets.lanes)

    def one_chunk(progress: _Progress, lanes: Array) -> tuple[_Progress, None]:
        progress = progress._replace(going=(lanes < nets.lanes) & take(live, lanes))
        for tier, size in enumerate(sizes.packs):
            on_pack = functools.partial(_on_pack, nets, lanes, tiers, tier)
            progress = in_packs(progress.going & ~progress.is_dense, size, on_pack, progress)
        return progress, None

    def blank(capacity: int, lanes: int, convert: Any = lambda net, state: state) -> Any:
        def of_lane(net: Net) -> Any:
            return convert(net, homotopy.start(net, capacity, jnp.bool_(False)))

        return zeros_for(lambda: nets.take(jnp.zeros(lanes, jnp.int32)).map(of_lane))

    first = _Progress(
        codes=blank(1, nets.lanes, _codes),
        is_dense=jnp.bool_(False),
        going=live[: sizes.chunk],
        states=tuple(blank(capacity, sizes.chunk) for capacity in tiers.capacities[:-1]),
    )
    first = typed_as(jnp.any(live), first)
    return lax.scan(one_chunk, first, order.reshape(-1, sizes.chunk))[0].codes


def _on_pack(
    nets: Batch, lanes: Array, tiers: Tiers, tier: int, chosen: Array, old: _Progress
) -> _Progress:
    """Runs some of a chunk's lanes in one tier."""
    capacity = tiers.capacities[tier]
    is_inside = (chosen < len(lanes)) & ~old.is_dense
    own_lanes = jnp.where(is_inside, take(lanes, chosen), nets.lanes)
    own = nets.take(own_lanes)
    if tier:
        widen = jax.vmap(functools.partial(homotopy.widened, capacity=capacity))
        states = widen(take(old.states[tier - 1], chosen))
    else:
        states = own.map(lambda net, live: homotopy.start(net, capacity, live), is_inside)
    is_last = tier == len(old.states)
    stragglers = 0 if is_last else jnp.sum(is_inside) // _LANES_PER_STRAGGLER
    states = _advanced(own, states, is_inside, stragglers)
    codes = own.map(_codes, states)
    going = is_inside & ~codes.has_ended
    new = old._replace(codes=put(old.codes, own_lanes, codes))
    if is_last:
        is_dense = tiers.has_rival & (2 * jnp.sum(going) > len(chosen))
        return new._replace(is_dense=old.is_dense | is_dense)
    if tiers.has_rival and tier == 0:
        would_leave = going & own.map(homotopy.is_dense_and_mild, states)
        are_enough = _LANES_PER_LEAVER * jnp.sum(would_leave) > jnp.sum(is_inside)
        going &= ~(would_leave & are_enough)
    kept = (*old.states[:tier], put(old.states[tier], chosen, states), *old.states[tier + 1 :])
    return new._replace(going=put(old.going, chosen, going), states=kept)


def _advanced(nets: Batch, states: State, counts: Array, stragglers: Any) -> State:
    """Until no more than the `stragglers` are moving, of the lanes that count."""

    def is_busy(states: State) -> Array:
        phases = jax.vmap(lambda state: state.progress.phase)(states)
        return jnp.sum(counts & (phases == homotopy.MOVING)) > stragglers

    def some_steps(states: State, _: Array) -> State:
        signs = jax.vmap(lambda state: state.slots.signs)(states)
        capacity = signs.shape[1]
        filled = jnp.max(jnp.where(signs != 0, jnp.arange(1, capacity + 1, dtype=jnp.int32), 0))

        def one_step(taken: Array, states: State) -> State:
            step = functools.partial(homotopy.step, filled=jnp.minimum(filled + taken, capacity))
            return nets.map(step, states)

        return lax.fori_loop(jnp.int32(0), jnp.int32(_STEPS_PER_TEST), one_step, states)

    return while_any(is_busy, some_steps, states)


def _codes(net: Net, state: State) -> Codes:
    return Codes(
        w=homotopy.coefficients(net, state),
        steps=state.progress.steps.astype(jnp.int32),
        has_ended=state.progress.phase == homotopy.ENDED,
    )
