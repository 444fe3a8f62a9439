"""What a method is: immutable settings, with pure functions of a state."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.checks import real_scalar
from jaxgmm._core.storable import Storable
from jaxgmm._jax.tracing import is_traced
from jaxgmm._objective.composite import Change
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem, ProxGradStep
from jaxgmm.methods._line_search import (
    Extrapolation,
    Search,
    Trial,
    linearization_at,
    prox_gradient,
    query,
    start_search,
    try_step,
)


class MethodState(NamedTuple):
    iterate: Iterate
    search: Search
    guarantee: Array  # the paper's A: F(iterate) − F* ≤ ‖start of the run − x*‖² / 2A
    memory: Any  # the method's own


class StepReport(NamedTuple):
    """What one pass did. After a rejected one only `accepted`, `finite` and the counts hold."""

    accepted: Array
    finite: Array
    grads: Array
    inner_steps: Array
    linearization: Linearization  # the latest
    step: ProxGradStep  # from it
    change: Change  # of F, from the last iterate to this one
    restarted: Array
    noise: Array  # the rounding error observed in f


class Method(Storable):
    """A minimisation method, for the `method` argument of a solve."""

    # A subclass supplies `_memory`, `_extrapolate`, `_update` and `_arguments`. With `_order` and
    # `_restart` too, `Restarted` can wrap it. The rest have defaults.

    _order: ClassVar[int | None] = None  # p, where the guarantee grows as kᵖ; None if none is kept

    def _init(self, problem: Problem, start: Linearization, lipschitz: Array) -> MethodState:
        """The state at a feasible point."""
        iterate = problem.first_iterate(start)
        return MethodState(
            iterate=iterate,
            search=start_search(problem, start, lipschitz),
            guarantee=jnp.zeros_like(lipschitz),
            memory=self._memory(iterate, start, lipschitz),
        )

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        """One trial. If it is rejected only the search changes, and if not `live` nothing does."""
        extrapolation = self._extrapolate(problem, state)
        y, lipschitz, _ = extrapolation
        queried, grads = self._linearize(problem, state, query(state.search, y), live)
        at_y = linearization_at(state.search, y, queried)
        candidate = prox_gradient(problem, y.x, at_y.gradient, lipschitz)
        trial = try_step(
            problem, state.iterate, state.search, (at_y, queried), candidate, lipschitz, live
        )
        state, report = self._update(problem, state, extrapolation, trial, live)
        return state, report._replace(grads=report.grads + grads)

    def _memory(self, iterate: Iterate, start: Linearization, lipschitz: Array) -> Any:
        """The method's own part of the first state."""
        raise NotImplementedError

    def _extrapolate(self, problem: Problem, state: MethodState) -> Extrapolation:
        """The point y and the L of the next trial."""
        raise NotImplementedError

    def _linearize(
        self, problem: Problem, state: MethodState, point: Point, live: Array
    ) -> tuple[Linearization, Any]:
        """f at the point, and the gradients that it took."""
        return problem.linearize(point), 1

    def _update(
        self,
        problem: Problem,
        state: MethodState,
        extrapolation: Extrapolation,
        trial: Trial,
        live: Array,
    ) -> tuple[MethodState, StepReport]:
        """The state after the trial, and a report that counts any further gradients."""
        raise NotImplementedError

    def _restart(self, state: MethodState, where: Array, soft: Array | bool) -> MethodState:
        """Begins a new run at the iterate. A soft one keeps the cuts."""
        raise NotImplementedError

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        """Swaps in a point at which F is lower, by `-change` at least. The guarantee stands."""
        return state._replace(iterate=tree.select(where, iterate, state.iterate))

    def _answer(self, state: MethodState) -> Iterate:
        """The output of the prox that a solve returns."""
        return state.iterate

    def _bound(self, problem: Problem, state: MethodState) -> Array:
        """A proven bound on F(answer) − F*."""
        return jnp.full_like(state.guarantee, jnp.inf)

    def _growth(self, state: MethodState) -> Array:
        """The growth parameter μ that the method works with, or 0."""
        return jnp.zeros_like(state.guarantee)

    @property
    def _keeps_cuts(self) -> bool:
        return False

    def _without_penalty_convexity(self) -> "Method":
        """This method, taking an unstated μ_Ψ for 0."""
        return self

    def _check(self, problem: Problem) -> None:
        """Raises if the method needs more of the problem than it has."""

    def _valid(self) -> Array:
        """False where a traced setting would have been refused, had it been concrete."""
        return jnp.bool_(True)


def report(trial: Trial, *, inner_steps: Any = 0, grads: Any = 0) -> StepReport:
    """The report of a pass that ends on its trial point."""
    return StepReport(
        accepted=trial.accepted,
        finite=trial.finite,
        grads=jnp.asarray(grads, jnp.int32),
        inner_steps=jnp.asarray(inner_steps, jnp.int32),
        linearization=trial.linearization,
        step=trial.step,
        change=trial.change,
        restarted=jnp.bool_(False),
        noise=trial.noise,
    )


def checked_convexity(name: str, value: Any) -> Any:
    """A checked μ, or None for a plain 0, so that its terms drop out of the program."""
    if value is None:
        return None
    mu = real_scalar(name, value, is_convexity, "finite and non-negative")
    return mu if is_traced(mu) or mu > 0 else None


def is_valid_convexity(mu: Any) -> Array:
    return jnp.asarray(mu is None or is_convexity(mu))


def penalty_convexity(
    given: Any, reads_penalty: bool, problem: Problem, state: MethodState
) -> Array:
    """μ_Ψ."""
    if reads_penalty:
        return problem.penalty.strong_convexity(state.iterate.point.x)
    return jnp.asarray(0 if given is None else given, state.guarantee.dtype)


def convexity_argument(given: Any, reads_penalty: bool) -> Any:
    """The `mu_psi` that a constructor turns into these two."""
    return 0.0 if given is None and not reads_penalty else given


def is_convexity(mu: Any) -> Any:
    return (mu >= 0) & (mu < jnp.inf)
