"""Nesterov's accelerated multistep gradient scheme, as a baseline."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree, static
from jaxgmm._jax.lanes import if_any
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem, epsilon
from jaxgmm.methods._line_search import Extrapolation, LineSearch, Trial
from jaxgmm.methods._method import Method, MethodState, StepReport, penalty_convexity, report

_GRADIENT_ROUNDINGS = 4


class Averages(NamedTuple):
    target: ArrayTree  # x₀ − Σ a·∇f(x)
    ahead: Point  # v, its prox


class AMGS(Method):
    """Nesterov's composite method of 2013. A step costs two gradients. μ_Ψ is the penalty's.

    Args:
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: The factor on L before each step.
    """

    _line_search: LineSearch = static()
    _reads_penalty: bool = static()
    _order: ClassVar[int | None] = 2

    def __init__(self, *, lipschitz_up: float = 2.0, lipschitz_down: float = 0.9) -> None:
        line_search = LineSearch.checked(lipschitz_up, lipschitz_down)
        self._set(_line_search=line_search, _reads_penalty=True)

    def _arguments(self) -> dict[str, Any]:
        return self._line_search.arguments()

    def _without_penalty_convexity(self) -> "AMGS":
        return self._replace(_reads_penalty=False)

    def _memory(self, iterate: Iterate, start: Linearization, lipschitz: Array) -> Averages:
        return Averages(iterate.point.x, iterate.point)

    def _extrapolate(self, problem: Problem, state: MethodState) -> Extrapolation:
        x = state.iterate.point
        mu = penalty_convexity(None, self._reads_penalty, problem, state)
        lipschitz = self._line_search.propose(state.search, mu)
        # The weight a solves a²/(A + a) = 2(1 + μA)/L.
        half = (1 + mu * state.guarantee) / lipschitz
        weight = half * (1 + jnp.sqrt(1 + 2 * state.guarantee / half))
        share = weight / (state.guarantee + weight)
        y = tree.add_scaled(x, share, tree.sub(state.memory.ahead, x))
        return Extrapolation(y, lipschitz, weight)

    def _update(
        self,
        problem: Problem,
        state: MethodState,
        extrapolation: Extrapolation,
        trial: Trial,
        live: Array,
    ) -> tuple[MethodState, StepReport]:
        has_descended = trial.accepted

        def finish(old: tuple[Array, Array, Averages]) -> tuple[Array, Array, Averages]:
            gradient = problem.linearize(trial.iterate.point).gradient
            accepted = has_descended & _passes_nesterovs_test(trial, gradient)
            new = self._averaged(problem, state, extrapolation.weight, gradient)
            return accepted, *tree.select(accepted, new, old[1:])

        unfinished = has_descended, state.guarantee, state.memory
        accepted, guarantee, averages = if_any(has_descended, finish, unfinished)
        trial = trial._replace(accepted=accepted)
        new = MethodState(
            iterate=tree.select(accepted, trial.iterate, state.iterate),
            search=self._line_search.update(state.search, trial, live),
            guarantee=guarantee,
            memory=averages,
        )
        return new, report(trial, grads=has_descended)

    def _averaged(
        self, problem: Problem, state: MethodState, weight: Array, gradient: ArrayTree
    ) -> tuple[Array, Averages]:
        """The guarantee and the averages with one more gradient."""
        guarantee = state.guarantee + weight
        target = tree.add_scaled(state.memory.target, -weight, gradient)
        ahead, _ = problem.walk(state.memory.ahead, problem.penalty.prox(target, guarantee))
        # The sums grow geometrically with μ > 0. Both can be scaled down once x₀ weighs nothing.
        mu = penalty_convexity(None, self._reads_penalty, problem, state)
        shrink = 1 / jnp.maximum(1, epsilon(mu) ** 1.5 * mu * guarantee)
        return shrink * guarantee, Averages(tree.scale(shrink, target), ahead)

    def _restart(self, state: MethodState, where: Array, soft: Array | bool) -> MethodState:
        point = state.iterate.point
        zero = jnp.zeros_like(state.guarantee)
        fresh = state._replace(guarantee=zero, memory=Averages(point.x, point))
        return tree.select(where, fresh, state)


def _passes_nesterovs_test(trial: Trial, gradient: ArrayTree) -> Array:
    """⟨ξ, y − T⟩ ≥ ‖ξ‖²/L, expanded so that nothing cancels. `gradient` is that at T."""
    lipschitz = trial.step.lipschitz
    change = tree.sub(gradient, trial.linearization.gradient)
    of_point = tree.quadratic_form(trial.linearization.point.x, lipschitz)
    of_gradient = tree.quadratic_form(gradient, 1 / lipschitz)
    rounding = (_GRADIENT_ROUNDINGS * epsilon(lipschitz)) ** 2 * (of_point + of_gradient)
    allowed = jnp.abs(tree.inner(change, trial.move.x)) + rounding
    return tree.quadratic_form(change, 1 / lipschitz) <= allowed
