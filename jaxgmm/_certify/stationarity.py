"""The criterion for a problem of unknown scale.

Its residual is the largest of three relative errors, each with its own weight: the prox-gradient
step and the estimated distance to the solution, both beside ‖x‖, and the estimated error in F
beside f(0) − f(x). No constant in f, no scale of f and no unit of x enters them, nor the start.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._certify import stall
from jaxgmm._certify.confirmation.confirm import Confirmed, Search
from jaxgmm._certify.confirmation.descent import Finding, SearchOptions
from jaxgmm._certify.confirmation.scales import ObjectiveScale
from jaxgmm._certify.criterion import is_unbounded
from jaxgmm._certify.stall import Patience, Stall
from jaxgmm._certify.tolerances import tolerances
from jaxgmm._certify.verdict import Assessment
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.lanes import if_any
from jaxgmm._objective.problem import Iterate, Linearization, Problem, epsilon
from jaxgmm.methods._line_search import prox_gradient
from jaxgmm.methods._method import StepReport

# The relative distance, and the root of the relative error in F, may exceed `tol` by these factors.
_DISTANCE_LENIENCE = 1000.0
_VALUE_LENIENCE = 400.0
# A window ends once the gradient mapping has fallen by this factor.
_WINDOW = 8.0
# The factor by which an old measurement of curvature fades at each step.
_FORGET = 0.9
_MOST_UNDERSTATED = 16.0
# The share of ‖∇f‖ that is a scale for the gradient mapping, up to so many times L‖x‖.
_GRADIENT_SHARE = 1 / 8
_MOST_GRADIENT_SCALE = 300.0
_PATIENCE = Patience()
# A gain refutes a stop if it exceeds the error that the residual allows by this factor, so that the
# two estimates do not quarrel. Once in doubt, the second share of that error is enough.
_REFUTING_GAIN = 4.0
_REFUTING_GAIN_IN_DOUBT = 1 / 16
# However loose `tol` is, a gain of so many times it refutes, and no probe changes F by more than
# the second share of its scale.
_MOST_GAIN = 10.0
_MOST_PROBE_SHARE = 1e-4
# A plain step at each variable's scale may exceed `tol` by this factor.
_STEP_LENIENCE = 50.0
# Without f(0), F has the scale of its value, but at least this share of Σ curvature·x².
_LEAST_SHARE = 1 / 64


class Origin(NamedTuple):
    """The scales at the start, beside which x may vanish or run away."""

    size: Array
    curvature: Array
    vanishing_size: Array  # at or below it x is taken for 0; -1 if 0 is no solution
    smooth_at_zero: Array  # f(0), or inf where that says nothing of the scale


class Window(NamedTuple):
    """The stretch of the path over which the strong convexity μ is estimated."""

    start: ArrayTree
    gradient_mapping_norm: Array  # there
    inverse_mu: Array  # the distance covered per unit of that, in earlier windows


class Estimates(NamedTuple):
    """The residual and its parts, as of the last accepted step."""

    residual: Array
    gradient_mapping_norm: Array  # plus what rounding may hide of it
    size: Array  # ‖x‖
    curvature: Array  # the largest measured lately; L itself may be far too large
    latest_curvature: Array
    lipschitz: Array
    noise: Array  # of f
    diverged: Array
    window: Window


class StationarityMemory(NamedTuple):
    origin: Origin
    estimates: Estimates
    stall: Stall
    restarts: Array
    confirmed_step: Array
    confirmed_tol: Array


class Stationarity(Confirmed):
    """Stops at a small gradient mapping, relative to scales that the iterates themselves show."""

    restarts_method = True

    def init(
        self, problem: Problem, start: Linearization, curvature: Array
    ) -> tuple[StationarityMemory, Array]:
        size = tree.norm(start.point.x)
        is_away = (size > 0) & tree.is_finite(start)
        smooth_at_zero, is_zero_stationary = _look_at_zero(problem, start, curvature, is_away)
        origin = Origin(
            size=jnp.maximum(size, tree.norm(start.gradient) / curvature),
            curvature=curvature,
            vanishing_size=jnp.where(is_zero_stationary, epsilon(size) * size, -1),
            smooth_at_zero=smooth_at_zero,
        )
        return _begin(origin, start, curvature), is_away.astype(jnp.int32)

    def update(
        self, problem: Problem, memory: StationarityMemory, answer: Iterate, report: StepReport
    ) -> StationarityMemory:
        new = _estimate(memory.origin, memory.estimates, answer, report)
        # Below one rounding a new record is luck, and must not prolong the wait.
        error = jnp.where(new.residual < epsilon(new.residual), jnp.inf, new.gradient_mapping_norm)
        return memory._replace(
            estimates=tree.select(report.accepted, new, memory.estimates),
            stall=stall.observe(memory.stall, stall.of_pass(report, error), _PATIENCE),
        )

    def assess(self, memory: StationarityMemory) -> Assessment:
        # No relative test could ever pass at 0.
        residual = jnp.where(self.is_zero_the_answer(memory), 0, memory.estimates.residual)
        return stall.assess(memory.stall, _PATIENCE, residual, memory.estimates.diverged)

    def needs_search(self, problem: Problem, memory: StationarityMemory, tol: Array) -> Array:
        return ~self.is_zero_the_answer(memory)

    def search(
        self,
        problem: Problem,
        memory: StationarityMemory,
        answer: Iterate,
        tol: Array,
        is_in_doubt: Array,
        live: Array,
    ) -> Search:
        def gradient(_: ArrayTree) -> ArrayTree:
            return problem.linearize(answer.point).gradient

        # A solve that has only run out of steps is spared this gradient.
        at = Linearization(answer.point, answer.smooth, if_any(live, gradient, answer.point.x))
        return Search(problem, at, _search_options(memory, at, tol, is_in_doubt))

    def refuted(
        self,
        problem: Problem,
        memory: StationarityMemory,
        answer: Iterate,
        search: Search,
        finding: Finding,
    ) -> StationarityMemory:
        return _begin(memory.origin, finding.best, finding.curvature)

    def measured_residual(self, memory: StationarityMemory, finding: Finding) -> Array:
        size = memory.estimates.size
        errors = [
            jnp.sqrt(2 * finding.first_gain) / _STEP_LENIENCE,
            finding.distance / size / _DISTANCE_LENIENCE,
            jnp.sqrt(2 * finding.gain) / _VALUE_LENIENCE,
            jnp.full_like(size, epsilon(size)),
        ]
        return functools.reduce(jnp.maximum, errors)

    def with_residual(self, memory: StationarityMemory, residual: Array) -> StationarityMemory:
        return memory._replace(estimates=memory.estimates._replace(residual=residual))

    def is_zero_the_answer(self, memory: StationarityMemory) -> Array:
        return memory.estimates.size <= memory.origin.vanishing_size

    def curvature(self, memory: StationarityMemory, lipschitz: Array) -> Array:
        return memory.estimates.curvature


def _begin(origin: Origin, start: Linearization, curvature: Array) -> StationarityMemory:
    zero = jnp.zeros_like(curvature)
    estimates = Estimates(
        residual=zero + jnp.inf,
        gradient_mapping_norm=zero + jnp.inf,
        size=tree.norm(start.point.x),
        curvature=curvature,
        latest_curvature=curvature,
        lipschitz=curvature,
        noise=zero,
        diverged=jnp.bool_(False),
        window=Window(start.point.x, gradient_mapping_norm=zero + jnp.inf, inverse_mu=zero),
    )
    return StationarityMemory(
        origin=origin,
        estimates=estimates,
        stall=stall.start(zero),
        restarts=jnp.int32(0),
        confirmed_step=jnp.int32(-1),
        confirmed_tol=zero,
    )


def _estimate(origin: Origin, old: Estimates, answer: Iterate, report: StepReport) -> Estimates:
    x = answer.point.x
    step = report.step
    lipschitz = step.lipschitz
    limits = jnp.finfo(lipschitz.dtype)
    eps = epsilon(lipschitz)
    root = jnp.sqrt(lipschitz)
    size = tree.norm(x)
    latest = jnp.where(
        step.curvature >= 0, jnp.minimum(step.curvature, lipschitz), old.latest_curvature
    )
    curvature = jnp.maximum(latest, jnp.minimum(_FORGET * old.curvature, lipschitz))

    # A step that is too short to change x looks like a solution.
    hidden = eps / 8 * jnp.maximum(lipschitz, curvature) * size
    mapping_norm = root * jnp.sqrt(step.decrement + jnp.where(size > 0, limits.tiny, 0)) + hidden
    # With L far too small, a bounded set cuts the step short. The mapping grows no faster than L.
    mapping_norm *= jnp.maximum(1, step.curvature / lipschitz / _MOST_UNDERSTATED)

    # On an ill-conditioned problem a short step is no sign of a near solution; past distances are.
    window = old.window
    covered = jnp.sqrt(tree.quadratic_form(tree.sub(x, window.start), lipschitz)) / root
    ratio = jnp.where(window.gradient_mapping_norm > 0, covered / window.gradient_mapping_norm, 0)
    inverse_mu = jnp.maximum(ratio, window.inverse_mu)
    stiffness = jnp.minimum(curvature, lipschitz)

    # Where ∇f and Ψ nearly cancel, as when x is about to vanish, their rounding sets the scale.
    moved = jax.tree.map(lambda leaf: leaf != 0, step.move)
    gradient = tree.masked(moved, report.linearization.gradient)
    gradient_norm = root * jnp.sqrt(tree.quadratic_form(gradient, 1 / lipschitz))
    gradient_scale = jnp.minimum(
        _GRADIENT_SHARE * gradient_norm, _MOST_GRADIENT_SCALE * stiffness * size
    )
    x_scale = jnp.minimum(stiffness, _DISTANCE_LENIENCE / inverse_mu) * size
    error_in_x = mapping_norm / (x_scale + gradient_scale)

    # A distant start can leave x large in directions that f ignores, and then ‖x‖ is too lax.
    scale = _objective_scale(origin, report.linearization)
    root_error = mapping_norm * jnp.sqrt(jnp.maximum(inverse_mu, 1 / stiffness))
    error_in_value = jnp.where(jnp.isfinite(scale), root_error / jnp.sqrt(scale), 0)
    residual = jnp.maximum(error_in_x, error_in_value / _VALUE_LENIENCE)

    # What was learnt far from here may not hold here.
    is_far = covered > 2 * size
    has_ended = is_far | (mapping_norm * _WINDOW < window.gradient_mapping_norm)
    remembered = jnp.where(is_far, 0, jnp.maximum(ratio, window.inverse_mu / 2))
    has_run_away = (lipschitz < eps * origin.curvature) & (eps**1.5 * size > origin.size)
    has_run_away |= is_unbounded(-size)
    return Estimates(
        residual=jnp.where(mapping_norm == 0, 0, residual),
        gradient_mapping_norm=mapping_norm,
        size=size,
        curvature=curvature,
        latest_curvature=latest,
        lipschitz=lipschitz,
        noise=report.noise,
        diverged=has_run_away | is_unbounded(answer.smooth),
        window=tree.select(has_ended, Window(x, mapping_norm, remembered), window),
    )


def _objective_scale(origin: Origin, linearization: Linearization) -> Array:
    """What f has gained since 0, and what Ψ holds against it. It may not be finite."""
    rounding = 4 * epsilon(origin.size) * jnp.abs(origin.smooth_at_zero)
    gain = jnp.abs(origin.smooth_at_zero - linearization.smooth)
    return gain + rounding + tree.overlap(linearization.gradient, linearization.point.x)


def _look_at_zero(
    problem: Problem, start: Linearization, lipschitz: Array, is_away: Array
) -> tuple[Array, Array]:
    """f(0), or inf if f is flat there, and whether 0 is stationary although the start `is_away`."""

    def linearize_at_zero(known: Linearization) -> Linearization:
        zero = problem.embed(tree.zeros_like(known.point.x))
        return tree.select(is_away, problem.linearize(zero), known)

    at_zero = if_any(is_away, linearize_at_zero, start)
    end, _ = prox_gradient(problem, at_zero.point.x, at_zero.gradient, lipschitz)
    smooth = jnp.where(tree.largest(at_zero.gradient) > 0, at_zero.smooth, jnp.inf)
    return smooth, is_away & tree.is_finite((at_zero, end)) & (tree.largest(end) == 0)


def _search_options(
    memory: StationarityMemory, at: Linearization, tol: Array, is_in_doubt: Array
) -> SearchOptions:
    origin, estimates, *_ = memory
    tol = jnp.maximum(tol, tolerances(tol.dtype).stationarity)
    allowed = jnp.minimum((_VALUE_LENIENCE * tol) ** 2 / 2, _MOST_GAIN * tol / _REFUTING_GAIN)
    of_penalty = tree.overlap(at.gradient, at.point.x)
    from_zero = _objective_scale(origin, at)
    # Without f(0) the residual has had no test of the value.
    lacks_value = ~jnp.isfinite(from_zero)
    is_in_doubt |= lacks_value
    most_scale = jnp.where(lacks_value, jnp.abs(at.smooth), from_zero)
    objective_scale = ObjectiveScale(
        least_scale=jnp.minimum(of_penalty, most_scale),
        most_scale=most_scale,
        least_share=jnp.where(lacks_value, _LEAST_SHARE, jnp.zeros_like(tol)),
        probe_share=jnp.minimum(_REFUTING_GAIN * allowed, _MOST_PROBE_SHARE),
    )
    return SearchOptions(
        objective_scale=objective_scale,
        gain_share=allowed * jnp.where(is_in_doubt, _REFUTING_GAIN_IN_DOUBT, _REFUTING_GAIN),
        curvature=jnp.maximum(estimates.curvature, epsilon(tol) * estimates.lipschitz),
        noise=estimates.noise,
        is_thorough=is_in_doubt,
        may_cancel=True,
    )
