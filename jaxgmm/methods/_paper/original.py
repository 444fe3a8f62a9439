"""The first gradient method with memory, of Nesterov and Florea, as a baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem
from jaxgmm.methods._bundle import buffer
from jaxgmm.methods._bundle.buffer import Bundle
from jaxgmm.methods._bundle.simplex import Program
from jaxgmm.methods._line_search import (
    Candidate,
    LineSearch,
    linearization_at,
    prox_gradient,
    query,
    try_step,
)
from jaxgmm.methods._method import MethodState, StepReport, report
from jaxgmm.methods._paper.with_memory import BundleMethod, linearize_unless_known


class Tangents(NamedTuple):
    linearization: Linearization  # that of the last trial
    bundle: Bundle  # earlier ones, by their height at the iterate


class _ModelStep(NamedTuple):
    candidate: Candidate
    room: Array  # how far the model there lies above the newest linearization
    plain: Candidate  # the prox-gradient point
    inner_steps: Array


class OriginalGMM(BundleMethod):
    """The original GMM. Its cuts model f alone, so every inner step takes a prox.

    Its rate depends on how well the inner problem is solved, so it keeps no guarantee.

    Args:
        memory: Tangents kept, up to 128. With 1 the method is proximal gradient.
        replace: Which one a new one replaces: the oldest (`"cyclic"`) or the steepest
            (`"max_norm"`).
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: The factor on L before each step.
        inner: The solver of the inner problem: `"pairwise"`, or the paper's `"fgm"`.
        inner_steps: The most steps that it takes.
        inner_tol: The accuracy, in the units of F, at which it stops sooner.
    """

    def __init__(
        self,
        memory: int = 8,
        *,
        replace: str = "cyclic",
        lipschitz_up: float = 2.0,
        lipschitz_down: float = 0.9,
        inner: str | None = None,
        inner_steps: int | None = None,
        inner_tol: float | None = None,
    ) -> None:
        self._configure(memory, replace, inner, inner_steps, inner_tol, pairwise=16, fgm=100)
        self._set(_line_search=LineSearch.checked(lipschitz_up, lipschitz_down))

    def _memory(self, iterate: Iterate, start: Linearization, lipschitz: Array) -> Tangents:
        bundle = buffer.empty(Point(start.gradient, None), self._capacity, unit=1 / lipschitz)
        return Tangents(start, bundle)

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        last, search, _, (known, bundle) = state
        lipschitz = self._line_search.propose(search)
        point = query(search, last.point)
        queried, grads = linearize_unless_known(problem, search, known, point, live)
        at_x = linearization_at(search, last.point, queried)
        offset = jnp.zeros_like(lipschitz)
        cuts = buffer.add(bundle, Point(at_x.gradient, None), offset, unit=1 / lipschitz)
        candidate, room, plain, inner_steps = self._model_step(
            problem, state, at_x, cuts, lipschitz, live
        )
        trial = try_step(
            problem, last, search, (at_x, queried), candidate, lipschitz, live, room=room
        )

        change, _ = problem.smooth_change(at_x, last, trial.iterate)
        cuts = buffer.rebase(buffer.recentre(cuts, trial.move.x), change)
        bundle = buffer.commit(trial.accepted, cuts, bundle, self._replacement)
        state = state._replace(
            iterate=tree.select(trial.accepted, trial.iterate, last),
            search=self._line_search.update(search, trial, live),
            memory=Tangents(tree.select(live, at_x, known), bundle),
        )
        # Convergence is judged by the plain step.
        move = tree.sub(plain.x, last.point.x)
        step = trial.step._replace(move=move, decrement=tree.quadratic_form(move, lipschitz))
        return state, report(trial._replace(step=step), inner_steps=inner_steps, grads=grads)

    def _model_step(
        self,
        problem: Problem,
        state: MethodState,
        at_x: Linearization,
        cuts: Bundle,
        lipschitz: Array,
        live: Array,
    ) -> _ModelStep:
        """The prox step on the maximum of the cuts, found through its dual on the simplex."""
        x = at_x.point.x
        newest = buffer.at_cursor(cuts).astype(lipschitz.dtype)

        def step_with(weights: Array) -> tuple[Candidate, Array]:
            """The point that the weights give, and the heights of the cuts there."""
            end = prox_gradient(problem, x, tree.combine(weights[1:], cuts.rows.x), lipschitz)
            _, heights = buffer.live_model(buffer.recentre(cuts, tree.sub(end.x, x)))
            return end, heights

        gram, _ = buffer.live_model(cuts)
        program = Program(lambda weights: -step_with(weights)[1], gram, cuts.filled, False)
        weights, inner_steps = self._inner(program, newest, live)
        end, heights = step_with(weights)
        plain, _ = step_with(newest)

        # A poor inner solution could raise F. Its error must be below the fall that it promises.
        top = jnp.max(jnp.where(cuts.filled, heights, -jnp.inf))
        _, noise = problem.smooth_change(at_x, state.iterate, state.iterate)
        error = top - heights @ weights + noise + state.search.noise
        is_usable = error < tree.quadratic_form(tree.sub(end.x, x), lipschitz) / 2
        room = jnp.where(is_usable, top - heights @ newest, 0)
        return _ModelStep(tree.select(is_usable, end, plain), room, plain, inner_steps)
