"""Limited-memory quasi-Newton steps on the free coordinates, with an accelerated method as safeguard."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._bundle import pairs as pair_buffer
from jaxgmm._bundle.pairs import Pairs
from jaxgmm._composite import Change
from jaxgmm._core import tree
from jaxgmm._core.checks import static_int
from jaxgmm._core.lanes import if_any
from jaxgmm._problem import Iterate, Linearization, Point, Problem, ProxGradStep
from jaxgmm.methods._agmm import AGMM
from jaxgmm.methods._base import Method, MethodState, StepReport
from jaxgmm.methods._face import Base, base_at, candidate, turn_between
from jaxgmm.methods._restarted import Restarted
from jaxgmm.methods._search import Search

MAX_PAIRS = 32
# The safeguard takes a step after at most this many trials, which is what keeps its rate.
_LONGEST_STREAK = 30
_ARMIJO = 1e-4
_MOST_BACKTRACKS = 3
_POOR_RECORD = 0.125
_SHORTEST_REST, _LONGEST_REST = 4, 1024
# One trial lowers L by this factor at most. It raises L by the second, or to a secant that it has measured.
_FORGET, _LEAP = 0.9, 8.0


class Turns(NamedTuple):
    """Whose pass it is."""

    owed: Array  # steps that the safeguard takes before the next trial
    stale: Array  # it has moved the iterate away from the base
    streak: Array  # trials since its last step
    backtracks: Array  # in a row
    fraction: Array  # of the quasi-Newton step to try
    record: Array  # the recent share of trials that did as well as a plain step is sure to
    rest: Array  # what is owed the next time that the record is poor


class Curvature(NamedTuple):
    inner: Any  # the safeguard's memory
    pairs: Pairs
    base: Base
    turns: Turns


class QuasiNewton(Method):
    """Limited-memory BFGS on the coordinates that the prox leaves free, safeguarded by restarted AGMM.

    A trial costs one gradient and ends in a prox, and it is kept only if F falls enough. The safeguard
    takes a step after at most 30 trials, and takes over for longer and longer while trials do poorly.

    Args:
        memory: Curvature pairs kept, up to 32. Each is two vectors.
        safeguard: A `Restarted` around `AGMM`, `FISTA` or `AMGS`. `None` is our best choice.
    """

    _leaves = ("_safeguard",)
    _safeguard: Restarted
    _capacity: int

    def __init__(self, memory: int = 8, *, safeguard: Restarted | None = None) -> None:
        safeguard = Restarted(AGMM(1), soft=False) if safeguard is None else safeguard
        if not isinstance(safeguard, Restarted) or safeguard._method._order != 2:
            raise TypeError(
                f"safeguard must be Restarted around AGMM, FISTA or AMGS, got {safeguard!r}"
            )
        self._set(_safeguard=safeguard, _capacity=static_int("memory", memory, 1, MAX_PAIRS))

    def _check(self, problem: Problem) -> None:
        self._safeguard._check(problem)

    def _valid(self) -> Array:
        return self._safeguard._valid()

    def _init(self, problem: Problem, slope: Linearization, search: Search) -> MethodState:
        state = self._safeguard._init(problem, slope, search)
        one, none = jnp.ones_like(search.lipschitz), jnp.int32(0)
        pairs = pair_buffer.empty(slope.point.x, self._capacity, search.lipschitz)
        turns = Turns(none, jnp.bool_(False), none, none, one, one, none + _SHORTEST_REST)
        return state._replace(
            memory=Curvature(state.memory, pairs, base_at(problem, slope, search.lipschitz), turns)
        )

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        inner, pairs, base, turns = state.memory
        trying, guarding = live & (turns.owed == 0), live & (turns.owed > 0)

        def attempt(carry: Any) -> Any:
            state, _, base, turns, _ = carry
            return self._try(problem, state, pairs, base, turns, trying)

        def guard(carry: Any) -> Any:
            old, turns, tried = carry
            new, report = self._safeguard._step(problem, old, guarding)
            moved = tree.largest(tree.sub(new.iterate.point.x, old.iterate.point.x)) > 0
            turns = turns._replace(
                owed=turns.owed - report.accepted.astype(jnp.int32), stale=turns.stale | moved
            )
            return new, turns, tree.select(guarding, report, tried)

        # The rows of the pairs are only read inside the branches, which would copy what they return.
        carry = state._replace(memory=inner), pairs.latest, base, turns, _idle(base)
        state, latest, base, turns, report = if_any(trying, attempt, carry)
        state, turns, report = if_any(guarding, guard, (state, turns, report))
        return state._replace(
            memory=Curvature(state.memory, pair_buffer.store(pairs, latest), base, turns)
        ), report

    def _try(
        self,
        problem: Problem,
        state: MethodState,
        pairs: Pairs,
        base: Base,
        turns: Turns,
        live: Array,
    ) -> Any:
        """One trial. After the safeguard has moved the iterate, it only brings the base there."""
        old, search, stepping = state.iterate, state.search, live & ~turns.stale
        x, subgradient = candidate(problem, pairs, base, turns.fraction, stepping)
        point, move = problem.walk(base.slope.point, tree.select(turns.stale, old.point.x, x))
        slope = problem.linearize(point)
        new = Iterate(point, slope.smooth, problem.penalty.remember(x, subgradient))

        secant, steepest = _curvatures(
            move, tree.sub(slope.gradient, base.slope.gradient), search.lipschitz
        )
        finite = jnp.isfinite(slope.smooth + secant)
        most = jnp.fmax(_LEAP * search.lipschitz, secant)
        lipschitz = jnp.where(
            finite, jnp.clip(steepest, _FORGET * search.lipschitz, most), search.lipschitz
        )
        lipschitz = jnp.maximum(lipschitz, jnp.finfo(lipschitz.dtype).tiny * 2**10)
        ahead = base_at(problem, slope, lipschitz)
        turn = turn_between(base, ahead)
        descent, bend = tree.inner(base.gradient, move.x), tree.inner(turn, move.x)

        change = problem.change(base.slope, old, new, subgradient)
        change = change._replace(noise=change.noise + search.noise)
        # Where its values cannot tell how f has changed, the trapezoid rule on its gradients can. Then the same for Ψ.
        of_penalty = problem.penalty.change(old.point.x, old.memo, x, new.memo, subgradient)
        blend = (
            tree.inner(tree.add(base.slope.gradient, slope.gradient), move.x) / 2 + of_penalty.bound
        )
        trapezoid = jnp.where(jnp.abs(blend) > 2 * of_penalty.noise, blend, descent + bend / 2)
        fall = -jnp.where(jnp.abs(change.bound) > change.noise, change.bound, trapezoid)
        gauge = base.gauge(secant)
        accepted = stepping & finite & (fall >= _ARMIJO * gauge.decrement / 2)
        arrived = accepted | (live & turns.stale & finite)

        shorter = jnp.where(finite & (descent < 0), descent / (2 * (descent + fall)), 0)
        # Without curvature there is no pair to lengthen the next step.
        longer = jnp.where(bend > 0, 1, 2 * turns.fraction)
        fraction = jnp.where(
            accepted, longer, jnp.fmin(jnp.fmax(shorter, 0.1), 0.5) * turns.fraction
        )
        tallied = _after_trial(
            turns._replace(fraction=fraction), accepted, accepted & (fall >= gauge.decrement / 2)
        )
        refreshed = turns._replace(stale=~finite, owed=(~finite).astype(jnp.int32))
        turns = tree.select(stepping, tallied, tree.select(live, refreshed, turns))

        noise = jnp.clip(
            2 * jnp.abs(change.bound - trapezoid), _FORGET * search.noise, search.noise
        )
        search = tree.select(arrived, search._replace(lipschitz=lipschitz, noise=noise), search)
        state = self._safeguard._adopt(state._replace(search=search), new, change.bound, accepted)
        latest = pair_buffer.learn(pairs, move.x, turn, bend, lipschitz, arrived)

        judged = base.slope, gauge
        report = StepReport(
            accepted,
            finite,
            jnp.int32(1),
            jnp.int32(0),
            *judged,
            change,
            jnp.bool_(False),
            search.noise,
        )
        return state, latest, tree.select(arrived, ahead, base), turns, report

    def _answer(self, state: MethodState) -> Iterate:
        return self._safeguard._answer(_guarded(state))

    def _bound(self, problem: Problem, state: MethodState) -> Array:
        return self._safeguard._bound(problem, _guarded(state))

    def _growth(self, state: MethodState) -> Array:
        return self._safeguard._growth(_guarded(state))


def _guarded(state: MethodState) -> MethodState:
    return state._replace(memory=state.memory.inner)


def _idle(base: Base) -> StepReport:
    zero, no, none = jnp.zeros_like(base.lipschitz), jnp.bool_(False), jnp.int32(0)
    gauge = ProxGradStep(base.end, base.lipschitz, zero, zero)
    return StepReport(no, ~no, none, none, base.slope, gauge, Change(zero, zero, zero), no, zero)


def _curvatures(move: Point, turn: Any, lipschitz: Array) -> tuple[Array, Array]:
    """‖y‖/‖s‖ and ‖y‖²/⟨s, y⟩ on the coordinates that moved, or -1. For a convex f neither exceeds its L."""
    moved = jax.tree.map(lambda leaf: leaf != 0, move.x)
    of_move, of_turn = (
        tree.quadratic_form(move.x, lipschitz),
        tree.quadratic_form(tree.masked(moved, turn), 1 / lipschitz),
    )
    secant = jnp.where(of_move == 0, -1, lipschitz * jnp.sqrt(of_turn / of_move))
    return secant, jnp.fmin(
        lipschitz * (of_turn / jnp.abs(tree.inner(move.x, turn))), _LEAP * secant
    )


def _after_trial(turns: Turns, accepted: Array, good: Array) -> Turns:
    record = turns.record + (good.astype(turns.record.dtype) - turns.record) / 8
    backtracks, streak = jnp.where(accepted, 0, turns.backtracks + 1), turns.streak + 1
    going = turns._replace(streak=streak, backtracks=backtracks, record=record)

    poor, none = record < _POOR_RECORD, jnp.zeros_like(streak)
    rest = jnp.clip(jnp.where(poor, 2 * turns.rest, turns.rest // 2), _SHORTEST_REST, _LONGEST_REST)
    owed, fresh = jnp.where(poor, turns.rest, 1), jnp.maximum(record, 1.5 * _POOR_RECORD)
    ended = Turns(owed, turns.stale, none, none, jnp.ones_like(record), fresh, rest)
    return tree.select(
        poor | (backtracks > _MOST_BACKTRACKS) | (streak >= _LONGEST_STREAK), ended, going
    )
