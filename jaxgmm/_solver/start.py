"""Beginning a solve of an f of which nothing is known, not even its scale."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.lanes import while_any
from jaxgmm._objective.problem import Linearization, Problem, epsilon
from jaxgmm._solver import loop
from jaxgmm._solver.loop import LoopState, Run, Solver

_MOST_PROBES = 12
# The most by which one probe is longer or shorter than the last.
_LEAP = 1000.0
# A probe must change the gradient by this many roundings, and by at most so many times itself.
_LEAST_ROUNDINGS = 1000.0
_MOST_CHANGE = 4.0
_SHORTEST_SHARE = 1 / 128  # of ‖x‖


class _Probe(NamedTuple):
    length: Array
    curvature: Array
    tries: Array
    settled: Array


def cold_start(solver: Solver, x0: ArrayTree, lipschitz: Array | None, valid: Array) -> LoopState:
    """The loop's state at the feasible point nearest to x0. `lipschitz` is the user's guess."""
    return first_run(solver, x0, lipschitz, valid).carry


def first_run(solver: Solver, x0: ArrayTree, lipschitz: Array | None, valid: Array) -> Run:
    """The state of `cold_start`, with the point and the L from which it was made."""
    problem = solver.problem
    valid &= problem.penalty.suits(x0)
    start = problem.linearize(problem.embed(problem.penalty.project(x0)))
    curvature, probes = _first_curvature(problem, start, valid & tree.is_finite(start))
    guess = curvature if lipschitz is None else jnp.asarray(lipschitz, curvature.dtype)
    carry = loop.begin(solver, start, guess, curvature, valid)
    run = loop.at_rest(solver, carry._replace(grads=carry.grads + 1 + probes))
    return run._replace(restart=run.restart._replace(start=start))


def _first_curvature(problem: Problem, start: Linearization, needed: Array) -> tuple[Array, Array]:
    """A secant estimate of the curvature near the start, and the gradients that it took.

    The units of x are unknown, so the secant's length is searched for: long enough to change the
    gradient measurably, and no longer than it takes to turn it round.
    """
    x = start.point.x
    size = tree.norm(x)
    gradient_norm = tree.norm(start.gradient)
    downhill = tree.scale(-1 / jnp.where(gradient_norm > 0, gradient_norm, 1), start.gradient)
    inwards = tree.scale(-1 / jnp.where(size > 0, size, 1), x)
    direction = tree.select(gradient_norm > 0, downhill, inwards)
    shortest = _SHORTEST_SHARE * size

    def probe(old: _Probe, live: Array) -> _Probe:
        there = problem.linearize(problem.embed(tree.add_scaled(x, old.length, direction)))
        change = tree.norm(tree.sub(there.gradient, start.gradient))
        is_finite = jnp.isfinite(change / old.length)
        is_faint = change <= _LEAST_ROUNDINGS * epsilon(change) * gradient_norm
        is_far = (change > _MOST_CHANGE * gradient_norm) & (old.length > shortest)
        shorter = jnp.maximum(old.length * jnp.maximum(gradient_norm / change, 1 / _LEAP), shortest)
        length = jnp.where(is_faint, old.length * _LEAP, shorter)
        new = _Probe(
            length=jnp.where(is_finite, length, old.length / _LEAP),
            curvature=jnp.where(is_finite & ~is_faint, change / old.length, old.curvature),
            tries=old.tries + 1,
            settled=is_finite & ~is_faint & ~is_far,
        )
        return tree.select(live, new, old)

    by_value = jnp.abs(start.smooth) / gradient_norm
    from_zero = jnp.where((by_value > 0) & jnp.isfinite(by_value), by_value, 1)
    length = jnp.where(size > 0, shortest, from_zero)
    first = _Probe(
        length=length,
        curvature=jnp.where(gradient_norm > 0, gradient_norm / jnp.maximum(length, size), 1),
        tries=jnp.int32(0),
        settled=~needed | (size + gradient_norm == 0),
    )
    last = while_any(lambda now: ~now.settled & (now.tries < _MOST_PROBES), probe, first)
    return last.curvature, last.tries
