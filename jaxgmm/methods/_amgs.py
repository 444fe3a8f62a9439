"""Nesterov's accelerated multistep gradient scheme, as a baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._problem import Iterate, Linearization, Point, Problem, epsilon
from jaxgmm.methods._base import Method, MethodState, StepReport, penalty_modulus, report
from jaxgmm.methods._search import LineSearch, Search, try_step


class Averages(NamedTuple):
    target: ArrayTree  # x₀ − Σ a·∇f(x)
    ahead: Point  # v, its prox


class AMGS(Method):
    """Nesterov's composite method of 2013. A trial costs two gradients, and μ_Ψ comes from the penalty.

    Args:
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: The factor on L before each step.
    """

    _order = 2
    _reads_penalty: bool

    def __init__(self, *, lipschitz_up: float = 2.0, lipschitz_down: float = 0.9) -> None:
        self._set(
            _line_search=LineSearch.checked(lipschitz_up, lipschitz_down), _reads_penalty=True
        )

    def _agnostic(self) -> "AMGS":
        return self._replace(_reads_penalty=False)

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Averages:
        return Averages(iterate.point.x, iterate.point)

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        x, guarantee, (target, ahead) = state.iterate.point, state.guarantee, state.memory
        mu, eps = penalty_modulus(None, self._reads_penalty, problem, state), epsilon(guarantee)
        lipschitz = self._line_search.propose(state.search, mu)
        half = (1 + mu * guarantee) / lipschitz
        weight = half * (1 + jnp.sqrt(1 + 2 * guarantee / half))
        y = tree.add_scaled(x, weight / (guarantee + weight), tree.sub(ahead, x))
        trial = try_step(
            problem, state.iterate, state.search, problem.linearize(y), lipschitz, live
        )

        # Nesterov's test ⟨ξ, y − T⟩ ≥ ‖ξ‖²/L, expanded so that nothing cancels.
        gradient = problem.linearize(trial.iterate.point).gradient
        turn = tree.sub(gradient, trial.slope.gradient)
        rounding = (4 * eps) ** 2 * (
            tree.quadratic_form(y.x, lipschitz) + tree.quadratic_form(gradient, 1 / lipschitz)
        )
        damped = (
            tree.quadratic_form(turn, 1 / lipschitz)
            <= jnp.abs(tree.inner(turn, trial.move.x)) + rounding
        )
        trial = trial._replace(accepted=trial.accepted & damped)

        target, guarantee = tree.add_scaled(target, -weight, gradient), guarantee + weight
        ahead, _ = problem.walk(ahead, problem.penalty.prox(target, guarantee))
        # The sums grow geometrically with μ > 0. Scaling both down is safe once x₀ weighs nothing in them.
        shrink = 1 / jnp.maximum(1, eps**1.5 * mu * guarantee)
        search = self._line_search.update(state.search, trial, live)
        new = MethodState(
            trial.iterate, search, shrink * guarantee, Averages(tree.scale(shrink, target), ahead)
        )
        return tree.select(trial.accepted, new, state._replace(search=search)), report(
            trial, grads=2
        )

    def _restart(self, state: MethodState, where: Array, soft: bool) -> MethodState:
        point = state.iterate.point
        fresh = state._replace(
            guarantee=jnp.zeros_like(state.guarantee), memory=Averages(point.x, point)
        )
        return tree.select(where, fresh, state)
