"""The linearised optimality condition, which both a Newton step and an implicit derivative solve.

At a solution x = prox(x − t∇f(x), t). With D the Jacobian of the prox and H the Hessian of f, the Jacobian of
that condition is I − D(I − tH). It is not symmetric, but δ = rhs + Dz turns its system into one that is:
(D − D² + tDHD)z = D(I − tH)·rhs, which lives on the active set and needs no knowledge of the penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from jaxgmm import _tree as tree
from jaxgmm._lanes import while_any

Linear = Callable[[ArrayTree], ArrayTree]


class _Descent(NamedTuple):
    solution: ArrayTree
    residual: ArrayTree
    direction: ArrayTree
    square: Array
    steps: Array
    curved: Array


def solve(
    prox_jacobian: Linear, step_hessian: Linear, rhs: ArrayTree, tol: ArrayLike, max_steps: ArrayLike, live: Array
) -> tuple[ArrayTree, Array]:
    """δ with δ − D(δ − tHδ) ≈ rhs, and the products with tH that it took."""

    def symmetric(z: ArrayTree) -> ArrayTree:
        moved = prox_jacobian(z)
        return prox_jacobian(tree.add(tree.sub(z, moved), step_hessian(moved)))

    z, steps = conjugate_gradients(symmetric, prox_jacobian(tree.sub(rhs, step_hessian(rhs))), tol, max_steps, live)
    return tree.add(rhs, prox_jacobian(z)), steps + 1


def conjugate_gradients(
    operator: Linear, rhs: ArrayTree, tol: ArrayLike, max_steps: ArrayLike, live: Array
) -> tuple[ArrayTree, Array]:
    """Stops at a relative residual of `tol`, or at a direction without positive curvature."""
    size = tree.norm(rhs)
    unit = tree.scale(1 / jnp.where(size > 0, size, 1), rhs)

    def descend(old: _Descent, live: Array) -> _Descent:
        image = operator(old.direction)
        curvature = tree.inner(old.direction, image)
        length = old.square / curvature
        residual = tree.add_scaled(old.residual, -length, image)
        square = tree.inner(residual, residual)
        direction = tree.add_scaled(residual, square / old.square, old.direction)
        curved = (curvature > 0) & jnp.isfinite(square)
        solution = tree.add_scaled(old.solution, length, old.direction)
        new = _Descent(solution, residual, direction, square, old.steps + 1, curved)
        return tree.select(live & curved, new, old._replace(curved=old.curved & ~live))

    def is_live(now: _Descent) -> Array:
        return live & now.curved & (now.square > tol * tol) & (now.steps < max_steps)

    first = _Descent(tree.zeros_like(unit), unit, unit, tree.inner(unit, unit), jnp.int32(0), jnp.bool_(True))
    last = while_any(is_live, descend, first)
    return tree.scale(size, last.solution), last.steps
