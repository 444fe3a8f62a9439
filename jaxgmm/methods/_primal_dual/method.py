"""`PrimalDual`: a sweep of iterations as one step of the loop, with its estimates of L and ‖K‖."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core import tree
from jaxgmm._core.checks import real_scalar
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import chirp, nonzero
from jaxgmm._jax.sharding import match_sharding
from jaxgmm._objective.capabilities import Term
from jaxgmm._objective.composite import Change
from jaxgmm._objective.problem import Iterate, Linearization, Problem, ProxGradStep, epsilon
from jaxgmm.methods._line_search import in_range, start_search
from jaxgmm.methods._method import Method, MethodState, StepReport, is_convexity, is_valid_convexity
from jaxgmm.methods._primal_dual import balance as balancing
from jaxgmm.methods._primal_dual import errors
from jaxgmm.methods._primal_dual.balance import Anchor, Balance, Epoch
from jaxgmm.methods._primal_dual.errors import Multipliers
from jaxgmm.methods._primal_dual.iteration import Position, StepSizes, sweep
from jaxgmm.methods._primal_dual.problem import ByTerm, SplitProblem, adjoint

# A step's tests cost about as much as three iterations.
ITERATIONS_PER_STEP = 16
_POWER_STEPS = 20
_NORM_MARGIN = 1.05  # the power method approaches ‖K‖ from below
# L falls so slowly that an unstable direction shows in the secants before it does harm. While f
# shows no curvature it falls by the second factor.
_LIPSCHITZ_DOWN = 0.97
_LIPSCHITZ_DOWN_IF_FLAT = 0.25
# A step is rejected if its length times the curvature exceeds this. At 2 it would not contract.
_UNSTABLE = 1.5
_MOST_RISE = 64.0
_OVERFLOW_FACTOR = 16.0
# A secant, or a sign of progress, needs a move of so many roundings.
_LEAST_ROUNDINGS = 32
# The secant of a convex f is at most this many times the ratio of the two norms.
_MOST_SECANT = 4.0


class Saddle(NamedTuple):
    """What is known of an answer beside x. It is the iterate's memo."""

    duals: ByTerm
    gradient: ArrayTree  # of f
    errors: errors.Errors
    distance: Array  # that x has covered lately
    balance: Balance
    lipschitz: Array
    largest_secant: Array  # so far

    @property
    def sizes(self) -> StepSizes:
        return self.balance.sizes(self.lipschitz)

    @property
    def curvature(self) -> Array:
        """The curvature of f, for which the step stands in if f has shown none."""
        return jnp.where(self.largest_secant > 0, self.largest_secant, 1 / self.sizes.plain)


class Memory(NamedTuple):
    lead: ArrayTree
    mean: ArrayTree
    epoch: Epoch
    steps: Array


