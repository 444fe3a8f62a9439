"""Counts the values and gradients of f that a compiled program really takes."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.experimental import io_callback


@dataclasses.dataclass
class Tally:
    values: int = 0  # with a gradient or without
    values_by_gradient: list[int] = dataclasses.field(default_factory=list)

    @property
    def grads(self) -> int:
        return len(self.values_by_gradient)


# Compiled programs keep their callbacks, so those write to whichever tally is the latest.
_latest = Tally()


def _count_value() -> None:
    _latest.values += 1


def _count_gradient() -> None:
    _latest.values_by_gradient.append(_latest.values)


@functools.cache
def tallied(fun: Callable[..., Array]) -> Callable[..., Array]:
    """`fun` with a further argument after x, which turns counting on when it is positive."""

    def tap(counting: Array, event: Callable[[], None]) -> None:
        jax.lax.cond(counting > 0, lambda: io_callback(event, None, ordered=True), lambda: None)

    def forward(x: Array, counting: Array) -> tuple[Array, Array]:
        tap(counting, _count_value)
        return x, counting

    def backward(counting: Array, cotangent: Array) -> tuple[Array, None]:
        tap(counting, _count_gradient)
        return cotangent, None

    watched = jax.custom_vjp(lambda x, counting: forward(x, counting)[0])
    watched.defvjp(forward, backward)
    return lambda x, counting, *args: fun(watched(x, counting), *args)


def count(call: Callable[[], Any]) -> tuple[Any, Tally]:
    """The result of a call, and what it asked of tallied functions."""
    global _latest
    _latest = Tally()
    result = jax.block_until_ready(call())
    jax.effects_barrier()
    return result, _latest
