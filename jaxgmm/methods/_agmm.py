"""The accelerated gradient method with memory: the paper's Algorithms 2 to 5."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._bundle import buffer, simplex
from jaxgmm._bundle.buffer import Bundle
from jaxgmm._core import tree
from jaxgmm._core.checks import static_int
from jaxgmm._core.lanes import if_any, typed_as
from jaxgmm._problem import Iterate, Linearization, Point, Problem, epsilon
from jaxgmm.methods._base import (
    BundleMethod,
    MethodState,
    StepReport,
    modulus,
    penalty_modulus,
    report,
)
from jaxgmm.methods._search import LineSearch, Search, Trial, along, try_step


class Estimate(NamedTuple):
    """The estimate function: an aggregate cut plus a parabola around the anchor."""

    anchor: Point  # the paper's x₀
    aggregate: Point  # g = Gλ
    bundle: Bundle | None  # None without memory


class AGMM(BundleMethod):
    """The accelerated gradient method with memory.

    Each step mixes the stored cuts so as to raise the guarantee A beyond what acceleration alone
    earns. Unless F is strongly convex with a known μ, wrap it in `Restarted`.

    Args:
        memory: Cuts kept, the aggregate included, up to 128. With 1 the method is ACGM.
        replace: Which cut a new one replaces: the oldest (`"cyclic"`) or the steepest (`"max_norm"`).
        mu_f: A lower bound on the strong convexity of f.
        mu_psi: The same for Ψ. `None` reads it from the penalty, and means 0 inside `Restarted`.
        newton_steps: Newton steps on the guarantee, each of which solves the inner problem once.
        lipschitz_up: The factor on L after a rejected trial.
        lipschitz_down: The factor on L before each step.
        inner: The solver of the inner problem: `"pairwise"`, or the paper's `"fgm"`.
        inner_steps: The most steps that it takes.
        inner_tol: The accuracy, in the units of F, at which it stops sooner.
    """

    _leaves = _moduli = ("_mu_f", "_mu_psi")
    _order = 2
    _mu_f: Any
    _mu_psi: Any
    _reads_penalty: bool
    _newton_steps: int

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
            _mu_f=modulus("mu_f", mu_f),
            _mu_psi=modulus("mu_psi", mu_psi),
            _reads_penalty=mu_psi is None,
            _newton_steps=static_int("newton_steps", newton_steps, 0, 1000),
            _line_search=LineSearch.checked(lipschitz_up, lipschitz_down),
        )

    @property
    def _uses_mu(self) -> bool:
        return self._reads_penalty or self._mu_f is not None or self._mu_psi is not None

    def _agnostic(self) -> "AGMM":
        return self._replace(_reads_penalty=False)

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Estimate:
        cuts = self._capacity - 1
        bundle = buffer.empty(iterate.point, cuts, 1 / search.lipschitz) if cuts else None
        return Estimate(iterate.point, tree.zeros_like(iterate.point), bundle)

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        anchor, aggregate, bundle = state.memory
        x, guarantee = state.iterate.point, state.guarantee
        mu_f = jnp.asarray(0 if self._mu_f is None else self._mu_f, guarantee.dtype)
        mu_psi = penalty_modulus(self._mu_psi, self._reads_penalty, problem, state)
        mu = mu_f + mu_psi
        lipschitz = jnp.maximum(self._line_search.propose(state.search, mu_psi), 1.01 * mu_f)

        # The weight a and the guarantee A are both taken over γ = 1 + μA, which keeps them in range.
        reach = _reach(guarantee, mu)
        weight = _weight(reach, lipschitz - mu_f, mu)
        v = tree.add_scaled(anchor, -reach, aggregate)
        y = tree.add_scaled(x, 1 / (1 + reach / weight + mu * reach), tree.sub(v, x))
        trial = try_step(
            problem, state.iterate, state.search, problem.linearize(y), lipschitz, live
        )

        row, offset = self._cut(trial, anchor, mu_psi, mu)
        share = 1 / (1 + reach / weight)
        # With μ > 0 the guarantee grows geometrically. Any smaller one is valid too.
        ceiling = jnp.finfo(guarantee.dtype).max * 2.0**-20 / jnp.maximum(1, lipschitz + mu)
        guarantee = jnp.minimum(guarantee + (1 + mu * guarantee) * weight, ceiling)
        inner_steps: Any = 0
        if bundle is None:
            aggregate = tree.add_scaled(aggregate, share, tree.sub(row, aggregate))
        else:
            descent = None if self._uses_mu else trial.move.x
            cuts = buffer.rebase(bundle, trial.change.bound)
            cuts = buffer.add(cuts, row, offset, 1 / lipschitz, aggregate.x, descent)
            start = jnp.where(
                buffer.at_cursor(cuts), share, jnp.where(buffer.at_standing(cuts), 1 - share, 0)
            )
            weights, guarantee, inner_steps = self._newton(
                cuts, start, guarantee, ceiling, mu, trial
            )
            aggregate = tree.add_scaled(tree.combine(weights[1:], cuts.rows), weights[0], aggregate)
            cuts = buffer.fold(cuts, weights, tree.quadratic_form(aggregate.x, cuts.unit))
            bundle = buffer.commit(trial.accepted, cuts, bundle, self._replacement)

        search = self._line_search.update(state.search, trial, live)
        new = MethodState(trial.iterate, search, guarantee, Estimate(anchor, aggregate, bundle))
        old = state._replace(search=search, memory=state.memory._replace(bundle=bundle))
        return tree.select(trial.accepted, new, old), report(trial, inner_steps=inner_steps)

    def _cut(self, trial: Trial, anchor: Point, mu_psi: Array, mu: Array) -> tuple[Point, Array]:
        """The slope of the trial's cut, and its height at the anchor above F at the trial."""
        gauge = trial.gauge
        mapping = tree.scale(-(gauge.lipschitz + mu_psi), trial.move)
        back = tree.sub(anchor, trial.slope.point)
        offset = (1 + mu_psi / gauge.lipschitz) * (gauge.decrement / 2 - along(gauge, back.x))
        if not self._uses_mu:
            return mapping, offset
        return tree.add_scaled(mapping, mu, back), offset + tree.quadratic_form(back.x, mu) / 2

    def _newton(
        self, cuts: Bundle, start: Array, guarantee: Array, ceiling: Array, mu: Array, trial: Trial
    ) -> tuple[Array, Array, Array]:
        """Algorithm 4: the largest guarantee found, from weights and a guarantee known to be valid."""
        gram, offsets = buffer.live_model(cuts)
        norms = jnp.sqrt(jnp.diagonal(gram))

        def improve(_: Any, carry: Any) -> Any:
            valid, candidate, going, steps = carry
            reach = _reach(candidate, mu) / cuts.unit
            weights, taken = self._inner(
                simplex.quadratic(reach * gram, offsets, cuts.filled), start, going
            )
            square = weights @ gram @ weights
            rounding = (
                4 * epsilon(square) * (jnp.abs(offsets) @ weights + reach * (norms @ weights) ** 2)
            )
            slack = offsets @ weights - reach * square / 2 - rounding - trial.change.noise
            holds = going & (slack >= 0) & (square > 0)
            gamma = 1 + mu * candidate
            raised = candidate + gamma * (
                gamma * cuts.unit * 2 * slack / jnp.where(holds, square, 1)
            )
            raised = jnp.where(holds, jnp.minimum(raised, ceiling), candidate)
            return (
                tree.select(holds, (weights, raised), valid),
                raised,
                holds,
                steps + jnp.where(going, taken, 0),
            )

        first = typed_as(
            trial.accepted, ((start, guarantee), guarantee, trial.accepted, jnp.int32(0))
        )
        (weights, guarantee), _, _, steps = jax.lax.fori_loop(0, self._newton_steps, improve, first)
        return weights, guarantee, steps

    def _restart(self, state: MethodState, where: Array, soft: bool) -> MethodState:
        anchor, aggregate, bundle = state.memory
        moved = tree.select(where, state.iterate.point, anchor)
        if bundle is not None:
            # With μ > 0 the slopes themselves depend on the anchor, so the cuts go.
            if soft and not self._uses_mu:
                bundle = bundle._replace(offsets=_offsets_at(moved, state.memory, where))
            else:
                bundle = buffer.clear(bundle, where)
        return state._replace(
            guarantee=jnp.where(where, 0, state.guarantee),
            memory=Estimate(moved, aggregate, bundle),
        )

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        state = super()._adopt(state, iterate, change, where)
        if state.memory.bundle is None:
            return state
        bundle = buffer.rebase(state.memory.bundle, jnp.where(where, change, 0))
        return state._replace(memory=state.memory._replace(bundle=bundle))


def _offsets_at(point: Point, estimate: Estimate, where: Array) -> Array:
    """The cuts at a new anchor. That takes a pass over the bundle, which most steps are spared."""
    anchor, aggregate, bundle = estimate
    assert bundle is not None

    def recentred(offsets: Array) -> Array:
        return jnp.where(
            where,
            buffer.recentre(bundle, tree.sub(point.x, anchor.x), aggregate.x).offsets,
            offsets,
        )

    return if_any(where, recentred, bundle.offsets)


def _reach(guarantee: Array, mu: Array) -> Array:
    """The paper's σ(A): the step from the anchor to the estimate function's minimiser."""
    return guarantee / (1 + mu * guarantee)


def _weight(reach: Array, curvature: Array, mu: Array) -> Array:
    """ACGM's weight a, over γ."""
    half = (1 + mu * reach) / 2
    return (half + jnp.sqrt(half**2 + curvature * reach)) / curvature
