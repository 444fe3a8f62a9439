"""The first gradient method with memory, of Nesterov and Florea, as a baseline."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._bundle import buffer
from jaxgmm._bundle.buffer import Bundle
from jaxgmm._bundle.simplex import Program
from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any
from jaxgmm._problem import Iterate, Linearization, Point, Problem
from jaxgmm.methods._base import BundleMethod, MethodState, StepReport, report
from jaxgmm.methods._search import LineSearch, Search, prox_gradient, try_step


class Tangents(NamedTuple):
    slope: Linearization  # at the iterate
    bundle: Bundle  # earlier tangents of f, by their height at the iterate


class OriginalGMM(BundleMethod):
    """The original GMM. Its cuts model f alone, so every inner step takes a prox and reads the bundle.

    Its rate depends on how well the inner problem is solved, so it keeps no guarantee.

    Args:
        memory: Tangents kept, up to 128. With 1 the method is proximal gradient.
        replace: Which one a new one replaces: the oldest (`"cyclic"`) or the steepest (`"max_norm"`).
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

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Tangents:
        return Tangents(
            slope, buffer.empty(Point(slope.gradient, None), self._capacity, 1 / search.lipschitz)
        )

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        slope, bundle = state.memory
        x, lipschitz = slope.point.x, self._line_search.propose(state.search)
        cuts = buffer.add(
            bundle, Point(slope.gradient, None), jnp.zeros_like(lipschitz), 1 / lipschitz
        )
        newest = buffer.at_cursor(cuts).astype(lipschitz.dtype)

        def step_with(weights: Array) -> tuple[ArrayTree, ArrayTree, Array]:
            """The point that the weights give, its subgradient, and the cuts there."""
            end, subgradient = prox_gradient(
                problem, x, tree.combine(weights[1:], cuts.rows.x), lipschitz
            )
            return end, subgradient, buffer.live_model(buffer.recentre(cuts, tree.sub(end, x)))[1]

        program = Program(
            lambda weights: -step_with(weights)[2], buffer.live_model(cuts)[0], cuts.filled
        )
        weights, inner_steps = self._inner(program, newest, live)
        end, subgradient, heights = step_with(weights)
        plain, plain_subgradient, _ = step_with(newest)

        # A poor inner solution could raise F. Its error must be less than the fall that the model promises.
        top = jnp.max(jnp.where(cuts.filled, heights, -jnp.inf))
        noise = problem.smooth_change(slope, state.iterate, state.iterate)[1] + state.search.noise
        usable = (
            top - heights @ weights + noise < tree.quadratic_form(tree.sub(end, x), lipschitz) / 2
        )
        plain_step = plain, plain_subgradient, jnp.zeros_like(top)
        proposal = tree.select(usable, (end, subgradient, top - heights @ newest), plain_step)
        trial = try_step(problem, state.iterate, state.search, slope, lipschitz, live, proposal)

        cuts = buffer.rebase(
            buffer.recentre(cuts, trial.move.x),
            problem.smooth_change(slope, state.iterate, trial.iterate)[0],
        )
        bundle = buffer.commit(trial.accepted, cuts, bundle, self._replacement)
        reached = if_any(trial.accepted, lambda _: problem.linearize(trial.iterate.point), slope)
        search = self._line_search.update(state.search, trial, live)
        new = MethodState(trial.iterate, search, state.guarantee, Tangents(reached, bundle))
        old = state._replace(search=search, memory=Tangents(slope, bundle))
        move = tree.sub(plain, x)
        trial = trial._replace(
            gauge=trial.gauge._replace(move=move, decrement=tree.quadratic_form(move, lipschitz))
        )
        return tree.select(trial.accepted, new, old), report(
            trial, inner_steps=inner_steps, grads=trial.accepted
        )
