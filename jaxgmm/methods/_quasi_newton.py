"""Limited-memory quasi-Newton steps on the free coordinates, with an accelerated method as safeguard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm import _tree as tree
from jaxgmm._bundle import pairs as pair_buffer
from jaxgmm._bundle.pairs import Pairs
from jaxgmm._checks import static_int
from jaxgmm._lanes import if_any
from jaxgmm._problem import Gauge, Iterate, Problem, Slope
from jaxgmm.methods._agmm import AGMM
from jaxgmm.methods._base import Method, Report, State
from jaxgmm.methods._restarted import Restarted
from jaxgmm.methods._search import Search, prox_step

MAX_PAIRS = 32
# The safeguard takes at least one step in this many passes, so its rate holds within that factor.
SAFEGUARD_PERIOD = 32
_ARMIJO = 1e-4
_MOST_BACKTRACKS = 3
_LONGEST_REST = 1024
_FORGET = 0.9


class Base(NamedTuple):
    """A tangent at or next to the iterate, and the prox-gradient step from it, which picks the face."""

    slope: Slope
    end: ArrayTree
    subgradient: ArrayTree  # at `end`
    lipschitz: Array


class Turns(NamedTuple):
    """Whose pass it is."""

    owed: Array  # steps that the safeguard takes before the next quasi-Newton trial
    streak: Array  # quasi-Newton trials since its last step
    backtracks: Array  # in a row
    fraction: Array  # of the quasi-Newton step to try
    record: Array  # the recent share of trials that beat a plain step
    rest: Array  # what is owed the next time that the record is poor


class Curvature(NamedTuple):
    inner: Any  # the safeguard's memory
    pairs: Pairs
    base: Base
    subgradient: ArrayTree  # at the iterate
    turns: Turns


class QuasiNewton(Method):
    """L-BFGS on the coordinates that the prox leaves free, safeguarded by restarted AGMM.

    A trial costs one gradient and ends in a prox, and it is kept only if F falls enough. The safeguard
    takes at least one step in 32 passes, and takes over for longer and longer while trials do poorly.

    Args:
        memory: Curvature pairs kept, up to 32.
        safeguard: A `Restarted` around `AGMM`, `FISTA` or `AMGS`. `None` is our best choice.
    """

    _leaves = ("_safeguard",)
    _safeguard: Restarted
    _capacity: int

    def __init__(self, memory: int = 8, *, safeguard: Restarted | None = None) -> None:
        safeguard = Restarted(AGMM(1), soft=False) if safeguard is None else safeguard
        if not isinstance(safeguard, Restarted) or safeguard._method._order != 2:
            raise TypeError(f"safeguard must be Restarted around AGMM, FISTA or AMGS, got {safeguard!r}")
        self._set(_safeguard=safeguard, _capacity=static_int("memory", memory, 1, MAX_PAIRS))

    def _valid(self) -> Array:
        return self._safeguard._valid()

    def _init(self, problem: Problem, slope: Slope, search: Search) -> State:
        state = self._safeguard._init(problem, slope, search)
        base, one, count = _base(problem, slope, search.lipschitz), jnp.ones_like(search.lipschitz), jnp.int32(0)
        pairs = pair_buffer.empty(slope.point.x, self._capacity)
        # The start may be no output of the prox, so the first step, which needs no subgradient, is plain.
        turns = Turns(count + (not problem.penalty.has_value), count, count, one, one, count + 4)
        iterate = state.iterate
        return state._replace(iterate=iterate, memory=Curvature(state.memory, pairs, base, base.subgradient, turns))

    def _inherit(self, state: State, earlier: State) -> State:
        return state._replace(memory=state.memory._replace(pairs=earlier.memory.pairs))

    def _step(self, problem: Problem, state: State, live: Array) -> tuple[State, Report]:
        owed = state.memory.turns.owed > 0
        trying, guarding = live & ~owed, live & owed
        state, report = self._try(problem, state, trying)

        def guard(carry: tuple[State, Report]) -> tuple[State, Report]:
            state, guarded = self._guard(problem, carry[0], guarding)
            return state, tree.select(guarding, guarded, carry[1])

        # The pairs stay outside the branch, which could copy them.
        lean, report = if_any(guarding, guard, (state._replace(memory=state.memory._replace(pairs=None)), report))
        return lean._replace(memory=lean.memory._replace(pairs=state.memory.pairs)), report

    def _try(self, problem: Problem, state: State, live: Array) -> tuple[State, Report]:
        inner, pairs, base, old_subgradient, turns = state.memory
        old, start = state.iterate, base.slope.point
        x, subgradient = _candidate(problem, pairs, base, turns.fraction)
        point, move = problem.walk(start, x)
        slope = problem.slope(point)
        iterate = Iterate(point, slope.smooth, problem.penalty.remember(x, subgradient))

        # Where values cannot tell the change in F, the trapezoid rule on its subgradients can.
        change = problem.change(base.slope, old, iterate, subgradient)
        change = change._replace(noise=change.noise + state.search.noise)
        advance = tree.sub(x, old.point.x)
        descent = tree.inner(tree.add(base.slope.gradient, old_subgradient), advance)
        trapezoid = (descent + tree.inner(tree.add(slope.gradient, subgradient), advance)) / 2
        fall = -jnp.where(jnp.abs(change.estimate) > change.noise, change.estimate, trapezoid)
        plain = tree.energy(tree.sub(base.end, start.x), base.lipschitz) / 2
        turn = tree.sub(slope.gradient, base.slope.gradient)
        bend = tree.inner(move.x, turn)
        finite = jnp.isfinite(slope.smooth + bend + fall)
        accepted = live & finite & (fall >= _ARMIJO * plain)

        # The curvature of Ψ counts too, but not the jumps of its subgradient across a kink.
        smooth = jax.tree.map(lambda a, b: (a * jnp.conj(b)).real > 0, x, old.point.x)
        total_turn = tree.add(turn, tree.masked(smooth, tree.sub(subgradient, old_subgradient)))
        pairs = pair_buffer.add(pairs, move.x, total_turn, accepted)

        moved = jax.tree.map(lambda leaf: leaf != 0, move.x)
        measured = tree.energy(tree.masked(moved, turn), 1 / base.lipschitz) / jnp.abs(bend) * base.lipschitz
        measured = jnp.where(
            bend > 0,
            measured,
            jnp.sqrt(measured * jnp.abs(bend) / tree.energy(move.x, base.lipschitz) * base.lipschitz),
        )
        lipschitz = jnp.fmax(
            _FORGET * base.lipschitz, jnp.fmin(jnp.where(jnp.isnan(measured), 0, measured), 16 * base.lipschitz)
        )
        lipschitz = jnp.where(
            finite, jnp.where(accepted, lipschitz, jnp.maximum(lipschitz, base.lipschitz)), 16 * base.lipschitz
        )
        new_base = _base(problem, tree.select(accepted, slope, base.slope), lipschitz)
        step = tree.sub(new_base.end, x)
        gauge = Gauge(step, lipschitz, tree.energy(step, lipschitz), jnp.where(jnp.isnan(measured), -1, measured))

        guarded = self._safeguard._adopt(state._replace(memory=inner), iterate, change.bound, accepted)
        shorter = jnp.where(finite & (descent < 0), jnp.clip(descent / (2 * (descent + fall)), 0.1, 0.5), 0.1)
        memory = Curvature(
            guarded.memory,
            pairs,
            tree.select(live, new_base, base),
            tree.select(accepted, subgradient, old_subgradient),
            tree.select(live, _after_trial(turns, accepted, accepted & (fall >= plain), shorter), turns),
        )
        search = state.search._replace(lipschitz=jnp.where(live, lipschitz, state.search.lipschitz))
        one, none = jnp.int32(1), jnp.int32(0)
        report = Report(accepted, finite, one, none, slope, gauge, change, jnp.bool_(False))
        return guarded._replace(search=search, memory=memory), report

    def _guard(self, problem: Problem, state: State, live: Array) -> tuple[State, Report]:
        memory = state.memory
        state, report = self._safeguard._step(problem, state._replace(memory=memory.inner), live)
        slope, gauge = report.slope, report.gauge
        moved = report.accepted & (report.change.estimate != 0)
        subgradient = tree.add_scaled(tree.scale(-1, slope.gradient), -gauge.lipschitz, gauge.move)
        base = Base(slope, state.iterate.point.x, subgradient, gauge.lipschitz)
        memory = memory._replace(
            inner=state.memory,
            base=tree.select(moved, base, memory.base),
            subgradient=tree.select(moved, subgradient, memory.subgradient),
            turns=memory.turns._replace(owed=memory.turns.owed - report.accepted),
        )
        return state._replace(memory=memory), report

    def _bound(self, problem: Problem, state: State) -> Array:
        return self._safeguard._bound(problem, state._replace(memory=state.memory.inner))

    def _growth(self, state: State) -> Array:
        return self._safeguard._growth(state._replace(memory=state.memory.inner))


def _base(problem: Problem, slope: Slope, lipschitz: Array) -> Base:
    return Base(slope, *prox_step(problem, slope.point.x, slope.gradient, lipschitz), lipschitz)


def _candidate(problem: Problem, pairs: Pairs, base: Base, fraction: Array) -> tuple[ArrayTree, ArrayTree]:
    """A point between the prox-gradient step and the quasi-Newton step, and its subgradient."""
    x, step = base.slope.point.x, 1 / base.lipschitz
    # The prox pins a coordinate when it pushes it back to 0, or back to where it was.
    free = jax.tree.map(lambda old, new, push: (push == 0) | ((new != 0) & (new != old)), x, base.end, base.subgradient)
    gradient = tree.add(base.slope.gradient, base.subgradient)
    beyond = tree.sub(tree.sub(x, base.end), pair_buffer.newton_step(pairs, free, gradient, step))
    target = tree.add_scaled(base.end, fraction, tree.masked(free, beyond))

    # The prox maps v back to the target for as long as that stays on the face.
    v = tree.add_scaled(target, step, base.subgradient)
    # A coordinate that would cross 0 stops there if Ψ has a kink at 0, which the prox itself can tell.
    crossing = jax.tree.map(
        lambda z, end, push: ((z * jnp.conj(end)).real < 0) & (push != 0), target, base.end, base.subgradient
    )
    stopped = jax.tree.map(jnp.where, crossing, tree.scale(0.99 * step, base.subgradient), v)
    v = jax.tree.map(
        lambda cross, held, near, far: jnp.where(cross & (held == 0), near, far),
        crossing,
        problem.penalty.prox(stopped, step),
        stopped,
        v,
    )
    end = problem.penalty.prox(v, step)
    return end, tree.scale(base.lipschitz, tree.sub(v, end))


def _after_trial(turns: Turns, accepted: Array, good: Array, shorter: Array) -> Turns:
    record = turns.record + (good - turns.record) / 8
    backtracks, streak = jnp.where(accepted, 0, turns.backtracks + 1), turns.streak + 1
    poor = record < 0.4
    due = poor | (backtracks > _MOST_BACKTRACKS) | (streak >= SAFEGUARD_PERIOD - 1)
    going = Turns(turns.owed, streak, backtracks, jnp.where(accepted, 1, shorter * turns.fraction), record, turns.rest)
    none = jnp.zeros_like(streak)
    rest = jnp.where(poor, jnp.minimum(2 * turns.rest, _LONGEST_REST), jnp.maximum(turns.rest // 2, 4))
    ended = Turns(jnp.where(poor, turns.rest, 1), none, none, jnp.ones_like(record), jnp.maximum(record, 0.6), rest)
    return tree.select(due, ended, going)
