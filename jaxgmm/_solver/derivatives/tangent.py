"""The linearised optimality condition, which both a Newton step and an implicit derivative solve.

At a solution x = prox(x − t∇f(x), t). With D the Jacobian of the prox and H the Hessian of f, the
Jacobian of that condition is I − D(I − tH). It is not symmetric, but δ = rhs + Dz turns its system
into one that is: (D − D² + tDHD)z = D(I − tH)·rhs. That lives on the active set, and needs no
knowledge of the penalty.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._certify.tolerances import tolerances
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import nonzero
from jaxgmm._linalg.conjugate_gradients import Descent, Linear, Monitor, conjugate_gradients
from jaxgmm._objective.problem import epsilon

# Rounding costs conjugate gradients their finite termination, so a checked solve gets more steps.
_STEPS_PER_UNKNOWN = 20
_MOST_UNKNOWNS_COUNTED = 2000
_SPARE_STEPS = 100
# A residual of so many roundings is as low as it can be trusted to go.
_RESIDUAL_ROUNDINGS = 4


class _Best(NamedTuple):
    solution: ArrayTree
    squared_residual: Array
    least_curvature: Array  # per unit of squared length, on the way to that solution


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
    """δ with δ − D(δ − tHδ) ≈ rhs to a relative `tol`, and the products with tH that it took."""
    source = prox_jacobian(tree.sub(rhs, step_hessian(rhs)))
    length = tree.norm(source)
    descent, _ = conjugate_gradients(
        _symmetric(prox_jacobian, step_hessian),
        tree.scale(1 / nonzero(length), source),
        Monitor(goes_on=lambda descent, _: descent.squared_residual > tol * tol),
        max_steps,
        live,
    )
    z = tree.scale(length, descent.solution)
    return tree.add(rhs, prox_jacobian(z)), descent.steps + 1


def solve_checked(
    prox_jacobian: Linear, step_hessian: Linear, live: Array, rhs: ArrayTree, transposed: bool
) -> tuple[ArrayTree, Array]:
    """Solves the system or its transpose as far as rounding allows, and says if that is enough."""
    length = tree.norm(rhs)
    unit = tree.scale(1 / nonzero(length), rhs)
    source = unit if transposed else tree.sub(unit, step_hessian(unit))
    symmetric = _symmetric(prox_jacobian, step_hessian)
    best = _most_accurate(symmetric, prox_jacobian(source), length, live)

    moved = prox_jacobian(best.solution)
    if transposed:
        delta = tree.add(unit, tree.sub(moved, step_hessian(moved)))
        moved = prox_jacobian(delta)
        image = tree.add(tree.sub(delta, moved), step_hessian(moved))
    else:
        delta = tree.add(unit, moved)
        image = apply(prox_jacobian, step_hessian, delta)
    extent = tree.norm(delta)
    residual = tree.norm(tree.sub(image, unit)) + epsilon(length) * extent
    worst_error = residual / best.least_curvature
    is_sound = worst_error <= tolerances(length.dtype).derivative_error * extent
    return tree.scale(length, delta), live & is_sound


def _most_accurate(operator: Linear, rhs: ArrayTree, like: Array, live: Array) -> _Best:
    """The best iterate for a right-hand side of order 1.

    On a singular system the iterates diverge once only rounding is left of the residual, so the
    last one will not do.
    """
    eps = epsilon(like)
    one = jnp.ones_like(like)

    def observe(
        notes: tuple[Array, _Best], old: Descent, new: Descent, curvature: Array
    ) -> tuple[Array, _Best]:
        least, best = notes
        least = jnp.minimum(least, curvature / tree.inner(old.direction, old.direction))
        latest = _Best(
            solution=new.solution, squared_residual=new.squared_residual, least_curvature=least
        )
        return least, tree.select(new.squared_residual < best.squared_residual / 2, latest, best)

    def goes_on(descent: Descent, notes: tuple[Array, _Best]) -> Array:
        least, _ = notes
        return (descent.squared_residual > (_RESIDUAL_ROUNDINGS * eps) ** 2) & (least > eps)

    first = _Best(
        solution=tree.zeros_like(rhs), squared_residual=tree.inner(rhs, rhs), least_curvature=one
    )
    unknowns = min(sum(leaf.size for leaf in jax.tree.leaves(rhs)), _MOST_UNKNOWNS_COUNTED)
    monitor = Monitor(goes_on=goes_on, observe=observe, notes=(one, first))
    max_steps = _STEPS_PER_UNKNOWN * unknowns + _SPARE_STEPS
    _, (_, best) = conjugate_gradients(operator, rhs, monitor, max_steps, live)
    return best


def _symmetric(prox_jacobian: Linear, step_hessian: Linear) -> Linear:
    def operator(z: ArrayTree) -> ArrayTree:
        moved = prox_jacobian(z)
        return prox_jacobian(tree.add(tree.sub(z, moved), step_hessian(moved)))

    return operator
