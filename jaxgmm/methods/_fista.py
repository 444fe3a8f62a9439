"""Beck and Teboulle's FISTA, as a baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._problem import Iterate, Linearization, Point, Problem
from jaxgmm.methods._base import Method, MethodState, StepReport, report
from jaxgmm.methods._search import LineSearch, Search, try_step


class Momentum(NamedTuple):
    ahead: Point  # x + (t − 1)·(x − the last x)
    weight: Array  # t, and 0 before the first step


class FISTA(Method):
    """The fast iterative shrinkage-thresholding algorithm, with backtracking that only raises L.

    Args:
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: Checked, and not used: FISTA's proof needs an L that never falls.
    """

    _order = 2

    def __init__(self, *, lipschitz_up: float = 2.0, lipschitz_down: float = 0.9) -> None:
        self._set(_line_search=LineSearch.checked(lipschitz_up, lipschitz_down)._replace(down=1.0))

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Momentum:
        return Momentum(iterate.point, jnp.zeros_like(search.lipschitz))

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        x, (ahead, weight) = state.iterate.point, state.memory
        weight = (1 + jnp.sqrt(1 + 4 * weight**2)) / 2
        y = tree.add_scaled(x, 1 / weight, tree.sub(ahead, x))
        lipschitz = self._line_search.propose(state.search)
        trial = try_step(
            problem, state.iterate, state.search, problem.linearize(y), lipschitz, live
        )

        search = self._line_search.update(state.search, trial, live)
        momentum = Momentum(tree.add_scaled(ahead, weight, trial.move), weight)
        new = MethodState(trial.iterate, search, weight**2 / lipschitz, momentum)
        return tree.select(trial.accepted, new, state._replace(search=search)), report(trial)

    def _restart(self, state: MethodState, where: Array, soft: bool) -> MethodState:
        zero = jnp.zeros_like(state.guarantee)
        return tree.select(
            where, state._replace(guarantee=zero, memory=Momentum(state.iterate.point, zero)), state
        )
