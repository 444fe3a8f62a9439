"""Douglas–Rachford splitting for a batch of least-squares problems with one Hessian H.

A pass solves with H + ρI and takes the prox, so its rate goes with the root of the condition
number, whatever the convex penalty. The lanes share ρ, and with it one inverse.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.numerics import nonzero
from jaxgmm._jax import platform
from jaxgmm._jax.lanes import if_any, while_any, zeros_for
from jaxgmm._jax.packs import Batch, in_packs, pack_size, put, take
from jaxgmm._jax.sharding import match_sharding
from jaxgmm._objective.problem import epsilon
from jaxgmm.linear._certificate import certify
from jaxgmm.linear._problems import LinearProblem
from jaxgmm.linear._proposers.inverses import Hessian, Inverse

_RELAXATION = 1.8
_FIRST_RHO = 0.5  # times the mean of H's diagonal
# ρ goes halfway, on a log scale, to what the lanes vote for, if that is off by this factor.
_WORTH_A_NEW_INVERSE = 3.0
_MOST_RHO_CHANGE = 10.0
# A sweep is so many passes and a look at the gap, from a fresh gradient.
_PASSES_PER_SWEEP = 12
# A lane gives up when its residual has not halved in so many sweeps, and a third of all so far.
_PATIENCE = 4
_SWEEPS_PER_PATIENCE = 3
_MOST_SWEEPS = 128
# Rounding z holds the plain gap above so many roundings. The judge's sharper one can go lower.
_FLOOR_ROUNDINGS = 64
_PATIENCE_AT_FLOOR = 2


class Goal(NamedTuple):
    """What one lane is to solve."""

    problem: LinearProblem
    start: Array
    tol: Array
    most_steps: Array


class _Lane(NamedTuple):
    z: Array
    subgradient: Array  # of Ψ at z
    gradient: Array  # of f at z
    vote: Array  # log ρ, as the last pass would have it
    mark: Array  # the residual when it last halved
    idle_sweeps: Array
    steps: Array
    is_live: Array


class _Sweeps(NamedTuple):
    lanes: _Lane
    taken: Array
    rho: Array
    inverse: Inverse
    is_stale: Array  # the inverse is not that of this ρ


def solve(goals: Batch, hessian: Hessian, live: Array) -> tuple[Array, Array]:
    """A point for each lane, and the passes that it took. One that is not live keeps its start."""
    diagonal = hessian.diagonal
    first_rho = _FIRST_RHO * nonzero(jnp.mean(diagonal))

    def inverse_for(rho: Array) -> Inverse:
        return hessian.inverse_with(jnp.full_like(diagonal, rho))

    def one_sweep(size: int, old: _Sweeps, _: Array) -> _Sweeps:
        inverse = if_any(old.is_stale, lambda _: inverse_for(old.rho), old.inverse)
        sweep = functools.partial(_sweep, inverse, old.rho, old.taken)

        def on_pack(chosen: Array, lanes: _Lane) -> _Lane:
            return put(lanes, chosen, goals.take(chosen).map(sweep, take(lanes, chosen)))

        if size < goals.lanes:
            lanes = in_packs(old.lanes.is_live, size, on_pack, old.lanes)
        else:
            lanes = goals.map(sweep, old.lanes)
        count = old.taken + 1
        rho = _next_rho(old.rho, lanes, count)
        return _Sweeps(lanes, count, rho, inverse, is_stale=(rho != old.rho) | (count == 1))

    def run(size: int, first: _Sweeps) -> _Sweeps:
        sweep = functools.partial(one_sweep, size)
        return while_any(lambda now: jnp.any(now.lanes.is_live), sweep, first)

    lanes = goals.map(_begin, live)
    blank = zeros_for(inverse_for, first_rho)
    first = _Sweeps(lanes, jnp.int32(0), first_rho, blank, is_stale=jnp.bool_(False))
    size = functools.partial(pack_size, batch=goals, width=lanes.z[0].size)
    last = platform.with_plan(size, run, first).lanes
    return last.z, last.steps


def _begin(goal: Goal, live: Array) -> _Lane:
    """The first sweep takes no pass, and so only finds the gradient."""
    zeros = jnp.zeros_like(goal.start)
    return _Lane(
        z=goal.start,
        subgradient=zeros,
        gradient=zeros,
        vote=jnp.zeros_like(goal.tol),
        mark=jnp.full_like(goal.tol, jnp.inf),
        idle_sweeps=jnp.int32(0),
        steps=jnp.int32(0),
        is_live=live,
    )


def _sweep(inverse: Inverse, rho: Array, count: Array, goal: Goal, old: _Lane) -> _Lane:
    problem = goal.problem
    # Solving for the move from the last look keeps the errors of the inverse out of the limit.
    anchor = old.z

    def one_pass(_: Array, last: tuple[Array, Array]) -> tuple[Array, Array]:
        z, s = last
        x = anchor + inverse.product(rho * ((z - anchor) - (s - z)) - old.gradient)
        s += _RELAXATION * (x - z)
        return match_sharding(old.is_live, (problem.penalty.prox((s,), 1 / rho)[0], s))

    def passes(first: tuple[Array, Array]) -> tuple[Array, Array]:
        return lax.fori_loop(0, _PASSES_PER_SWEEP, one_pass, first)

    z, s = if_any(count > 0, passes, (anchor, anchor + old.subgradient / rho))
    at = problem.linearize_at((z,))
    # Near a solution the subgradient is about −∇f. At a cold start that is far too large.
    first_subgradient = jnp.where(tree.any(z != 0), -at.gradient[0], 0)
    subgradient = jnp.where(count > 0, rho * (s - z), first_subgradient)
    residual = certify(problem, at, problem.curvature).residual
    has_halved = residual < old.mark / 2
    idle_sweeps = jnp.where(has_halved, 0, old.idle_sweeps + 1)
    is_at_floor = residual < _FLOOR_ROUNDINGS * epsilon(residual)
    patience = jnp.where(is_at_floor, _PATIENCE_AT_FLOOR, _PATIENCE + count // _SWEEPS_PER_PATIENCE)
    steps = count * _PASSES_PER_SWEEP
    may_go_on = (count < _MOST_SWEEPS) & (steps + _PASSES_PER_SWEEP <= goal.most_steps)
    new = _Lane(
        z=z,
        subgradient=subgradient,
        gradient=at.gradient[0],
        vote=jnp.log(tree.norm(subgradient - old.subgradient) / tree.norm(z - anchor)),
        mark=jnp.where(has_halved, residual, old.mark),
        idle_sweeps=idle_sweeps,
        steps=steps,
        is_live=(residual > goal.tol) & (idle_sweeps < patience) & may_go_on,
    )
    return tree.select(old.is_live, new, old)


def _next_rho(rho: Array, lanes: _Lane, count: Array) -> Array:
    """The best ρ moves z and the subgradient equally far. Changing it often makes them cycle."""
    counts = lanes.is_live & jnp.isfinite(lanes.vote)
    offsets = jnp.where(counts, lanes.vote - jnp.log(rho), 0)
    factor = jnp.exp(jnp.sum(offsets) / jnp.maximum(jnp.sum(counts, dtype=rho.dtype), 1))
    sweeps = count - 1
    is_due = (sweeps > 1) & (sweeps & (sweeps - 1) == 0)  # a power of two
    is_off = jnp.maximum(factor, 1 / factor) > _WORTH_A_NEW_INVERSE
    change = jnp.clip(jnp.sqrt(factor), 1 / _MOST_RHO_CHANGE, _MOST_RHO_CHANGE)
    return jnp.where(is_due & is_off, rho * change, rho)
