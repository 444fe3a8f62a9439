"""Approximate minimisers of a smooth convex function of the weights of the cuts.

No guarantee depends on how good they are: each starts from weights that are already valid.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._jax.lanes import while_any
from jaxgmm._jax.sharding import match_sharding
from jaxgmm._linalg.simplex import project_on_simplex
from jaxgmm.methods._bundle.buffer import diagonal

SOLVERS = ("pairwise", "fgm")
# Up to this many pairwise steps are written out, which spares each the launches of a loop.
_MOST_UNROLLED = 4


class Program(NamedTuple):
    """A function over the simplex of the filled slots."""

    gradient: Callable[[Array], Array]
    hessian: Array  # an upper bound on it, unless the function is quadratic
    filled: Array
    is_quadratic: bool


class InnerSolver(NamedTuple):
    name: str
    steps: int
    tol: float  # on the Frank-Wolfe gap, in the units of F

    def __call__(self, program: Program, start: Array, live: Array) -> tuple[Array, Array]:
        """Better weights, and the steps that they took."""
        solve = _pairwise if self.name == "pairwise" else _fast_gradient
        return solve(program, start, self.steps, self.tol, live)


class _Exchange(NamedTuple):
    """Moving weight from one cut to another."""

    gain: Array
    amount: Array
    receiver: Array
    donor: Array


class _Descent(NamedTuple):
    weights: Array
    ahead: Array
    momentum: Array
    taken: Array
    gap: Array


def quadratic(hessian: Array, offsets: Array, filled: Array) -> Program:
    """½⟨λ, hessian·λ⟩ − ⟨offsets, λ⟩."""
    return Program(lambda weights: hessian @ weights - offsets, hessian, filled, is_quadratic=True)


def _pairwise(
    program: Program, start: Array, steps: int, tol: float, live: Array
) -> tuple[Array, Array]:
    """Sequential minimal optimisation: each step makes the exchange that gains most."""
    hessian = program.hessian
    slots = jnp.arange(start.size, dtype=jnp.int32)

    def exchange(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        weights, gradient, taken = carry
        gain, amount, receiver, donor = _best_exchange(program, weights, gradient)
        is_needed = gain > 0
        if tol > 0:
            is_needed &= _frank_wolfe_gap(program, weights, gradient) > tol
        amount = jnp.where(is_needed, amount, 0)
        weights += jnp.where(slots == receiver, amount, 0) - jnp.where(slots == donor, amount, 0)
        if program.is_quadratic:
            gradient += amount * (tree.get_row(hessian, receiver) - tree.get_row(hessian, donor))
        else:
            gradient = program.gradient(weights)
        return weights, gradient, taken + is_needed.astype(jnp.int32)

    first = match_sharding(live, (start, program.gradient(start), jnp.int32(0)))
    weights, _, taken = lax.fori_loop(0, steps, exchange, first, unroll=0 < steps <= _MOST_UNROLLED)
    return weights, taken


def _best_exchange(program: Program, weights: Array, gradient: Array) -> _Exchange:
    """An exact line search for every receiver (a row) and donor (a column), in one reduction."""
    hessian = program.hessian
    own = diagonal(hessian)
    is_filled = program.filled[:, None] & program.filled[None]
    descent = jnp.where(is_filled, jnp.maximum(gradient[None] - gradient[:, None], 0), 0)
    curvature = jnp.maximum(own[:, None] + own[None] - 2 * hessian, 0)
    is_whole = descent >= weights[None] * curvature
    amount = jnp.where(is_whole, weights[None], descent / jnp.where(is_whole, 1, curvature))
    exchanges = _Exchange(
        gain=amount * (descent - amount * curvature / 2),
        amount=amount,
        receiver=lax.broadcasted_iota(jnp.int32, hessian.shape, 0),
        donor=lax.broadcasted_iota(jnp.int32, hessian.shape, 1),
    )

    def better(a: _Exchange, b: _Exchange) -> _Exchange:
        return _Exchange(*(lax.select(b.gain > a.gain, q, p) for p, q in zip(a, b, strict=True)))

    nothing = _Exchange(*(np.zeros((), table.dtype) for table in exchanges))  # type: ignore[arg-type]
    return lax.reduce(exchanges, nothing, better, (0, 1))


def _fast_gradient(
    program: Program, start: Array, steps: int, tol: float, live: Array
) -> tuple[Array, Array]:
    """The paper's inner solver: Nesterov's method with a projection on the simplex."""
    hessian = program.hessian
    lipschitz = jnp.minimum(jnp.trace(hessian), jnp.max(jnp.sum(jnp.abs(hessian), axis=1)))

    def gap(weights: Array) -> Array:
        return _frank_wolfe_gap(program, weights, program.gradient(weights))

    def descend(old: _Descent, live: Array) -> _Descent:
        v = old.ahead - program.gradient(old.ahead) / lipschitz
        weights = project_on_simplex(jnp.where(program.filled, v, -jnp.inf))
        momentum = (1 + jnp.sqrt(1 + 4 * old.momentum**2)) / 2
        ahead = weights + (old.momentum - 1) / momentum * (weights - old.weights)
        new = _Descent(weights, ahead, momentum, old.taken + 1, gap(weights))
        return tree.select(live, new, old)

    def is_live(now: _Descent) -> Array:
        return live & (lipschitz > 0) & (now.taken < steps) & (now.gap > tol)

    first = _Descent(start, start, jnp.ones_like(lipschitz), jnp.int32(0), gap(start))
    last = while_any(is_live, descend, first)
    return last.weights, last.taken


def _frank_wolfe_gap(program: Program, weights: Array, gradient: Array) -> Array:
    least = jnp.min(jnp.where(program.filled, gradient, jnp.inf))
    return jnp.where(program.filled, gradient - least, 0) @ weights
