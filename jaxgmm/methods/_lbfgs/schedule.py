"""Whose pass it is: the quasi-Newton proposer's, or the safeguard's."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree

# The safeguard takes a step after at most this many trials, which is what keeps its rate.
_LONGEST_STREAK = 30
_MOST_BACKTRACKS = 3
# The success rate is an average over about this many trials. Below the second figure it is poor,
# and after a takeover it starts again from the third.
_TRIALS_AVERAGED = 8
_POOR_RATE = 0.125
_FRESH_RATE = 1.5 * _POOR_RATE
_SHORTEST_TAKEOVER = 4
_LONGEST_TAKEOVER = 1024


class Schedule(NamedTuple):
    guard_steps: Array  # that the safeguard takes before the next trial
    is_base_stale: Array  # it has moved the iterate, so the base must follow first
    streak: Array  # trials since its last step
    backtracks: Array  # in a row
    fraction: Array  # of the quasi-Newton step to try
    success_rate: Array  # the recent share of trials that did as well as a plain step is sure to
    takeover: Array  # its steps the next time that this rate is poor


def start(one: Array) -> Schedule:
    none = jnp.int32(0)
    return Schedule(
        guard_steps=none,
        is_base_stale=jnp.bool_(False),
        streak=none,
        backtracks=none,
        fraction=one,
        success_rate=one,
        takeover=jnp.int32(_SHORTEST_TAKEOVER),
    )


def after_trial(old: Schedule, accepted: Array, succeeded: Array, fraction: Array) -> Schedule:
    """Takeovers back off exponentially: each poor spell doubles the next, a good one halves it."""
    rate = old.success_rate
    rate += (succeeded.astype(rate.dtype) - rate) / _TRIALS_AVERAGED
    going = old._replace(
        streak=old.streak + 1,
        backtracks=jnp.where(accepted, 0, old.backtracks + 1),
        fraction=fraction,
        success_rate=rate,
    )

    is_poor = rate < _POOR_RATE
    takeover = jnp.where(is_poor, 2 * old.takeover, old.takeover >> 1)
    ended = start(jnp.ones_like(rate))._replace(
        guard_steps=jnp.where(is_poor, old.takeover, 1),
        success_rate=jnp.maximum(rate, _FRESH_RATE),
        takeover=jnp.clip(takeover, _SHORTEST_TAKEOVER, _LONGEST_TAKEOVER),
    )
    is_over = is_poor | (going.backtracks > _MOST_BACKTRACKS) | (going.streak >= _LONGEST_STREAK)
    return tree.select(is_over, ended, going)


def after_refresh(old: Schedule, finite: Array) -> Schedule:
    """The base has followed the iterate, unless f or its gradient is not finite there."""
    return old._replace(is_base_stale=~finite, guard_steps=(~finite).astype(jnp.int32))


def after_guard(old: Schedule, accepted: Array, has_moved: Array) -> Schedule:
    return old._replace(
        guard_steps=old.guard_steps - accepted.astype(jnp.int32),
        is_base_stale=old.is_base_stale | has_moved,
    )
