"""The linearised optimality condition, which both a Newton step and an implicit derivative solve.

At a solution x = prox(x − t∇f(x), t). With D the Jacobian of the prox and H the Hessian of f, the Jacobian of
that condition is I − D(I − tH). It is not symmetric, but δ = rhs + Dz turns its system into one that is:
(D − D² + tDHD)z = D(I − tH)·rhs, which lives on the active set and needs no knowledge of the penalty.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._problem import epsilon

Linear = Callable[[ArrayTree], ArrayTree]

# Rounding costs conjugate gradients their finite termination.
_STEPS_PER_UNKNOWN = 20
# A checked solve fails above this bound on its relative error, by bytes per number. The bound is a worst case.
_MOST_ERROR = {4: 1e-2, 8: 1e-5}


class Descent(NamedTuple):
    solution: ArrayTree
    residual: ArrayTree
    direction: ArrayTree
    square: Array
    steps: Array
    curved: Array


class _Best(NamedTuple):
    solution: ArrayTree
    square: Array  # of its residual
    least: Array


def apply(prox_jacobian: Linear, step_hessian: Linear, delta: ArrayTree) -> ArrayTree:
    """δ − D(δ − tHδ), in an order that keeps the digits of a small tHδ."""
    return tree.add(tree.sub(delta, prox_jacobian(delta)), prox_jacobian(step_hessian(delta)))


def solve(
    prox_jacobian: Linear,
    step_hessian: Linear,
    rhs: ArrayTree,
    tol: ArrayLike,
    max_steps: ArrayLike,
    live: Array,
) -> tuple[ArrayTree, Array]:
    """δ with δ − D(δ − tHδ) ≈ rhs, and the products with tH that it took."""
    symmetric = _symmetric(prox_jacobian, step_hessian)
    z, steps = conjugate_gradients(
        symmetric, prox_jacobian(tree.sub(rhs, step_hessian(rhs))), tol, max_steps, live
    )
    return tree.add(rhs, prox_jacobian(z)), steps + 1


def solve_checked(
    prox_jacobian: Linear, step_hessian: Linear, live: Array, rhs: ArrayTree, transposed: bool
) -> tuple[ArrayTree, Array]:
    """Solves the system or its transpose as far as rounding allows, and says whether the answer is sound."""
    length, size = tree.norm(rhs), sum(leaf.size for leaf in jax.tree.leaves(rhs))
    unit = tree.scale(1 / jnp.where(length > 0, length, 1), rhs)
    source = unit if transposed else tree.sub(unit, step_hessian(unit))
    symmetric = _symmetric(prox_jacobian, step_hessian)
    z, least = _most_accurate(
        symmetric, prox_jacobian(source), _STEPS_PER_UNKNOWN * min(size, 2000) + 100, live
    )

    moved = prox_jacobian(z)
    if transposed:
        delta = tree.add(unit, tree.sub(moved, step_hessian(moved)))
        moved = prox_jacobian(delta)
        residual = tree.sub(tree.add(tree.sub(delta, moved), step_hessian(moved)), unit)
    else:
        delta = tree.add(unit, moved)
        residual = tree.sub(apply(prox_jacobian, step_hessian, delta), unit)
    eps, extent = epsilon(length), tree.norm(delta)
    error = (tree.norm(residual) + eps * extent) / least
    return tree.scale(length, delta), live & (error <= _MOST_ERROR[length.dtype.itemsize] * extent)


def conjugate_gradients(
    operator: Linear, rhs: ArrayTree, tol: ArrayLike, max_steps: ArrayLike, live: Array
) -> tuple[ArrayTree, Array]:
    """Stops at a relative residual of `tol`, or at a direction without positive curvature."""
    size = tree.norm(rhs)
    unit = tree.scale(1 / jnp.where(size > 0, size, 1), rhs)

    def is_live(now: Descent) -> Array:
        return live & now.curved & (now.square > tol * tol) & (now.steps < max_steps)

    last = while_any(is_live, lambda old, live: descend(operator, old, live)[0], start(unit))
    return tree.scale(size, last.solution), last.steps


def _most_accurate(
    operator: Linear, rhs: ArrayTree, max_steps: int, live: Array
) -> tuple[ArrayTree, Array]:
    """The best iterate for a right-hand side of order 1, and the least curvature met on the way to it.

    On a singular system the iterates diverge once only rounding is left of the residual, so the last won't do.
    """
    first = start(rhs)
    eps, one = epsilon(first.square), jnp.ones_like(first.square)

    def advance(carry: tuple[Descent, Array, _Best], live: Array) -> tuple[Descent, Array, _Best]:
        old, least, best = carry
        new, curvature = descend(operator, old, live)
        least = jnp.where(
            live, jnp.minimum(least, curvature / tree.inner(old.direction, old.direction)), least
        )
        return (
            new,
            least,
            tree.select(new.square < best.square / 2, _Best(new.solution, new.square, least), best),
        )

    def is_live(carry: tuple[Descent, Array, _Best]) -> Array:
        now, least, _ = carry
        return (
            live
            & now.curved
            & (now.square > (4 * eps) ** 2)
            & (least > eps)
            & (now.steps < max_steps)
        )

    _, _, best = while_any(is_live, advance, (first, one, _Best(first.solution, first.square, one)))
    return best.solution, best.least


def _symmetric(prox_jacobian: Linear, step_hessian: Linear) -> Linear:
    def operator(z: ArrayTree) -> ArrayTree:
        moved = prox_jacobian(z)
        return prox_jacobian(tree.add(tree.sub(z, moved), step_hessian(moved)))

    return operator


def start(rhs: ArrayTree) -> Descent:
    square = tree.inner(rhs, rhs)
    return Descent(
        tree.zeros_like(rhs),
        rhs,
        rhs,
        square,
        jnp.zeros_like(square, jnp.int32),
        jnp.ones_like(square, bool),
    )


def descend(operator: Linear, old: Descent, live: Array) -> tuple[Descent, Array]:
    """One step of conjugate gradients, and the curvature along its direction."""
    image = operator(old.direction)
    curvature = tree.inner(old.direction, image)
    length = old.square / curvature
    residual = tree.add_scaled(old.residual, -length, image)
    square = tree.inner(residual, residual)
    direction = tree.add_scaled(residual, square / old.square, old.direction)
    curved = (curvature > 0) & jnp.isfinite(square)
    solution = tree.add_scaled(old.solution, length, old.direction)
    new = Descent(solution, residual, direction, square, old.steps + 1, curved)
    return tree.select(live & curved, new, old._replace(curved=old.curved & ~live)), curvature
