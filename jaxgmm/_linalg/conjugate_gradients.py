"""The one driver of conjugate gradients (Hestenes and Stiefel, 1952), on pytrees and by lane."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.lanes import while_any

Linear = Callable[[ArrayTree], ArrayTree]


class Descent(NamedTuple):
    solution: ArrayTree
    residual: ArrayTree
    direction: ArrayTree
    squared_residual: Array
    steps: Array
    is_curved: Array  # False once a direction has had no positive curvature


class Monitor(NamedTuple):
    """The caller's part: when to stop, and what to note down on the way."""

    goes_on: Callable[[Descent, Any], Array]  # given the notes
    # The new notes, from the notes, the descent before a step and after it, and the curvature met.
    observe: Callable[[Any, Descent, Descent, Array], Any] | None = None
    notes: Any = None  # at the start


def conjugate_gradients(
    operator: Linear, rhs: ArrayTree, monitor: Monitor, max_steps: ArrayLike, live: Array
) -> tuple[Descent, Any]:
    """Solves `operator(x) = rhs` from x = 0, and returns the last descent and the monitor's notes.

    The operator must be symmetric, and `rhs` of order 1 so that its squares stay in range. A
    direction without positive curvature ends the solve before any step along it.
    """

    def is_live(carry: tuple[Descent, Any]) -> Array:
        descent, notes = carry
        can_step = live & descent.is_curved & (descent.steps < max_steps)
        return can_step & monitor.goes_on(descent, notes)

    def step(carry: tuple[Descent, Any], live: Array) -> tuple[Descent, Any]:
        old, notes = carry
        new, curvature = _descend(operator, old, live)
        if monitor.observe is not None:
            notes = tree.select(live, monitor.observe(notes, old, new, curvature), notes)
        return new, notes

    square = tree.inner(rhs, rhs)
    first = Descent(
        solution=tree.zeros_like(rhs),
        residual=rhs,
        direction=rhs,
        squared_residual=square,
        steps=jnp.zeros_like(square, jnp.int32),
        is_curved=jnp.ones_like(square, bool),
    )
    return while_any(is_live, step, (first, monitor.notes))


def _descend(operator: Linear, old: Descent, live: Array) -> tuple[Descent, Array]:
    """One step, and the curvature along its direction."""
    image = operator(old.direction)
    curvature = tree.inner(old.direction, image)
    length = old.squared_residual / curvature
    residual = tree.add_scaled(old.residual, -length, image)
    square = tree.inner(residual, residual)
    is_curved = (curvature > 0) & jnp.isfinite(square)
    new = Descent(
        solution=tree.add_scaled(old.solution, length, old.direction),
        residual=residual,
        direction=tree.add_scaled(residual, square / old.squared_residual, old.direction),
        squared_residual=square,
        steps=old.steps + 1,
        is_curved=is_curved,
    )
    stopped = old._replace(is_curved=old.is_curved & ~live)
    return tree.select(live & is_curved, new, stopped), curvature