class PrimalDual(Method):
    """The method for a penalty whose prox has no closed form, and the default there.

    Such are `Composed`, the `TotalVariation` of an image, and most sums. It chooses its own primal
    and dual step sizes. One of its steps is 16 iterations, and takes 17 gradients.

    Args:
        mu_f: The strong convexity of f, if you know it. It changes no step, and gives a `gap`. With
            0 you state that f is convex, which gives one if a term on x bounds it or is a ridge.
    """

    _mu_f: Any

    def __init__(self, *, mu_f: ArrayLike | None = None) -> None:
        rule = is_convexity, "finite and non-negative"
        self._set(_mu_f=None if mu_f is None else real_scalar("mu_f", mu_f, *rule))

    def _arguments(self) -> dict[str, Any]:
        return {"mu_f": self._mu_f}

    def _valid(self) -> Array:
        return is_valid_convexity(self._mu_f)

    def _check(self, problem: Problem) -> None:
        if not isinstance(problem, SplitProblem):
            raise ValueError(
                "method PrimalDual is for a penalty whose prox has no closed form, in minimize or "
                "a linear model. Leave method=None"
            )

    def _init(self, problem: Any, start: Linearization, lipschitz: Array) -> MethodState:
        x = start.point.x
        zero = jnp.zeros_like(lipschitz)
        balance = Balance(
            primal=1 / lipschitz,
            shares=[zero + 1 / len(problem.terms)] * len(problem.terms),
            norms=[zero + _norm_of(term, x) for term in problem.terms],
            longest_mean=zero + 1,
        )
        saddle = Saddle(
            duals=tree.zeros_like(problem.images(x)),
            gradient=start.gradient,
            errors=errors.unknown(zero),
            distance=zero,
            balance=balance,
            lipschitz=lipschitz,
            largest_secant=zero,
        )
        return MethodState(
            iterate=Iterate(start.point, start.smooth, saddle),
            search=start_search(problem, start, lipschitz),
            guarantee=zero,
            memory=_memory_at(x, saddle, steps=jnp.int32(0)),
        )

    def _step(
        self, problem: Any, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        old: Saddle = state.iterate.memo
        lead, mean, epoch, steps = state.memory
        epoch, balance, position = balancing.renewed_if_due(
            epoch, old.balance, Position(lead, mean, old.duals), old.gradient, steps
        )
        sizes = balance.sizes(state.search.lipschitz)
        done = sweep(problem, match_sharding(live, position), sizes, ITERATIONS_PER_STEP)
        at = problem.linearize_at(done.answer.x)
        move = tree.sub(at.point.x, done.linearization.point.x)
        secant = _secant(done.linearization, at)
        balance = balance._replace(norms=_raised_norms(problem, balance.norms, move))

        epoch = balancing.extended(epoch, balance, sizes, position, done)
        lipschitz = _next_lipschitz(sizes.lipschitz, secant, old.largest_secant)
        saddle = Saddle(
            duals=done.position.duals,
            gradient=at.gradient,
            errors=old.errors,
            distance=jnp.maximum(epoch.review.distance, epoch.last_distance),
            balance=balance,
            lipschitz=lipschitz,
            largest_secant=jnp.maximum(old.largest_secant, secant),
        )
        multipliers = Multipliers(
            saddle.duals, done.contacts, done.dual_gradient, done.answer.subgradient
        )
        saddle = _measured(problem, at, saddle, multipliers)
        advanced = state._replace(
            iterate=Iterate(at.point, at.smooth, saddle),
            search=state.search._replace(lipschitz=lipschitz),
            memory=Memory(done.position.lead, done.position.mean, epoch, steps + 1),
        )
        finite = jnp.isfinite(at.smooth + saddle.errors.stationarity + saddle.errors.fenchel_gap)
        accepted = live & finite & (sizes.plain * secant <= _UNSTABLE)
        rise = jnp.where(finite, jnp.minimum(sizes.plain * secant, _MOST_RISE), _OVERFLOW_FACTOR)
        retry = _retry(state, jnp.where(live, rise / sizes.plain, state.search.lipschitz), live)
        report = StepReport(
            accepted=accepted,
            finite=finite,
            grads=jnp.int32(ITERATIONS_PER_STEP + 1),
            inner_steps=jnp.int32(ITERATIONS_PER_STEP),
            linearization=at,
            step=ProxGradStep(
                move, sizes.lipschitz, tree.quadratic_form(move, 1 / sizes.plain), secant
            ),
            change=_headway(position, done.position, sizes),
            restarted=accepted & (epoch.steps == 1) & (steps > 0),
            noise=state.search.noise,
        )
        return tree.select(accepted, advanced, retry), report

    def _bound(self, problem: Any, state: MethodState) -> Array:
        whole = problem.whole.penalty
        if self._mu_f is None or not (whole.has_value and whole.convex):
            return super()._bound(problem, state)
        x = state.iterate.point.x
        saddle: Saddle = state.iterate.memo
        mu = jnp.asarray(self._mu_f, state.guarantee.dtype) + problem.penalty.strong_convexity(x)
        # The subgradient of g is a difference of two roundings of x, over the step.
        stationarity = saddle.errors.stationarity + epsilon(mu) * tree.norm(x) / saddle.sizes.plain
        by_growth = jnp.where(mu > 0, stationarity * (stationarity / nonzero(2 * mu)), jnp.inf)
        pull = tree.scale(-1, tree.add(saddle.gradient, problem.adjoint(saddle.duals, x)))
        of_rest = jnp.fmin(by_growth, problem.penalty.fenchel_gap(x, pull))
        return fenchel_bound(saddle) + of_rest


def fenchel_bound(saddle: Saddle) -> Array:
    """ε, and what rounding may have taken off it."""
    return (
        saddle.errors.fenchel_gap
        + epsilon(saddle.lipschitz) * _LEAST_ROUNDINGS * saddle.errors.of_terms
    )


def moved_to(state: MethodState, x: ArrayTree, duals: ByTerm, where: Array) -> MethodState:
    """The next step starts from another pair, and keeps the step sizes."""
    saddle = state.iterate.memo._replace(duals=duals)
    moved = state._replace(
        iterate=state.iterate._replace(memo=saddle),
        memory=_memory_at(x, saddle, state.memory.steps),
    )
    return tree.select(where, moved, state)


def answered_by(
    problem: SplitProblem, state: MethodState, x: ArrayTree, contacts: ByTerm, where: Array
) -> MethodState:
    """After `moved_to`, and only without a g: x itself becomes the answer, with its errors."""
    at = problem.linearize_at(x)
    saddle = state.iterate.memo
    saddle = saddle._replace(gradient=at.gradient, distance=jnp.zeros_like(saddle.distance))
    multipliers = Multipliers(
        saddle.duals, contacts, problem.adjoint(saddle.duals, x), tree.zeros_like(x)
    )
    iterate = Iterate(at.point, at.smooth, _measured(problem, at, saddle, multipliers))
    return tree.select(where, state._replace(iterate=iterate), state)


def _measured(
    problem: SplitProblem, at: Linearization, saddle: Saddle, multipliers: Multipliers
) -> Saddle:
    found = errors.measure(
        problem, at, multipliers, saddle.balance.norms, saddle.curvature, saddle.sizes.plain
    )
    return saddle._replace(errors=found)


def _memory_at(x: ArrayTree, saddle: Saddle, steps: Array) -> Memory:
    epoch = balancing.first_epoch(Anchor(x, saddle.duals, saddle.gradient), saddle.balance)
    return Memory(lead=x, mean=x, epoch=epoch, steps=steps)


def _retry(state: MethodState, lipschitz: Array, live: Array) -> MethodState:
    """After a rejected step. The momentum goes, since it may lead out of the domain of f."""
    x = state.iterate.point.x
    lead, mean = tree.select(live, (x, x), (state.memory.lead, state.memory.mean))
    return state._replace(
        search=state.search._replace(lipschitz=lipschitz),
        memory=state.memory._replace(lead=lead, mean=mean),
    )


def _norm_of(term: Term, like: ArrayTree) -> Any:
    """The term's own bound, or else an estimate by the power method."""
    if term.norm is not None:
        return term.norm

    def unit(v: ArrayTree) -> ArrayTree:
        return tree.scale(1 / nonzero(tree.norm(v)), v)

    def power_step(_: Array, v: ArrayTree) -> ArrayTree:
        return unit(adjoint(term.operator, unit(term.operator(v)), like))

    probe = tree.add(tree.zeros_like(like), jax.tree.map(chirp, like))
    return _NORM_MARGIN * tree.norm(
        term.operator(lax.fori_loop(0, _POWER_STEPS, power_step, probe))
    )


def _raised_norms(problem: SplitProblem, norms: ByTerm, move: ArrayTree) -> ByTerm:
    """If an estimate is too low, the direction that refutes it grows until the moves show it."""
    direction = tree.scale(1 / nonzero(tree.norm(move)), move)
    return [
        norm if term.norm is not None else jnp.fmax(norm, tree.norm(term.operator(direction)))
        for term, norm in zip(problem.terms, norms, strict=True)
    ]


def _secant(start: Linearization, end: Linearization) -> Array:
    """‖Δ∇f‖²/⟨Δ∇f, Δx⟩, which is at most L and leans towards it; -1 if rounding hides it."""
    move = tree.sub(end.point.x, start.point.x)
    change = tree.sub(end.gradient, start.gradient)
    length = tree.norm(move)
    size = tree.norm(change)
    cosine = tree.inner(change, move) / nonzero(size) / nonzero(length)
    secant = size / nonzero(length) / jnp.maximum(cosine, 1 / _MOST_SECANT)
    least = _LEAST_ROUNDINGS * epsilon(size)
    is_visible = (size == 0) | (size > least * tree.norm(end.gradient))
    return jnp.where(is_visible & (length > least * tree.norm(end.point.x)), secant, -1)


def _next_lipschitz(lipschitz: Array, secant: Array, largest_secant: Array) -> Array:
    down = jnp.where(secant < 0, 1, jnp.full_like(secant, _LIPSCHITZ_DOWN))
    is_flat = (secant == 0) | ((secant < 0) & (largest_secant == 0))
    return in_range(
        jnp.maximum(secant, jnp.where(is_flat, _LIPSCHITZ_DOWN_IF_FLAT, down) * lipschitz)
    )


def _headway(old: Position, new: Position, sizes: StepSizes) -> Change:
    """F need not fall, so for the stall detector a move beyond rounding counts as a fall."""
    move = tree.sub((new.mean, new.duals), (old.mean, old.duals))
    length = jnp.sqrt(balancing.square(move, sizes))
    size = jnp.sqrt(balancing.square((new.mean, new.duals), sizes))
    fall = jnp.where(length > _LEAST_ROUNDINGS * epsilon(size) * size, length, 0)
    return Change(bound=-fall, estimate=-fall, noise=jnp.zeros_like(fall))
