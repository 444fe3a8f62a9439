"""The opt-in record of a solve, step by step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array


class History(NamedTuple):
    """Arrays of length `max_steps`. Entry k describes step k + 1, and is valid for k < `num_steps`.

    Attributes:
        value: F at the iterate; `None` when Ψ's value is unknown.
        residual: The figure compared with `tol`.
        num_grads: Gradients so far.
        lipschitz: The accepted estimate of L.
        guarantee: The paper's A, counted from the last restart. It is 0 at a step that ends a run.
        restarted: Whether a run ended with this step.
        mu: The growth parameter of `Restarted`, given or estimated, and 0 where there is none.
        inner_steps: Steps of the inner solver.
    """

    value: Array | None
    residual: Array
    num_grads: Array
    lipschitz: Array
    guarantee: Array
    restarted: Array
    mu: Array
    inner_steps: Array


def blank(length: int, zero: Array, has_value: bool) -> History:
    real, count = jnp.zeros(length, zero.dtype), jnp.zeros(length, jnp.int32)
    return History(real if has_value else None, real, count, real, real, jnp.zeros(length, bool), real, count)


def record(history: History, index: Array, entry: History, where: Array) -> History:
    length = history.residual.size
    if length == 0:
        return history
    slot = jnp.where(where, index, length)
    return jax.tree.map(lambda column, item: column.at[slot].set(item, mode="drop"), history, entry)
