"""The accelerated gradient method with memory: the paper's Algorithms 2 to 5."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core import tree
from jaxgmm._core.checks import static_int
from jaxgmm._core.node import static
from jaxgmm._jax.lanes import if_any
from jaxgmm._jax.reductions import merged
from jaxgmm._jax.sharding import match_sharding
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem, epsilon
from jaxgmm.methods._bundle import buffer, simplex
from jaxgmm.methods._bundle.buffer import Bundle
from jaxgmm.methods._line_search import Extrapolation, LineSearch, Trial
from jaxgmm.methods._method import (
    MethodState,
    StepReport,
    checked_convexity,
    convexity_argument,
    is_valid_convexity,
    penalty_convexity,
    report,
)
from jaxgmm.methods._paper.with_memory import BundleMethod

_MOST_NEWTON_STEPS = 1000
# The weight divides by L − μ_f, so L stays this factor above μ_f.
_ABOVE_MU = 1.01
# With μ > 0 the guarantee grows geometrically. It stops at this share of the largest float.
_CEILING_SHARE = 2.0**-20
_SLACK_ROUNDINGS = 4


class Estimate(NamedTuple):
    """The estimate function: an aggregate cut plus a parabola around the anchor."""

    anchor: Point  # the paper's x₀
    aggregate: Point  # g = Gλ
    bundle: Bundle | None  # None without memory


class _Newton(NamedTuple):
    weights: Array  # the paper's λ
    guarantee: Array  # valid with those weights
    is_rising: Array
    inner_steps: Array


class AGMM(BundleMethod):
    """The accelerated gradient method with memory.

    Each step mixes the stored cuts so as to raise the guarantee A beyond what acceleration alone
    earns. Unless F is strongly convex with a known μ, wrap it in `Restarted`.

    Args:
        memory: Cuts kept, the aggregate included, up to 128. With 1 the method is ACGM.
        replace: Which cut a new one replaces: the oldest (`"cyclic"`) or the steepest
            (`"max_norm"`).
        mu_f: A lower bound on the strong convexity of f.
        mu_psi: The same for Ψ. `None` reads it from the penalty, and means 0 inside `Restarted`.
        newton_steps: Newton steps on the guarantee, each of which solves the inner problem once.
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: The factor on L before each step.
        inner: The solver of the inner problem: `"pairwise"`, or the paper's `"fgm"`.
        inner_steps: The most steps that it takes.
        inner_tol: The accuracy, in the units of F, at which it stops sooner.
    """

    _mu_f: Any
    _mu_psi: Any
    _reads_penalty: bool = static()
    _newton_steps: int = static()
    _order: ClassVar[int | None] = 2

    def __init__(
        self,
        memory: int = 8,
        *,
        replace: str = "cyclic",
        mu_f: ArrayLike = 0.0,
        mu_psi: ArrayLike | None = None,
        newton_steps: int | None = None,
        lipschitz_up: float = 2.0,
        lipschitz_down: float = 0.9,
        inner: str | None = None,
        inner_steps: int | None = None,
        inner_tol: float | None = None,
    ) -> None:
        self._configure(memory, replace, inner, inner_steps, inner_tol, pairwise=4, fgm=11)
        if newton_steps is None:
            newton_steps = 2 if inner == "fgm" else 1
        self._set(
            _mu_f=checked_convexity("mu_f", mu_f),
            _mu_psi=checked_convexity("mu_psi", mu_psi),
            _reads_penalty=mu_psi is None,
            _newton_steps=static_int("newton_steps", newton_steps, 0, _MOST_NEWTON_STEPS),
            _line_search=LineSearch.checked(lipschitz_up, lipschitz_down),
        )

    def _arguments(self) -> dict[str, Any]:
        return super()._arguments() | {
            "mu_f": 0.0 if self._mu_f is None else self._mu_f,
            "mu_psi": convexity_argument(self._mu_psi, self._reads_penalty),
            "newton_steps": self._newton_steps,
        }

    def _valid(self) -> Array:
        return is_valid_convexity(self._mu_f) & is_valid_convexity(self._mu_psi)

    def _without_penalty_convexity(self) -> "AGMM":
        return self._replace(_reads_penalty=False)

    @property
    def _uses_mu(self) -> bool:
        return self._reads_penalty or self._mu_f is not None or self._mu_psi is not None

    def _convexities(self, problem: Problem, state: MethodState) -> tuple[Any, Any]:
        """μ_f and μ_Ψ. If the method has no use for them, they are Python's 0."""
        if not self._uses_mu:
            return 0, 0
        mu_f = jnp.asarray(0 if self._mu_f is None else self._mu_f, state.guarantee.dtype)
        return mu_f, penalty_convexity(self._mu_psi, self._reads_penalty, problem, state)

    def _memory(self, iterate: Iterate, start: Linearization, lipschitz: Array) -> Estimate:
        bundle = None
        if self._keeps_cuts:
            bundle = buffer.empty(iterate.point, self._capacity - 1, unit=1 / lipschitz)
        return Estimate(iterate.point, aggregate=tree.zeros_like(iterate.point), bundle=bundle)

    def _extrapolate(self, problem: Problem, state: MethodState) -> Extrapolation:
        x = state.iterate.point
        mu_f, mu_psi = self._convexities(problem, state)
        mu = mu_f + mu_psi
        lipschitz = jnp.maximum(self._line_search.propose(state.search, mu_psi), _ABOVE_MU * mu_f)

        # The weight a and the guarantee A are both taken over γ = 1 + μA, to stay in range.
        sigma = _sigma(state.guarantee, mu)
        half = _gamma(sigma, mu) / 2
        weight = (half + jnp.sqrt(half**2 + (lipschitz - mu_f) * sigma)) / (lipschitz - mu_f)
        v = tree.add_scaled(state.memory.anchor, -sigma, state.memory.aggregate)
        y = tree.add_scaled(x, 1 / (_gamma(sigma, mu) + sigma / weight), tree.sub(v, x))
        return Extrapolation(y, lipschitz, weight)

    def _update(
        self,
        problem: Problem,
        state: MethodState,
        extrapolation: Extrapolation,
        trial: Trial,
        live: Array,
    ) -> tuple[MethodState, StepReport]:
        anchor, aggregate, bundle = state.memory
        _, lipschitz, weight = extrapolation
        mu_f, mu_psi = self._convexities(problem, state)
        mu = mu_f + mu_psi
        to_anchor = tree.sub(anchor, trial.linearization.point)
        row, height = self._cut(trial, to_anchor, mu_psi, mu)

        # ACGM's step, which mixes the aggregate with the new cut alone, is always valid.
        share = 1 / (1 + _sigma(state.guarantee, mu) / weight)
        ceiling = jnp.finfo(weight.dtype).max * _CEILING_SHARE / jnp.maximum(1, lipschitz + mu)
        guarantee = jnp.minimum(state.guarantee + _gamma(state.guarantee, mu) * weight, ceiling)
        inner_steps: Any = 0
        if bundle is None:
            aggregate = tree.add_scaled(aggregate, share, tree.sub(row, aggregate))
        else:
            cuts = buffer.rebase(bundle, trial.change.bound)
            cuts = buffer.add(
                cuts, row, height, 1 / lipschitz, to_centre=to_anchor.x, standing=aggregate.x
            )
            weights = jnp.where(buffer.at_standing(cuts), 1 - share, 0)
            weights = jnp.where(buffer.at_cursor(cuts), share, weights)
            first = _Newton(weights, guarantee, trial.accepted, inner_steps=jnp.int32(0))
            weights, guarantee, _, inner_steps = self._newton(cuts, first, ceiling, mu, trial)
            aggregate = tree.add_scaled(tree.combine(weights[1:], cuts.rows), weights[0], aggregate)
            cuts = buffer.fold(cuts, weights, tree.quadratic_form(aggregate.x, cuts.unit))
            bundle = buffer.commit(trial.accepted, cuts, bundle, self._replacement)

        search = self._line_search.update(state.search, trial, live)
        new = MethodState(trial.iterate, search, guarantee, Estimate(anchor, aggregate, bundle))
        old = state._replace(search=search, memory=state.memory._replace(bundle=bundle))
        return tree.select(trial.accepted, new, old), report(trial, inner_steps=inner_steps)

    def _cut(self, trial: Trial, to_anchor: Point, mu_psi: Array, mu: Array) -> tuple[Point, Array]:
        """The slope of the trial's cut, and its height at y above F at the trial.

        With μ > 0 the lower bound is a parabola, and the cut is its tangent at the anchor.
        """
        step = trial.step
        mapping = tree.scale(-(step.lipschitz + mu_psi), trial.move)
        if not self._uses_mu:
            return mapping, step.decrement / 2
        height = (1 + mu_psi / step.lipschitz) * step.decrement / 2
        slope = tree.add_scaled(mapping, mu, to_anchor)
        return slope, height - tree.quadratic_form(to_anchor.x, mu) / 2

    def _newton(
        self, cuts: Bundle, first: _Newton, ceiling: Array, mu: Array, trial: Trial
    ) -> _Newton:
        """Algorithm 4: Newton's method on the guarantee, from one that is known to be valid."""
        gram, offsets = buffer.live_model(cuts)
        norms = jnp.sqrt(buffer.diagonal(gram))

        @merged
        def improve(_: Array, old: _Newton) -> _Newton:
            sigma = _sigma(old.guarantee, mu) / cuts.unit
            program = simplex.quadratic(sigma * gram, offsets, cuts.filled)
            weights, taken = self._inner(program, first.weights, old.is_rising)

            # The slack Γ is how far the estimate function's minimum lies above F.
            square = tree.inner(weights, gram @ weights)
            size = tree.overlap(offsets, weights) + sigma * tree.inner(norms, weights) ** 2
            noise = _SLACK_ROUNDINGS * epsilon(size) * size + trial.change.noise
            slack = tree.inner(offsets, weights) - sigma * square / 2 - noise
            holds = old.is_rising & (slack >= 0) & (square > 0)
            gamma = _gamma(old.guarantee, mu)
            rise = gamma * (gamma * cuts.unit * 2 * slack / jnp.where(holds, square, 1))
            raised = jnp.minimum(old.guarantee + rise, ceiling)
            return _Newton(
                weights=jnp.where(holds, weights, old.weights),
                guarantee=jnp.where(holds, raised, old.guarantee),
                is_rising=holds,
                inner_steps=old.inner_steps + jnp.where(old.is_rising, taken, 0),
            )

        return jax.lax.fori_loop(
            0, self._newton_steps, improve, match_sharding(trial.accepted, first)
        )

    def _restart(self, state: MethodState, where: Array, soft: Array | bool) -> MethodState:
        anchor, aggregate, bundle = state.memory
        moved = tree.select(where, state.iterate.point, anchor)
        if bundle is not None:
            # With μ > 0 the slopes themselves depend on the anchor, so the cuts go.
            if soft is False or self._uses_mu:
                bundle = buffer.clear(bundle, where)
            else:
                bundle = _recentred(bundle, tree.sub(moved.x, anchor.x), aggregate, where)
                bundle = buffer.clear(bundle, where & jnp.logical_not(soft))
        guarantee = jnp.where(where, 0, state.guarantee)
        return state._replace(guarantee=guarantee, memory=Estimate(moved, aggregate, bundle))

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        state = super()._adopt(state, iterate, change, where)
        if state.memory.bundle is None:
            return state
        bundle = buffer.rebase(state.memory.bundle, jnp.where(where, change, 0))
        return state._replace(memory=state.memory._replace(bundle=bundle))


def _recentred(bundle: Bundle, shift: Any, aggregate: Point, where: Array) -> Bundle:
    """The cuts at a new anchor. That takes a pass over the bundle, which most steps are spared."""

    def recentre(offsets: Array) -> Array:
        return jnp.where(where, buffer.recentre(bundle, shift, aggregate.x).offsets, offsets)

    return bundle._replace(offsets=if_any(where, recentre, bundle.offsets))


def _gamma(guarantee: Array, mu: Any) -> Any:
    """The paper's γ(A) = 1 + μA. XLA keeps a product with 0, so that is left out here."""
    return 1 + mu * guarantee if isinstance(mu, Array) else 1


def _sigma(guarantee: Array, mu: Any) -> Array:
    """The paper's σ(A): the step from the anchor to the estimate function's minimiser."""
    return guarantee / _gamma(guarantee, mu)
