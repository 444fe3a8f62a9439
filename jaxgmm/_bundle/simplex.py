"""Approximate minimisers of a smooth convex function of the weights of the cuts.

No guarantee depends on how good they are: each starts from weights that are already valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import typed_as, while_any

SOLVERS = ("pairwise", "fgm")


class Program(NamedTuple):
    """A function over the simplex of the filled slots."""

    gradient: Callable[[Array], Array]
    hessian: Array  # or an upper bound on it
    filled: Array


class InnerSolver(NamedTuple):
    name: str
    steps: int
    tol: float  # on the Frank-Wolfe gap, in the units of F

    def __call__(self, program: Program, start: Array, live: Array) -> tuple[Array, Array]:
        """Better weights, and the steps that they took."""
        solve = _pairwise if self.name == "pairwise" else _fast_gradient
        return solve(program, start, self.steps, self.tol, live)


def quadratic(hessian: Array, offsets: Array, filled: Array) -> Program:
    """½⟨λ, hessian·λ⟩ − ⟨offsets, λ⟩."""
    return Program(lambda weights: hessian @ weights - offsets, hessian, filled)


def _pairwise(
    program: Program, start: Array, steps: int, tol: float, live: Array
) -> tuple[Array, Array]:
    """Moves weight to the cut with the best gradient from the one that gains most by it."""
    hessian, slots = program.hessian, jnp.arange(start.size)
    diagonal = jnp.diagonal(hessian)

    def exchange(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        weights, taken = carry
        gradient = jnp.where(program.filled, program.gradient(weights), jnp.inf)
        best = jnp.argmin(gradient)
        fall = jnp.where(program.filled, gradient - jnp.min(gradient), 0)
        curvature = jnp.maximum(diagonal + diagonal[best] - 2 * hessian[best], 0)
        amount = jnp.where(
            fall >= weights * curvature, weights, fall / jnp.where(curvature > 0, curvature, 1)
        )
        donor = slots == jnp.argmax(amount * (fall - amount * curvature / 2))
        needed = fall @ weights > tol
        given = jnp.where(donor & needed, amount, 0)
        return weights - given + jnp.where(slots == best, jnp.sum(given), 0), jnp.where(
            needed, taken + 1, taken
        )

    return jax.lax.fori_loop(0, steps, exchange, typed_as(live, (start, jnp.int32(0))))


class _Descent(NamedTuple):
    weights: Array
    ahead: Array
    momentum: Array
    taken: Array
    gap: Array


def _fast_gradient(
    program: Program, start: Array, steps: int, tol: float, live: Array
) -> tuple[Array, Array]:
    """The paper's inner solver: Nesterov's method with a projection on the simplex."""
    hessian, filled = program.hessian, program.filled
    lipschitz = jnp.minimum(jnp.trace(hessian), jnp.max(jnp.sum(jnp.abs(hessian), axis=1)))

    def gap(weights: Array) -> Array:
        gradient = program.gradient(weights)
        return gradient @ weights - jnp.min(jnp.where(filled, gradient, jnp.inf))

    def descend(old: _Descent, live: Array) -> _Descent:
        weights = _project(
            jnp.where(filled, old.ahead - program.gradient(old.ahead) / lipschitz, -jnp.inf)
        )
        momentum = (1 + jnp.sqrt(1 + 4 * old.momentum**2)) / 2
        ahead = weights + (old.momentum - 1) / momentum * (weights - old.weights)
        return tree.select(
            live, _Descent(weights, ahead, momentum, old.taken + 1, gap(weights)), old
        )

    first = _Descent(start, start, jnp.ones_like(lipschitz), jnp.int32(0), gap(start))
    last = while_any(
        lambda now: live & (lipschitz > 0) & (now.taken < steps) & (now.gap > tol), descend, first
    )
    return last.weights, last.taken


def _project(v: Array) -> Array:
    """On the simplex. Entries of -inf, the empty slots, get no weight."""
    v = v - jnp.max(v)
    levels = (jnp.cumsum(jnp.sort(v, descending=True)) - 1) / jnp.arange(
        1, v.size + 1, dtype=v.dtype
    )
    weights = jnp.maximum(v - jnp.max(levels), 0)
    return weights / jnp.sum(weights)
