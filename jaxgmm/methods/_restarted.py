"""Restarts around any method that keeps a guarantee: the paper's Algorithms 6 and 7, and two heuristics."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._composite import Change
from jaxgmm._core import tree
from jaxgmm._core.checks import one_of, real_scalar, static_real
from jaxgmm._problem import Iterate, Linearization, Problem
from jaxgmm.methods import _schedule as schedule
from jaxgmm.methods._base import Method, MethodState, StepReport
from jaxgmm.methods._search import Search, along

RULES = ("adaptive", "known", "function", "gradient")

# By default a run lasts for at least 1/16 of all steps so far, which keeps the 1/k² rate.
_MOST_RUNS = 16


class Runs(NamedTuple):
    inner: Any  # the wrapped method's memory
    steps: Array  # in all runs
    length: Array  # of this run
    convex: Array  # False once a cut has been seen above F
    schedule: Any  # the rule's own, if it has one


class Restarted(Method):
    """Restarts a method, which makes its convergence linear wherever F grows quadratically.

    Under every rule but `"gradient"`, a step that raises F leaves the iterate where it was.

    Args:
        method: `AGMM`, `GMM`, `FISTA` or `AMGS`.
        rule: When a run ends. `"known"`: when its guarantee reaches 1/(μD). `"adaptive"`: the same
            with an estimate of μ, found in `history.mu`. `"function"`: when F rises. `"gradient"`: when
            the iterate moves against the prox-gradient step. `None` is `"known"` if `mu` is given, and
            otherwise our best choice.
        soft: Keep the cuts across a restart. AGMM with μ > 0 always drops them.
        mu: The quadratic growth of F, for the rule `"known"`. The solve then reports a `gap`.
        decrease: The factor D by which a run should reduce the error. The default is exp(−p) for a
            method whose guarantee grows as kᵖ.
        backoff: The factor s by which the adaptive rule lowers its estimate of μ.
    """

    _leaves = ("_method", "_mu")
    _moduli = ("_mu",)
    _method: Method
    _mu: Any
    _rule: str | None
    _soft: bool
    _decrease: float
    _backoff: float

    def __init__(
        self,
        method: Method,
        *,
        rule: str | None = None,
        soft: bool = True,
        mu: ArrayLike | None = None,
        decrease: float | None = None,
        backoff: float = 4.0,
    ) -> None:
        if not isinstance(method, Method) or method._order is None:
            raise TypeError(
                f"method must keep a guarantee, as AGMM(), GMM(), FISTA() and AMGS() do; got {method!r}"
            )
        if not isinstance(soft, bool | np.bool_):
            raise TypeError(f"soft must be True or False, got {soft!r}")
        if rule is not None:
            one_of("rule", rule, RULES)
        elif mu is not None:
            rule = "known"
        if (rule == "known") != (mu is not None):
            raise ValueError(
                f"mu goes with rule='known' and no other, got rule={rule!r} and mu={mu}"
            )
        if mu is not None:
            mu = real_scalar("mu", mu, lambda mu: (mu > 0) & (mu < math.inf), "finite and positive")
        most = 1 if rule == "known" else 0.5
        decrease = math.exp(-method._order) if decrease is None else decrease
        self._set(_method=method._agnostic(), _rule=rule, _soft=bool(soft), _mu=mu)
        self._set(
            _decrease=static_real(
                "decrease", decrease, lambda d: (d > 0) & (d < most), f"between 0 and {most}"
            ),
            _backoff=static_real(
                "backoff", backoff, lambda s: (s > 1) & (s < math.inf), "finite and above 1"
            ),
        )

    def _check(self, problem: Problem) -> None:
        self._method._check(problem)

    def _valid(self) -> Array:
        return super()._valid() & self._method._valid() & (self._mu is None or self._mu > 0)

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Runs:
        zero = jnp.zeros_like(search.lipschitz)
        plan = {"known": schedule.Known.start, "adaptive": schedule.Adaptive.start}.get(
            self._rule or ""
        )
        inner = self._method._memory(iterate, slope, search)
        return Runs(inner, jnp.int32(0), jnp.int32(0), jnp.bool_(True), plan and plan(zero))

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        runs, before = state.memory, state.iterate
        inner, report = self._method._step(problem, _unwrap(state), live)
        accepted, change, gauge = report.accepted, report.change, report.step

        # The first step of a run is a plain descent step, and its start may have no subgradient.
        judged = accepted & (state.guarantee > 0)
        advance = tree.sub(self._method._answer(inner).point.x, before.point.x)
        downhill = along(gauge, advance)
        clear = jnp.abs(change.estimate) > change.noise
        rose = judged & clear & (change.estimate > 0)
        # For a convex F the new cut lies below F at the last iterate.
        overshoot = change.estimate + downhill - gauge.decrement / 2
        disproved = (
            judged
            & (overshoot > 16 * change.noise + jnp.abs(downhill) / 2)
            & problem.penalty.has_value
        )
        if problem.known_convex:
            disproved = jnp.bool_(False)
        if self._rule != "gradient":
            inner = self._method._adopt(inner, before, _undo(change), rose)
            kept = jnp.where(rose, 0, change.estimate)
            change = Change(jnp.where(rose, 0, change.bound), kept, change.noise)

        taken = accepted.astype(jnp.int32)
        runs = runs._replace(
            steps=runs.steps + taken, length=runs.length + taken, convex=runs.convex & ~disproved
        )
        uphill = judged & (downhill < 0)
        if runs.schedule is not None:
            plan, due = self._consult(runs.schedule, inner.guarantee, change)
            runs = runs._replace(schedule=tree.select(accepted, plan, runs.schedule))
        elif self._rule == "gradient":
            due = uphill
        else:
            due = jnp.where(clear, rose, uphill)
            if self._rule is None:
                # Without memory the earlier sign is the better one; with it, F still falls fast after that.
                due = due | uphill if self._method._capacity == 1 else due
                due &= runs.length > (runs.steps - 1) // _MOST_RUNS
        # Without convexity no guarantee is lost by restarting early, and old cuts are false.
        doubtful = False if problem.known_convex else ~runs.convex | (not problem.penalty.convex)
        restarted = accepted & (due | (doubtful & rose))
        inner = self._method._restart(inner, restarted, self._soft)
        if self._soft:
            inner = self._method._restart(inner, restarted & doubtful, False)
        runs = runs._replace(inner=inner.memory, length=jnp.where(restarted, 0, runs.length))
        if self._method._capacity > 1:
            # What reads these then waits for the step, and can reuse the storage of its temporary vectors.
            held = inner.iterate, report.linearization, report.step
            iterate, slope, gauge = jax.lax.optimization_barrier(held)
            inner = inner._replace(iterate=iterate)
            report = report._replace(linearization=slope, step=gauge)
        return inner._replace(memory=runs), report._replace(change=change, restarted=restarted)

    def _consult(self, plan: Any, guarantee: Array, change: Change) -> tuple[Any, Array]:
        if self._rule == "known":
            return plan.update(
                jnp.asarray(self._mu, guarantee.dtype) * guarantee, change, self._decrease
            )
        return plan.update(guarantee, change, self._decrease, self._backoff)

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        inner, runs = self._method._adopt(_unwrap(state), iterate, change, where), state.memory
        plan = runs.schedule and runs.schedule._replace(
            fall=runs.schedule.fall - jnp.where(where, change, 0)
        )
        # A run that has not begun starts from the better point.
        inner = self._method._restart(inner, where & (inner.guarantee == 0), False)
        return inner._replace(memory=runs._replace(inner=inner.memory, schedule=plan))

    def _answer(self, state: MethodState) -> Iterate:
        return self._method._answer(_unwrap(state))

    def _bound(self, problem: Problem, state: MethodState) -> Array:
        if self._rule != "known" or not (problem.penalty.has_value and problem.penalty.convex):
            return super()._bound(problem, state)
        answer, iterate = problem.value(self._answer(state)), problem.value(state.iterate)
        assert answer is not None and iterate is not None
        return jnp.where(
            state.memory.convex,
            state.memory.schedule.error + jnp.maximum(answer - iterate, 0),
            jnp.inf,
        )

    def _growth(self, state: MethodState) -> Array:
        if self._rule == "adaptive":
            return 1 / (self._decrease * state.memory.schedule.threshold)
        return super()._growth(state) + (
            0 if self._mu is None else jnp.asarray(self._mu, state.guarantee.dtype)
        )


def _unwrap(state: MethodState) -> MethodState:
    return state._replace(memory=state.memory.inner)


def _undo(change: Change) -> Array:
    """A bound on the reverse of a change. The estimate lies midway between its two bounds."""
    return change.bound - 2 * change.estimate
