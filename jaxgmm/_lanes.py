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


@jax.custom_batching.custom_vmap
def any_lane(flag: Array) -> Array:
    """`flag`, or under `vmap` whether it holds in any lane."""
    return flag


@any_lane.def_vmap
def _(size: int, batched: Any, flag: Array) -> tuple[Array, bool]:
    return any_lane(jnp.any(flag)), False


def while_any(is_live: Callable[[T], Array], body: Callable[[T, Array], T], start: T) -> T:
    """Repeats `body(carry, live)` while a lane is live. The body must leave other lanes as they are."""
    return jax.lax.while_loop(lambda c: any_lane(is_live(c)), lambda c: body(c, is_live(c)), start)


def if_any(needed: Array, work: Callable[[T], T], carry: T) -> T:
    """`work(carry)` if a lane needs it, else `carry`. The work must leave other lanes as they are."""
    return jax.lax.cond(any_lane(needed), work, lambda same: same, carry)
