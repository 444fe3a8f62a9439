"""The criterion for `PrimalDual`: an estimate of (F − F*)/F, which a search then confirms.

F − F* ≤ ε + ‖r‖·‖x − x*‖, as `methods/_primal_dual/errors.py` has it. The distance that x has
covered lately stands in for the one that it has still to go.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.numerics import nonzero
from jaxgmm._jax.lanes import if_any
from jaxgmm._problem import Iterate, Linearization, epsilon
from jaxgmm._solve.blackbox import BlackBox
from jaxgmm._solve.stopping import stall
from jaxgmm._solve.stopping.confirmation.descent import Demand, Finding, descend
from jaxgmm._solve.stopping.confirmation.scales import Yardstick
from jaxgmm._solve.stopping.criterion import Assessment, Confirmation, Criterion, is_unbounded
from jaxgmm._solve.stopping.tolerances import tolerances
from jaxgmm.methods._base import StepReport
from jaxgmm.methods._primal_dual.method import Saddle
from jaxgmm.methods._primal_dual.problem import SplitProblem

_PATIENCE = stall.Patience()
_MOST_PROBE_SHARE = 1e-4
# A refuted estimate is raised to this multiple of the gain that was found.
_MARGIN = 4.0
_MOST_REFUTATIONS = 20
# The search takes dual steps that go with a primal step of 1/L, or of so many times the method's.
_MOST_SOFTENING = 1000.0
# The search is sized by the work of the solve, whose iterations are cheaper than its probes.
_ITERATIONS_PER_PROBE = 4


class SaddleMemory(NamedTuple):
    residual: Array
    doubt: Array  # the factor by which searches have shown the distance to be understated
    refutations: Array
    first_size: Array  # of x
    diverged: Array
    stall: stall.Stall
    # The step and the `tol` at which a stop was last confirmed, for a solve that is resumed.
    confirmed_step: Array
    confirmed_tol: Array


class SaddleError(Criterion):
    """The residual is the larger of that estimate and the relative violation of a set on Kx."""

    def init(
        self, problem: Any, start: Linearization, curvature: Array
    ) -> tuple[SaddleMemory, int]:
        zero = jnp.zeros_like(curvature)
        memory = SaddleMemory(
            residual=zero + jnp.inf,
            doubt=zero + 1,
            refutations=jnp.int32(0),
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

    def confirm(
        self,
        problem: Any,
        memory: SaddleMemory,
        answer: Iterate,
        tol: Array,
        grads: Array,
        needed: Array,
    ) -> Confirmation:
        """Tries to descend on the augmented Lagrangian, whose minimum is a lower bound on F*.

        So ε and all that can be gained there bound the error. A gain raises later estimates.
        """
        is_confirmed = (memory.stall.steps == memory.confirmed_step) & (tol == memory.confirmed_tol)
        needed &= (memory.residual <= tol) & ~is_confirmed

        def search(old: tuple[SaddleMemory, Array]) -> tuple[SaddleMemory, Array]:
            finding, gain = _descend(problem, answer, tol, grads, memory.refutations > 0, needed)
            doubt = _MARGIN * jnp.maximum(memory.doubt, gain / nonzero(_hidden_gain(answer.memo)))
            is_hopeless = memory.refutations >= _MOST_REFUTATIONS
            refuted = memory._replace(
                residual=jnp.full_like(tol, jnp.inf),
                doubt=doubt,
                refutations=memory.refutations + 1,
                stall=tree.select(is_hopeless, stall.given_up(memory.stall), memory.stall),
            )
            confirmed = memory._replace(confirmed_step=memory.stall.steps, confirmed_tol=tol)
            new = tree.select(finding.is_lower | finding.is_blind, refuted, confirmed)
            return tree.select(needed, (new, finding.grads + 1), old)

        return Confirmation(*if_any(needed, search, (memory, jnp.int32(0))))


def residual_of(memory: SaddleMemory, saddle: Saddle) -> Array:
    errors = saddle.errors
    error = errors.fenchel_gap + memory.doubt * _hidden_gain(saddle)
    relative = jnp.where(error == 0, 0, error / errors.scale)
    relative = jnp.where(errors.is_perfect & (memory.refutations == 0), 0, relative)
    # An estimate is no better than a rounding, and so never meets a `tol` of 0.
    return jnp.maximum(jnp.maximum(relative, errors.infeasibility), epsilon(error))


def _hidden_gain(saddle: Saddle) -> Array:
    """An estimate of ⟨r, x − x*⟩. Its last form holds where steps are too short to show a thing."""
    errors = saddle.errors
    by_distance = errors.imbalance * jnp.maximum(
        saddle.distance, errors.imbalance / saddle.curvature
    )
    return jnp.maximum(by_distance, errors.scale * (errors.imbalance / nonzero(errors.force)) ** 2)


def _search_step(saddle: Saddle) -> Array:
    return jnp.minimum(1 / saddle.curvature, _MOST_SOFTENING * saddle.sizes.primal)


class _Augmented(BlackBox):
    """The augmented Lagrangian as a function of x, at fixed duals."""

    def __init__(self, problem: SplitProblem, answer: Iterate) -> None:
        saddle: Saddle = answer.memo
        steps = saddle.balance._replace(primal=_search_step(saddle)).sizes(saddle.lipschitz).duals

        @jax.jit
        def value_and_grad(x: ArrayTree) -> tuple[Array, ArrayTree]:
            _, smooth, gradient = problem.linearize_at(x)
            added, duals = problem.augmentation(x, saddle.duals, steps)
            return smooth + added, tree.add(gradient, problem.adjoint(duals, x))

        self._set(fun=lambda x: value_and_grad(x)[0], value_and_grad=value_and_grad)
        self._set(penalty=problem.penalty.near(answer.point.x))


def _descend(
    problem: SplitProblem,
    answer: Iterate,
    tol: Array,
    grads: Array,
    is_in_doubt: Array,
    live: Array,
) -> tuple[Finding, Array]:
    """What the search finds, and its gain in the units of F."""
    x = answer.point.x
    saddle: Saddle = answer.memo
    augmented = _Augmented(problem, answer)
    # A perfect fit leaves F no scale but that of its terms.
    of_terms = tree.quadratic_form(x, saddle.curvature)
    scale = jnp.where(saddle.errors.is_perfect, of_terms, saddle.errors.scale)
    tol = jnp.maximum(tol, tolerances(tol.dtype).saddle)
    share = jnp.where(saddle.errors.is_perfect, tol * tol, tol)
    yardstick = Yardstick(
        least_scale=scale,
        most_scale=scale,
        least_share=jnp.zeros_like(tol),
        probe_share=jnp.minimum(tol, _MOST_PROBE_SHARE),
    )
    demand = Demand(
        yardstick=yardstick,
        gain_share=share,
        curvature=1 / _search_step(saddle),
        noise=jnp.zeros_like(tol),
        grads=grads // _ITERATIONS_PER_PROBE,
        is_thorough=is_in_doubt,
        may_cancel=True,
    )
    at = augmented.linearize_at(x)
    finding = descend(augmented, at, demand, live & (scale > 0))
    gain = at.smooth - finding.best.smooth
    if problem.penalty.has_value:
        gain += problem.penalty.value(x) - problem.penalty.value(finding.best.point.x)
    return finding, jnp.fmax(gain, share * scale)
