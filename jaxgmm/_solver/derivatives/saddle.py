"""The linearised optimality condition of a saddle point, which is indefinite in any variables.

Its matrix A is singular where the duals are not unique, and nearly so wherever a term is about to
change its face. CGLS, which is conjugate gradients on AᵀA with the residual kept apart, finds the
solution of least norm. It takes as many steps as the condition number of A.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import nonzero
from jaxgmm._jax.lanes import while_any
from jaxgmm._linalg.conjugate_gradients import Linear
from jaxgmm._objective.problem import epsilon
from jaxgmm._solver.derivatives import tangent

# A solution is sound if its relative residual is below the first, and the duals' rows of that,
# which K magnifies, below the second times the move of x.
_MOST_RESIDUAL = 2.5e-3
_MOST_MAGNIFIED = 1e-2
_MOST_STEPS = 40_000
# Until its steps times its unknowns come to this, a solve aims at the rounding floor.
_CHEAP_WORK = 20_000_000
_FLOOR_ROUNDINGS = 2


class _Descent(NamedTuple):
    delta: ArrayTree
    residual: ArrayTree
    direction: ArrayTree
    squared_residual: Array
    squared_slope: Array  # ‖Aᵀ·residual‖²
    steps: Array


def transposed(field_jacobian: Linear) -> Linear:
    """The transpose of [[H, Kᵀ], [−K, 0]]: itself, between two changes of the duals' sign."""

    def flipped(pair: ArrayTree) -> ArrayTree:
        x, duals = pair
        return x, tree.scale(-1, duals)

    return lambda pair: flipped(field_jacobian(flipped(pair)))


def solve_checked(
    magnification: Array,
    prox_jacobian: Linear,
    field_jacobian: Linear,
    live: Array,
    rhs: ArrayTree,
    is_transposed: bool,
) -> tuple[ArrayTree, Array]:
    """As `tangent.solve_checked`. A sound δ is exact for a right-hand side close to this one."""

    def of_transpose(pair: ArrayTree) -> ArrayTree:
        moved = prox_jacobian(pair)
        return tree.add(tree.sub(pair, moved), transposed(field_jacobian)(moved))

    product: Linear = functools.partial(tangent.apply, prox_jacobian, field_jacobian)
    product, partner = (of_transpose, product) if is_transposed else (product, of_transpose)
    length = tree.norm(rhs)
    unit = tree.scale(1 / nonzero(length), rhs)
    enough = jnp.minimum(_MOST_RESIDUAL, _MOST_MAGNIFIED / magnification) / 2
    delta = _least_squares(product, partner, unit, enough, live)
    residual = tree.sub(unit, product(delta))
    magnified = magnification * (tree.norm(residual[1]) + epsilon(length))
    is_sound = tree.norm(residual) <= _MOST_RESIDUAL
    is_sound &= magnified <= _MOST_MAGNIFIED * jnp.maximum(tree.norm(delta[0]), 1)
    return tree.scale(length, delta), live & is_sound


def _least_squares(
    product: Linear, partner: Linear, rhs: ArrayTree, enough: Array, live: Array
) -> ArrayTree:
    """By CGLS, for a right-hand side of unit length. `partner` is the transpose of `product`."""
    floor = _FLOOR_ROUNDINGS * epsilon(enough)
    unknowns = sum(leaf.size for leaf in jax.tree.leaves(rhs))

    def is_live(now: _Descent) -> Array:
        aim = jnp.where(now.steps < _CHEAP_WORK // unknowns, floor, jnp.maximum(enough, floor))
        has_slope = now.squared_slope > floor**2 * now.squared_residual
        return live & (now.squared_residual > aim**2) & has_slope & (now.steps < _MOST_STEPS)

    def descend(old: _Descent, live: Array) -> _Descent:
        image = product(old.direction)
        # An exact line search, so that rounding cannot make the residual grow.
        length = tree.inner(image, old.residual) / nonzero(tree.inner(image, image))
        residual = tree.add_scaled(old.residual, -length, image)
        slope = partner(residual)
        square = tree.inner(slope, slope)
        new = _Descent(
            delta=tree.add_scaled(old.delta, length, old.direction),
            residual=residual,
            direction=tree.add_scaled(slope, square / old.squared_slope, old.direction),
            squared_residual=tree.inner(residual, residual),
            squared_slope=square,
            steps=old.steps + 1,
        )
        return tree.select(live, new, old)

    slope = partner(rhs)
    first = _Descent(
        delta=tree.zeros_like(slope),
        residual=rhs,
        direction=slope,
        squared_residual=tree.inner(rhs, rhs),
        squared_slope=tree.inner(slope, slope),
        steps=jnp.int32(0),
    )
    return while_any(is_live, descend, first).delta
