"""The linearised optimality condition of a saddle point, which is indefinite in any variables.

Its matrix A is singular where the duals are not unique. Craig's method, which is conjugate
gradients on AAᵀ, finds the solution of least norm. It takes as many steps as the condition number
of A, and iterative refinement wins back the digits that the square of that costs.
"""

import functools
from typing import NamedTuple

from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._core.numerics import nonzero
from jaxgmm._linalg.conjugate_gradients import Linear
from jaxgmm._solve.stopping.tolerances import tolerances
from jaxgmm._solve.transforms import tangent

# The relative residual that is aimed at, and the largest that is sound, as shares of the error
# that a derivative may have.
_AIM = 1 / 100
_MOST_RESIDUAL = 1 / 4
# Refinement goes on while a round cuts the residual by this factor.
_LEAST_CUT = 4.0


class _Refinement(NamedTuple):
    delta: ArrayTree
    residual: ArrayTree
    size: Array  # of that
    goes_on: Array


def transposed(field_jacobian: Linear) -> Linear:
    """That of [[H, Kᵀ], [−K, 0]] is itself, between two changes of the duals' sign."""

    def flipped(pair: ArrayTree) -> ArrayTree:
        x, duals = pair
        return x, tree.scale(-1, duals)

    return lambda pair: flipped(field_jacobian(flipped(pair)))


def solve_checked(
    prox_jacobian: Linear, field_jacobian: Linear, live: Array, rhs: ArrayTree, is_transposed: bool
) -> tuple[ArrayTree, Array]:
    """As `tangent.solve_checked`. A sound δ is exact for a right-hand side close to this one."""

    def of_transpose(pair: ArrayTree) -> ArrayTree:
        moved = prox_jacobian(pair)
        return tree.add(tree.sub(pair, moved), transposed(field_jacobian)(moved))

    product: Linear = functools.partial(tangent.apply, prox_jacobian, field_jacobian)
    product, partner = (of_transpose, product) if is_transposed else (product, of_transpose)
    length = tree.norm(rhs)
    unit = tree.scale(1 / nonzero(length), rhs)
    error = tolerances(length.dtype).derivative_error

    def refine(old: _Refinement, live: Array) -> _Refinement:
        source = tree.scale(1 / nonzero(old.size), old.residual)
        best = tangent.most_accurate(
            lambda z: product(partner(z)), source, length, live, _AIM * error / nonzero(old.size)
        )
        delta = tree.add_scaled(old.delta, old.size, partner(best.solution))
        residual = tree.sub(unit, product(delta))
        size = tree.norm(residual)
        goes_on = (size > 2 * _AIM * error) & (_LEAST_CUT * size < old.size)
        new = _Refinement(delta, residual, size, goes_on)
        return tree.select(live & (size < old.size), new, old._replace(goes_on=old.goes_on & ~live))

    size = tree.norm(unit)
    first = _Refinement(tree.zeros_like(unit), unit, size, goes_on=live & (size > 0))
    last = while_any(lambda now: now.goes_on, refine, first)
    return tree.scale(length, last.delta), live & (last.size <= _MOST_RESIDUAL * error)
