"""Beck and Teboulle's FISTA, as a baseline."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import static
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem
from jaxgmm.methods._line_search import Extrapolation, LineSearch, Trial
from jaxgmm.methods._method import Method, MethodState, StepReport, report


class Momentum(NamedTuple):
    ahead: Point  # x + (t − 1)·(x − the last x)
    weight: Array  # t, and 0 before the first step


class FISTA(Method):
    """The fast iterative shrinkage-thresholding algorithm, with backtracking that only raises L.

    Args:
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: Checked, and not used: FISTA's proof needs an L that never falls.
    """

    _line_search: LineSearch = static()
    _order: ClassVar[int | None] = 2

    def __init__(self, *, lipschitz_up: float = 2.0, lipschitz_down: float = 0.9) -> None:
        self._set(_line_search=LineSearch.checked(lipschitz_up, lipschitz_down)._replace(down=1.0))

    def _arguments(self) -> dict[str, Any]:
        return self._line_search.arguments()

    def _memory(self, iterate: Iterate, start: Linearization, lipschitz: Array) -> Momentum:
        return Momentum(iterate.point, weight=jnp.zeros_like(lipschitz))

    def _extrapolate(self, problem: Problem, state: MethodState) -> Extrapolation:
        x = state.iterate.point
        weight = (1 + jnp.sqrt(1 + 4 * state.memory.weight**2)) / 2
        y = tree.add_scaled(x, 1 / weight, tree.sub(state.memory.ahead, x))
        return Extrapolation(y, self._line_search.propose(state.search), weight)

    def _update(
        self,
        problem: Problem,
        state: MethodState,
        extrapolation: Extrapolation,
        trial: Trial,
        live: Array,
    ) -> tuple[MethodState, StepReport]:
        _, lipschitz, weight = extrapolation
        state = state._replace(search=self._line_search.update(state.search, trial, live))
        new = state._replace(
            iterate=trial.iterate,
            guarantee=weight**2 / lipschitz,
            memory=Momentum(tree.add_scaled(state.memory.ahead, weight, trial.move), weight),
        )
        return tree.select(trial.accepted, new, state), report(trial)

    def _restart(self, state: MethodState, where: Array, soft: Array | bool) -> MethodState:
        zero = jnp.zeros_like(state.guarantee)
        fresh = state._replace(guarantee=zero, memory=Momentum(state.iterate.point, weight=zero))
        return tree.select(where, fresh, state)
