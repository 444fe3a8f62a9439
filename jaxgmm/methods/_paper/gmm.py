"""The gradient method with memory: the paper's Algorithm 1."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core import tree
from jaxgmm._core.checks import real_scalar
from jaxgmm._core.node import static
from jaxgmm._jax.lanes import while_any
from jaxgmm._objective.composite import Change
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem, epsilon
from jaxgmm.methods._bundle import buffer, simplex
from jaxgmm.methods._bundle.buffer import Bundle
from jaxgmm.methods._line_search import Extrapolation, LineSearch, Trial
from jaxgmm.methods._method import (
    MethodState,
    StepReport,
    checked_convexity,
    convexity_argument,
    is_valid_convexity,
    penalty_convexity,
    report,
)
from jaxgmm.methods._paper.with_memory import BundleMethod, linearize_unless_known

_MODEL_ROUNDINGS = 4
# A cut is false once it lies above F by this multiple of the noise.
_CLEARLY_ABOVE = 16


class GMMMemory(NamedTuple):
    linearization: Linearization  # that of the last trial
    proximal: Iterate  # the last prox-gradient point; the iterate itself is dense
    step: Array  # the paper's a
    bundle: Bundle | None  # None without memory


class _StepSearch(NamedTuple):
    """It holds the prox-gradient point until it finds a longer step."""

    step: Array
    iterate: Iterate
    change: Change
    is_searching: Array
    inner_steps: Array


class GMM(BundleMethod):
    """The gradient method with memory, which is not accelerated and never increases F.

    After each prox-gradient step it searches for a longer one on the model of stored cuts.

    Args:
        memory: Cuts kept, up to 128. With 1 the method is proximal gradient. More need Ψ's value.
        replace: Which cut a new one replaces: the oldest (`"cyclic"`) or the steepest
            (`"max_norm"`).
        mu_psi: A lower bound on the strong convexity of Ψ. `None` reads it from the penalty, and
            means 0 inside `Restarted`.
        lower_bound: A number known not to exceed the minimum of F. It is kept as a permanent cut.
        lipschitz_up: The factor on L after a rejected trial, and the divisor of a rejected step.
        lipschitz_down: The factor on L, and the divisor of the step, before each iteration.
        inner: The solver of the inner problem: `"pairwise"`, or the paper's `"fgm"`.
        inner_steps: The most steps that it takes.
        inner_tol: The accuracy, in the units of F, at which it stops sooner.
    """

    _mu_psi: Any
    _lower_bound: Any
    _reads_penalty: bool = static()
    _order: ClassVar[int | None] = 1

    def __init__(
        self,
        memory: int = 16,
        *,
        replace: str = "cyclic",
        mu_psi: ArrayLike | None = None,
        lower_bound: ArrayLike | None = None,
        lipschitz_up: float = 2.0,
        lipschitz_down: float = 0.9,
        inner: str | None = None,
        inner_steps: int | None = None,
        inner_tol: float | None = None,
    ) -> None:
        self._configure(memory, replace, inner, inner_steps, inner_tol, pairwise=16, fgm=100)
        if lower_bound is not None:
            lower_bound = real_scalar(
                "lower_bound", lower_bound, lambda b: b < jnp.inf, "a number below inf"
            )
            if memory == 1:
                raise ValueError(
                    "lower_bound needs a memory of 2 or more: with 1 there is no model to hold it"
                )
        self._set(
            _mu_psi=checked_convexity("mu_psi", mu_psi),
            _reads_penalty=mu_psi is None,
            _lower_bound=lower_bound,
            _line_search=LineSearch.checked(lipschitz_up, lipschitz_down),
        )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {
            "mu_psi": convexity_argument(self._mu_psi, self._reads_penalty),
            "lower_bound": self._lower_bound,
        }

    def _without_penalty_convexity(self) -> "GMM":
        return self._replace(_reads_penalty=False)

    def _check(self, problem: Problem) -> None:
        if self._keeps_cuts and not problem.penalty.has_value:
            raise ValueError(
                "GMM needs the penalty's value, which a bare prox does not give: "
                "pass prox.Custom(prox, value), or use AGMM"
            )

    def _valid(self) -> Array:
        is_bound = self._lower_bound is None or self._lower_bound < jnp.inf
        return is_valid_convexity(self._mu_psi) & is_bound

    def _memory(self, iterate: Iterate, start: Linearization, lipschitz: Array) -> GMMMemory:
        step = 1 / lipschitz
        bundle = buffer.empty(iterate.point, self._capacity, step) if self._keeps_cuts else None
        return GMMMemory(start, iterate, step, bundle)

    def _extrapolate(self, problem: Problem, state: MethodState) -> Extrapolation:
        mu_psi = penalty_convexity(self._mu_psi, self._reads_penalty, problem, state)
        lipschitz = self._line_search.propose(state.search, mu_psi)
        return Extrapolation(state.iterate.point, lipschitz, weight=1 / (lipschitz + mu_psi))

    def _linearize(
        self, problem: Problem, state: MethodState, point: Point, live: Array
    ) -> tuple[Linearization, Array]:
        known = state.memory.linearization
        return linearize_unless_known(problem, state.search, known, point, live)

    def _update(
        self,
        problem: Problem,
        state: MethodState,
        extrapolation: Extrapolation,
        trial: Trial,
        live: Array,
    ) -> tuple[MethodState, StepReport]:
        x, lipschitz, shortest = extrapolation
        bundle = state.memory.bundle
        found = _StepSearch(shortest, trial.iterate, trial.change, trial.accepted, jnp.int32(0))
        if bundle is not None:
            offset = trial.change.bound + trial.step.decrement / (2 * lipschitz * shortest)
            cuts = buffer.add(bundle, tree.scale(-1 / shortest, trial.move), offset, shortest)
            cuts = _without_false(self._with_floor(problem, state.iterate, cuts), trial.change)
            found = self._lengthen(problem, state, trial, cuts, found)
            cuts = buffer.recentre(cuts, tree.sub(found.iterate.point.x, x.x))
            cuts = buffer.rebase(cuts, found.change.bound)
            bundle = buffer.commit(trial.accepted, cuts, bundle, self._replacement)

        search = self._line_search.update(state.search, trial, live)
        linearization = tree.select(live, trial.linearization, state.memory.linearization)
        kept = state.memory._replace(linearization=linearization, bundle=bundle)
        new = MethodState(
            iterate=found.iterate,
            search=search,
            guarantee=state.guarantee + found.step,
            memory=kept._replace(proximal=trial.iterate, step=found.step),
        )
        state = tree.select(trial.accepted, new, state._replace(search=search, memory=kept))
        return state, report(trial._replace(change=found.change), inner_steps=found.inner_steps)

    def _with_floor(self, problem: Problem, iterate: Iterate, cuts: Bundle) -> Bundle:
        """The cuts with the lower bound as their standing one."""
        if self._lower_bound is None:
            return cuts
        value = problem.value(iterate)
        assert value is not None
        offset = jnp.asarray(self._lower_bound, cuts.unit.dtype) - value
        floor = buffer.at_standing(cuts)
        filled = jnp.where(floor, jnp.isfinite(offset), cuts.filled)
        return cuts._replace(offsets=jnp.where(floor, offset, cuts.offsets), filled=filled)

    def _lengthen(
        self, problem: Problem, state: MethodState, trial: Trial, cuts: Bundle, plain: _StepSearch
    ) -> _StepSearch:
        """Backtracks until F lies below the model, or the step is no longer than the plain one."""
        centre = state.iterate
        gram, offsets = buffer.live_model(cuts)
        newest = buffer.at_cursor(cuts).astype(offsets.dtype)
        # This only sizes the rounding error.
        subgradient = tree.scale(-1, trial.linearization.gradient)

        def attempt(old: _StepSearch, live: Array) -> _StepSearch:
            hessian = old.step / cuts.unit * gram
            program = simplex.quadratic(hessian, offsets, cuts.filled)
            weights, taken = self._inner(program, newest, live)
            point = tree.add_scaled(centre.point, -old.step, tree.combine(weights[1:], cuts.rows))
            memo = problem.penalty.remember(point.x, subgradient)
            iterate = Iterate(point, problem.smooth(point), memo)
            change = problem.change(trial.linearization, centre, iterate, subgradient)

            model = offsets @ weights - weights @ hessian @ weights / 2
            noise = change.noise + trial.noise + _MODEL_ROUNDINGS * epsilon(model) * jnp.abs(model)
            is_feasible = jnp.isfinite(problem.penalty.value(point.x) + iterate.smooth)
            fits = is_feasible & (change.bound + noise <= jnp.minimum(model, 0))
            steps = old.inner_steps + taken
            found = _StepSearch(old.step, iterate, change, jnp.bool_(False), steps)
            shorter = old._replace(step=old.step / self._line_search.up, inner_steps=steps)
            return tree.select(live, tree.select(fits, found, shorter), old)

        def is_live(now: _StepSearch) -> Array:
            return now.is_searching & (now.step >= plain.step) & jnp.isfinite(now.step)

        first = plain._replace(step=state.memory.step / self._line_search.down)
        last = while_any(is_live, attempt, first)
        return last._replace(step=jnp.where(last.is_searching, plain.step, last.step))

    def _restart(self, state: MethodState, where: Array, soft: Array | bool) -> MethodState:
        memory = state.memory
        if memory.bundle is not None:
            bundle = buffer.clear(memory.bundle, where & jnp.logical_not(soft))
            memory = memory._replace(bundle=bundle)
        return state._replace(guarantee=jnp.where(where, 0, state.guarantee), memory=memory)

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        """F never rises, so there is no better point to go back to."""
        return state

    def _answer(self, state: MethodState) -> Iterate:
        return state.memory.proximal


def _without_false(cuts: Bundle, change: Change) -> Bundle:
    """Drops the cuts above F at the prox-gradient point, since they would hold the iterate back.

    Only an f that is not convex, or a wrong lower bound, gives such a cut.
    """
    heights = cuts.offsets - cuts.gram[cuts.cursor]
    is_true = buffer.at_cursor(cuts) | (heights <= change.bound + _CLEARLY_ABOVE * change.noise)
    return cuts._replace(filled=cuts.filled & is_true)
