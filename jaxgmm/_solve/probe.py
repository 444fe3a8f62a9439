"""What a solve learns of an unknown f before its first step, and after its last."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any, while_any
from jaxgmm._core.status import Status
from jaxgmm._problem import Iterate, Linearization, Problem, epsilon
from jaxgmm._solve.loop import Run
from jaxgmm._solve.stopping import stationarity
from jaxgmm.methods._search import prox_step

_MOST_PROBES = 12
_LEAP = 1000.0


class _Probe(NamedTuple):
    length: Array
    curvature: Array
    tries: Array
    settled: Array


def first_curvature(problem: Problem, slope: Linearization, needed: Array) -> tuple[Array, Array]:
    """How fast the gradient turns near the start, and the gradients that it took to find out.

    The units of x are unknown, so the probe's length is searched for: long enough to turn the gradient
    measurably, and no longer than it takes to turn it round.
    """
    x = slope.point.x
    size, steepness = tree.norm(x), tree.norm(slope.gradient)
    downhill = tree.scale(-1 / jnp.where(steepness > 0, steepness, 1), slope.gradient)
    direction = tree.select(
        steepness > 0, downhill, tree.scale(-1 / jnp.where(size > 0, size, 1), x)
    )
    shortest = size / 128

    def probe(old: _Probe, live: Array) -> _Probe:
        gradient = problem.linearize(
            problem.embed(tree.add_scaled(x, old.length, direction))
        ).gradient
        turn = tree.norm(tree.sub(gradient, slope.gradient))
        finite, faint = jnp.isfinite(turn / old.length), turn <= _LEAP * epsilon(turn) * steepness
        far = (turn > 4 * steepness) & (old.length > shortest)
        shorter = jnp.maximum(old.length * jnp.maximum(steepness / turn, 1 / _LEAP), shortest)
        length = jnp.where(
            finite, jnp.where(faint, old.length * _LEAP, shorter), old.length / _LEAP
        )
        curvature = jnp.where(finite & ~faint, turn / old.length, old.curvature)
        return tree.select(
            live, _Probe(length, curvature, old.tries + 1, finite & ~faint & ~far), old
        )

    by_value = jnp.abs(slope.smooth) / steepness
    length = jnp.where(
        size > 0, shortest, jnp.where((by_value > 0) & jnp.isfinite(by_value), by_value, 1)
    )
    guess = jnp.where(steepness > 0, steepness / jnp.maximum(length, size), 1)
    first = _Probe(length, guess, jnp.int32(0), ~needed | (size + steepness == 0))
    last = while_any(lambda now: ~now.settled & (now.tries < _MOST_PROBES), probe, first)
    return last.curvature, last.tries


def at_zero(
    problem: Problem, slope: Linearization, lipschitz: Array, away: Array
) -> tuple[Array, Array]:
    """f(0), or inf if f is flat there, and whether 0 is stationary. Costs a gradient if the start is `away` from 0."""

    def evaluate(known: Linearization) -> Linearization:
        return tree.select(
            away, problem.linearize(problem.embed(tree.zeros_like(known.point.x))), known
        )

    slope = if_any(away, evaluate, slope)
    end, _ = prox_step(problem, slope.point.x, slope.gradient, lipschitz)
    level = jnp.where(tree.largest(slope.gradient) > 0, slope.smooth, jnp.inf)
    return level, away & tree.is_finite((slope, end)) & (tree.largest(end) == 0)


def confirm(problem: Problem, run: Run, answer: Iterate, tol: Array) -> Run:
    """Turns `CONVERGED` into `STALLED` if one long step along the unsettled coordinates finds a lower F.

    A variable on a far larger scale than the rest has a gradient that no norm shows, and may never have moved.
    """
    watch, x = run.stationarity, answer.point.x
    needed = (run.status == Status.CONVERGED) & ~watch.settled & (watch.size > run.origin.vanished)

    def improves(_: Array) -> Array:
        slope, lipschitz, eps = (
            problem.linearize(answer.point),
            run.state.search.lipschitz,
            epsilon(tol),
        )
        move = stationarity.unsettled(
            x, tree.sub(prox_step(problem, x, slope.gradient, lipschitz)[0], x)
        )
        share = jnp.maximum(eps**0.5 / 32, 8 * (stationarity.VALUE_LENIENCE * tol) ** 2)
        noise = 4 * eps * jnp.abs(slope.smooth) + run.state.search.noise
        wanted, length = share * stationarity.depth_at(watch, slope) + 8 * noise, tree.norm(move)
        leap = tree.add_scaled(x, wanted / (lipschitz * length), tree.scale(1 / length, move))
        end, subgradient = prox_step(problem, leap, slope.gradient, lipschitz)
        point = problem.embed(end)
        trial = Iterate(point, problem.smooth(point), problem.penalty.remember(end, subgradient))
        change = problem.change(slope, answer, trial, subgradient)
        return needed & (change.bound + change.noise + run.state.search.noise < -wanted / 2)

    refuted = if_any(needed, improves, jnp.zeros_like(needed))
    return run._replace(
        status=jnp.where(refuted, Status.STALLED, run.status).astype(jnp.int32),
        residual=jnp.where(refuted, jnp.inf, run.residual),
        grads=run.grads + needed.astype(jnp.int32),
    )
