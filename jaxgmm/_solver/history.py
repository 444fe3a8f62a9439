"""The opt-in record of a solve, step by step."""

from typing import NamedTuple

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
    real = jnp.zeros(length, zero.dtype)
    count = jnp.zeros(length, jnp.int32)
    return History(
        value=real if has_value else None,
        residual=real,
        num_grads=count,
        lipschitz=real,
        guarantee=real,
        restarted=jnp.zeros(length, bool),
        mu=real,
        inner_steps=count,
    )


def record(history: History, index: Array, where: Array, **entries: Array | None) -> History:
    """Writes some fields of one step. Work after a solve's last step is written over that step."""
    length = history.residual.size
    if length == 0:
        return history
    slot = jnp.where(where & (index >= 0), index, length)
    columns = {name: column for name in entries if (column := getattr(history, name)) is not None}
    return history._replace(
        **{name: old.at[slot].set(entries[name], mode="drop") for name, old in columns.items()}
    )
