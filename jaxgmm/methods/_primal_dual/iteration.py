"""The primal–dual fixed-point iteration (Chen, Huang and Zhang, 2016), with Nesterov's momentum.

It is a prox-gradient step in which one warm step on the dual stands in for the prox of the whole
penalty. That needs τ·Σ σ‖K‖² ≤ 1, and no more: where τ exceeds 1/L, the gradient is taken near a
running mean of the last τL iterates, as in the method of Auslender and Teboulle (2006).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._objective.problem import Linearization
from jaxgmm.methods._line_search import Candidate, prox_gradient
from jaxgmm.methods._primal_dual.problem import ByTerm, SplitProblem


class Position(NamedTuple):
    lead: ArrayTree  # what the long steps move
    mean: ArrayTree  # of the latest leads
    duals: ByTerm


class StepSizes(NamedTuple):
    primal: Array  # τ
    duals: ByTerm  # σ
    lipschitz: Array

    @property
    def plain(self) -> Array:
        """The primal step, as far as it needs no momentum."""
        return jnp.minimum(self.primal, 1 / self.lipschitz)


class Sweep(NamedTuple):
    position: Position
    linearization: Linearization  # the last
    answer: Candidate  # of a plain step from there, with a subgradient of g
    dual_gradient: ArrayTree  # Σ Kᵀu
    contacts: ByTerm


def sweep(problem: SplitProblem, start: Position, sizes: StepSizes, iterations: int) -> Sweep:
    """So many iterations, with no test and no reduction between them."""
    lag = 1 - sizes.plain / sizes.primal

    def trailing(lead: ArrayTree, mean: ArrayTree) -> ArrayTree:
        return tree.add_scaled(lead, lag, tree.sub(mean, lead))

    def iterate(old: Position, dual_gradient: ArrayTree) -> Sweep:
        at = problem.linearize_at(trailing(old.lead, old.mean))

        def primal_step(dual_gradient: ArrayTree) -> ArrayTree:
            v = tree.add_scaled(old.lead, -sizes.primal, tree.add(at.gradient, dual_gradient))
            return problem.penalty.prox(v, sizes.primal)

        steps = problem.dual_steps(
            old.duals, problem.images(primal_step(dual_gradient)), sizes.duals
        )
        duals = [step.dual for step in steps]
        dual_gradient = problem.adjoint(duals, old.lead)
        lead = primal_step(dual_gradient)
        return Sweep(
            position=Position(lead=lead, mean=trailing(lead, old.mean), duals=duals),
            linearization=at,
            answer=prox_gradient(
                problem, at.point.x, tree.add(at.gradient, dual_gradient), 1 / sizes.plain
            ),
            dual_gradient=dual_gradient,
            contacts=[step.contact for step in steps],
        )

    def carried(_: Array, old: tuple[Position, ArrayTree]) -> tuple[Position, ArrayTree]:
        new = iterate(*old)
        return new.position, new.dual_gradient

    first = start, problem.adjoint(start.duals, start.lead)
    return iterate(*lax.fori_loop(1, iterations, carried, first))
