"""The criterion for `PrimalDual`: an estimate of (F − F*)/F, which a search then confirms.

F − F* ≤ ε + ‖r‖·‖x − x*‖, as `methods/_primal_dual/errors.py` has it. The distance that x has
covered lately stands in for the one that it has still to go.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._certify import stall
from jaxgmm._certify.confirmation.confirm import Confirmed, Search
from jaxgmm._certify.confirmation.descent import Finding, SearchOptions
from jaxgmm._certify.confirmation.scales import known_scale
from jaxgmm._certify.criterion import is_unbounded
from jaxgmm._certify.tolerances import tolerances
from jaxgmm._certify.verdict import Assessment
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import nonzero
from jaxgmm._objective.blackbox import BlackBox
from jaxgmm._objective.problem import Iterate, Linearization, epsilon
from jaxgmm.methods._method import StepReport
from jaxgmm.methods._primal_dual.method import Saddle
from jaxgmm.methods._primal_dual.problem import SplitProblem

_PATIENCE = stall.Patience()
_MOST_PROBE_SHARE = 1e-4
# A refuted estimate is raised to this multiple of the gain that was found.
_MARGIN = 4.0
_MOST_REFUTATIONS = 20
# The search takes dual steps that go with a primal step of 1/L, or of so many times the method's.
_MOST_SOFTENING = 1000.0


class SaddleMemory(NamedTuple):
    residual: Array
    distance_factor: Array  # the factor by which searches have shown the distance to be understated
    restarts: Array
    first_size: Array  # of x
    diverged: Array
    stall: stall.Stall
    confirmed_step: Array
    confirmed_tol: Array


class SaddleError(Confirmed):
    """The residual is the larger of that estimate and the relative violation of a set on Kx."""

    grads_per_probe = 4

    def init(
        self, problem: Any, start: Linearization, curvature: Array
    ) -> tuple[SaddleMemory, int]:
        zero = jnp.zeros_like(curvature)
        memory = SaddleMemory(
            residual=zero + jnp.inf,
            distance_factor=zero + 1,
            restarts=jnp.int32(0),
            first_size=zero,
            diverged=jnp.bool_(False),
            stall=stall.start(zero),
            confirmed_step=jnp.int32(-1),
            confirmed_tol=zero,
        )
        return memory, 0

    def update(
        self, problem: Any, memory: SaddleMemory, answer: Iterate, report: StepReport
    ) -> SaddleMemory:
        saddle: Saddle = answer.memo
        residual = residual_of(memory, saddle)
        size = tree.norm(answer.point.x)
        first_size = jnp.where(memory.first_size > 0, memory.first_size, size)
        has_run_away = (epsilon(size) ** 1.5 * size > first_size) & (answer.smooth < 0)
        has_run_away &= saddle.lipschitz * size * size < epsilon(size) * -answer.smooth
        return memory._replace(
            residual=jnp.where(report.accepted, residual, memory.residual),
            first_size=first_size,
            diverged=has_run_away | is_unbounded(answer.smooth),
            stall=stall.observe(memory.stall, stall.of_pass(report, residual), _PATIENCE),
        )

    def assess(self, memory: SaddleMemory) -> Assessment:
        return stall.assess(memory.stall, _PATIENCE, memory.residual, memory.diverged)

    def needs_search(self, problem: Any, memory: SaddleMemory, tol: Array) -> Array:
        return memory.residual <= tol

    def search(
        self,
        problem: Any,
        memory: SaddleMemory,
        answer: Iterate,
        tol: Array,
        is_in_doubt: Array,
        live: Array,
    ) -> Search:
        """A search on the augmented Lagrangian, whose minimum is a lower bound on F*.

        So ε and all that can be gained there bound the error.
        """
        x = answer.point.x
        saddle: Saddle = answer.memo
        # A perfect fit leaves F no scale but that of its terms.
        of_terms = tree.quadratic_form(x, saddle.curvature)
        scale = jnp.where(saddle.errors.is_perfect, of_terms, saddle.errors.scale)
        tol = jnp.maximum(tol, tolerances(tol.dtype).saddle)
        options = SearchOptions(
            objective_scale=known_scale(scale, probe_share=jnp.minimum(tol, _MOST_PROBE_SHARE)),
            gain_share=jnp.where(saddle.errors.is_perfect, tol * tol, tol),
            curvature=1 / _search_step(saddle),
            noise=jnp.zeros_like(tol),
            is_thorough=is_in_doubt,
            may_cancel=True,
        )
        augmented = _augmented(problem, answer)
        return Search(augmented, augmented.linearize_at(x), options, is_possible=scale > 0)

    def may_go_on(self, memory: SaddleMemory, finding: Finding) -> Array:
        return (finding.is_lower | finding.is_inconclusive) & (memory.restarts < _MOST_REFUTATIONS)

    def refuted(
        self, problem: Any, memory: SaddleMemory, answer: Iterate, search: Search, finding: Finding
    ) -> SaddleMemory:
        """The method goes on where it was, and the gain raises its later estimates."""
        gain = search.start.smooth - finding.best.smooth
        if problem.penalty.has_value:
            gain += problem.penalty.value(answer.point.x)
            gain -= problem.penalty.value(finding.best.point.x)
        gain = jnp.fmax(gain, search.options.gain_share * search.options.objective_scale.most_scale)
        factor = jnp.maximum(memory.distance_factor, gain / nonzero(_hidden_gain(answer.memo)))
        return memory._replace(
            residual=jnp.full_like(gain, jnp.inf), distance_factor=_MARGIN * factor
        )


def residual_of(memory: SaddleMemory, saddle: Saddle) -> Array:
    errors = saddle.errors
    error = errors.fenchel_gap + memory.distance_factor * _hidden_gain(saddle)
    relative = jnp.where(error == 0, 0, error / errors.scale)
    relative = jnp.where(errors.is_perfect & (memory.restarts == 0), 0, relative)
    # An estimate is no better than a rounding, and so never meets a `tol` of 0.
    return jnp.maximum(jnp.maximum(relative, errors.infeasibility), epsilon(error))


def _hidden_gain(saddle: Saddle) -> Array:
    """An estimate of ⟨r, x − x*⟩. Its last form holds where steps are too short to show a thing."""
    errors = saddle.errors
    by_distance = errors.stationarity * jnp.maximum(
        saddle.distance, errors.stationarity / saddle.curvature
    )
    return jnp.maximum(
        by_distance, errors.scale * (errors.stationarity / nonzero(errors.stationarity_scale)) ** 2
    )


def _search_step(saddle: Saddle) -> Array:
    return jnp.minimum(1 / saddle.curvature, _MOST_SOFTENING * saddle.sizes.primal)


def _augmented(problem: SplitProblem, answer: Iterate) -> BlackBox:
    """The augmented Lagrangian as a function of x, at fixed duals."""
    saddle: Saddle = answer.memo
    steps = saddle.balance._replace(primal=_search_step(saddle)).sizes(saddle.lipschitz).duals

    def value_and_grad(x: ArrayTree) -> tuple[Array, ArrayTree]:
        _, smooth, gradient = problem.linearize_at(x)
        added, duals = problem.augmentation(x, saddle.duals, steps)
        return smooth + added, tree.add(gradient, problem.adjoint(duals, x))

    nearby = problem.penalty.near(answer.point.x)
    return BlackBox(lambda x: value_and_grad(x)[0], None, nearby, value_and_grad)
