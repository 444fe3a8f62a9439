"""The proposer of an elastic-net path whose loss is not the squared one.

It is a predictor–corrector method, whose corrector takes BFGS steps on the support. The inverse
Hessian is carried from each strength to the next, so a step costs one gradient and no Hessian is
ever formed. A variable that enters borders the inverse, and one that reaches 0 is eliminated.

The variables are those of w and then the intercept, in one vector.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.numerics import nonzero
from jaxgmm._jax.lanes import while_any
from jaxgmm._objective.problem import Linearization, epsilon
from jaxgmm.linear._problems import Coefficients, LinearProblem, LossProblem
from jaxgmm.linear._proposers import support
from jaxgmm.linear._proposers.support import Support

# The gap is of first order in the residuals of stationarity. They aim at this share of `tol`.
_AIM_OF_TOL = 1 / 8
# They cannot fall below so many roundings, and within the second a step may fail by chance.
_NOISE_ROUNDINGS = 2
_NOISY = 32
# At one strength, the most sweeps, each of which takes in newcomers and corrects.
_MOST_SWEEPS = 8
_MOST_STEPS = 100
# A sweep takes in so many, or as many as are in use if that is more.
_FEWEST_NEWCOMERS = 8
# Each rejection shortens the step by this factor. After so many, the inverse is thrown away.
_BACKTRACK = 0.3
_MOST_REJECTIONS = 4


class Memory(NamedTuple):
    """What one strength hands to the next."""

    support: Support
    gradient: Array  # at the fit before the latest


class Proposal(NamedTuple):
    at: Linearization  # on the whole problem, from a fresh product
    steps: Array
    grads: Array


class _Goal(NamedTuple):
    """Ψ and the accuracy that is wanted, with an entry for each variable or for each slot."""

    l1: Array
    l2: Array
    is_positive: Array
    slack: Array  # on the residual of stationarity
    noise: Array


class _Sweep(NamedTuple):
    support: Support
    proposal: Proposal
    forecast: Array  # of the gradient at the solution
    sweeps: Array
    goes_on: Array


class _Corrector(NamedTuple):
    support: Support
    x: Array  # by slot
    image: Array
    residual: Array  # the gradient of F on the face
    newton: Array  # the inverse times that
    rejections: Array  # in a row
    steps: Array


def suits(problem: LinearProblem, w: Array) -> bool:
    return problem.is_elastic_net and not problem.least_squares and w.ndim == 1


def empty(problem: LinearProblem, start: Linearization) -> Memory:
    assert isinstance(problem, LossProblem)
    gradient = support.joined(start.gradient)
    return Memory(support=support.empty(problem, gradient), gradient=gradient)


def propose(
    problem: LossProblem,
    memory: Memory,
    start: Linearization,
    stride: Array,
    tol: Array,
    most_steps: Array,
) -> tuple[Proposal, Memory]:
    """A point below the latest fit, or else that fit. `stride` is as in `extrapolation`."""
    most_steps = jnp.minimum(most_steps, _MOST_STEPS)

    def sweep(old: _Sweep, live: Array) -> _Sweep:
        at, steps, grads = old.proposal
        goal = _goal(problem, at.point.x, tol)
        priority = _priority(goal, old.support, at.point.x, old.forecast)
        held, entries = _admit(problem, goal, old.support, at, priority, live)
        end = _correct(problem, goal, held, at, old.forecast, most_steps - steps, live)
        x = held.put(end.x, support.joined(at.point.x))
        at = problem.linearize_at(support.parted(x, at.point.x))
        gradient = support.joined(at.gradient)
        is_lost = end.rejections >= _MOST_REJECTIONS
        held = end.support._replace(is_used=end.support.is_used & ~is_lost)
        is_left_out = tree.any(_priority(goal, held, at.point.x, gradient) > 0)
        steps += end.steps
        proposal = Proposal(at=at, steps=steps, grads=grads + entries + end.steps + 1)
        return _Sweep(
            support=held,
            proposal=tree.select(live, proposal, old.proposal),
            forecast=gradient,
            sweeps=old.sweeps + 1,
            goes_on=live & is_left_out & held.has_room & ~is_lost & (steps < most_steps),
        )

    gradient = support.joined(start.gradient)
    first = _Sweep(
        support=memory.support,
        proposal=Proposal(at=start, steps=jnp.int32(0), grads=jnp.int32(0)),
        forecast=gradient + stride * (gradient - memory.gradient),
        sweeps=jnp.int32(0),
        goes_on=(most_steps > 0) & memory.support.can_hold(start.point.x[0]),
    )
    last = while_any(lambda now: now.goes_on & (now.sweeps < _MOST_SWEEPS), sweep, first)
    end = last.proposal.at
    is_lower = (problem.objective(end) <= problem.objective(start)) & tree.is_finite(end.gradient)
    proposal = last.proposal._replace(at=tree.select(is_lower, end, start))
    return proposal, Memory(support=last.support, gradient=gradient)


def _goal(problem: LossProblem, x: Coefficients, tol: Array) -> _Goal:
    w = x[0]
    net = problem.elastic_net(w)

    def by_variable(of_w: Array | float) -> Array:
        return jnp.pad(jnp.broadcast_to(of_w, w.shape).astype(w.dtype), (0, len(x) - 1))

    l1 = by_variable(net.l1)
    sizes = jnp.abs(by_variable(w))
    # A residual costs the gap its product with w, and its share of the strength times all of Ψ.
    unit = problem.residual_scale / problem.curvature
    of_penalty = tree.sum(jnp.where(sizes > 0, l1 * sizes, 0)) / nonzero(l1)
    leverage = jnp.maximum(tree.sum(sizes) + unit, jnp.where(l1 > 0, of_penalty, 0))
    rounding = epsilon(tol) * problem.curvature * (unit + tree.largest(x))
    noise = jnp.full_like(l1, _NOISE_ROUNDINGS * rounding)
    return _Goal(
        l1=l1,
        l2=by_variable(0.0 if net.l2 is None else net.l2),
        is_positive=by_variable(float(net.positive)) > 0,
        slack=jnp.maximum(_AIM_OF_TOL * tol * problem.objective_scale / leverage, noise),
        noise=noise,
    )


def _priority(goal: _Goal, held: Support, x: Coefficients, gradient: Array) -> Array:
    """For each variable, a figure that is positive if it has no slot and needs one."""
    pull = jnp.where(goal.is_positive, -gradient, jnp.abs(gradient))
    is_in_use = (support.joined(x) != 0) | (jnp.arange(len(gradient)) >= len(x[0]))
    priority = jnp.where(is_in_use, jnp.inf, pull - goal.l1 - goal.slack)
    return held.put(jnp.zeros_like(gradient, shape=held.is_used.shape), priority)


def _admit(
    problem: LossProblem,
    goal: _Goal,
    held: Support,
    at: Linearization,
    priority: Array,
    live: Array,
) -> tuple[Support, Array]:
    """Gives slots to the most urgent variables, and counts them. Each costs about a gradient."""
    most = jnp.maximum(jnp.sum(at.point.x[0] != 0, dtype=jnp.int32), _FEWEST_NEWCOMERS)

    def is_wanted(carry: tuple[Support, Array, Array]) -> Array:
        held, priority, entries = carry
        return live & tree.any(priority > 0) & held.has_room & (entries <= most)

    def admit(carry: tuple[Support, Array, Array], live: Array) -> tuple[Support, Array, Array]:
        held, priority, entries = carry
        variable = lax.argmax(priority, 0, jnp.int32)
        held = held.bordered(problem, at.point, goal.l2, variable, live)
        return held, priority.at[variable].set(0), entries + live.astype(jnp.int32)

    held, _, entries = while_any(is_wanted, admit, (held, priority, jnp.int32(0)))
    return held, entries


def _correct(
    problem: LossProblem,
    goal: _Goal,
    held: Support,
    at: Linearization,
    forecast: Array,
    most_steps: Array,
    live: Array,
) -> _Corrector:
    """BFGS within the orthant of the start, in which a newcomer has the sign that is forecast."""
    goal = _Goal(*map(held.take, goal))
    start = held.take(support.joined(at.point.x))
    signs = jnp.sign(jnp.where(start != 0, start, -held.take(forecast)))
    signs = jnp.where(goal.is_positive, 1, jnp.where(goal.l1 > 0, signs, 0))

    def residual_at(held: Support, x: Array, gradient: Array) -> Array:
        return jnp.where(held.is_used, gradient + goal.l1 * signs + goal.l2 * x, 0)

    def goes_on(now: _Corrector) -> Array:
        slack = jnp.where(now.rejections > 0, _NOISY * goal.noise, 0)
        is_off = tree.any(jnp.abs(now.residual) > jnp.maximum(goal.slack, slack))
        return live & is_off & (now.steps < most_steps) & (now.rejections < _MOST_REJECTIONS)

    def step(old: _Corrector, live: Array) -> _Corrector:
        ahead = -(_BACKTRACK ** old.rejections.astype(start.dtype)) * old.newton
        held, x, has_shrunk = _walk(old.support, old.x, ahead, signs, live)
        move = x - old.x
        image = old.image + old.support.product(problem, at.point, move)
        in_image = problem.loss.gradient(image, problem.observations)
        residual = residual_at(old.support, x, old.support.adjoint(problem, at.point, in_image))
        # The trapezoid rule tells whether F has fallen, where its values no longer could.
        change = tree.inner(old.residual + residual, move) / 2
        accepted = (change <= 0) & jnp.isfinite(change)
        residual = jnp.where(accepted, residual, old.residual)
        turn = residual - old.residual
        residual = jnp.where(held.is_used, residual, 0)
        newton = held.solve(residual)

        curvature = tree.inner(move, turn)
        is_clear = tree.any(jnp.abs(turn) > _NOISY * goal.noise) & (curvature > 0)
        solved_turn = newton - old.newton
        partner = (1 + tree.inner(turn, solved_turn) / curvature) / 2 * move - solved_turn
        learns = live & is_clear & ~has_shrunk
        partner, learnt = (jnp.where(learns, part, 0) for part in (partner / curvature, move))
        newton += partner * tree.inner(learnt, residual) + learnt * tree.inner(partner, residual)
        new = old._replace(
            x=jnp.where(accepted, x, old.x),
            image=jnp.where(accepted, image, old.image),
            residual=residual,
            newton=newton,
            rejections=jnp.where(accepted, 0, old.rejections + 1),
            steps=old.steps + 1,
        )
        return tree.select(live, new, old)._replace(support=held.plus(partner, learnt))

    residual = residual_at(held, start, held.take(support.joined(at.gradient)))
    first = _Corrector(
        support=held,
        x=start,
        image=at.point.image,
        residual=residual,
        newton=held.solve(residual),
        rejections=jnp.int32(0),
        steps=jnp.int32(0),
    )
    return while_any(goes_on, step, first)


def _walk(
    held: Support, x: Array, ahead: Array, signs: Array, live: Array
) -> tuple[Support, Array, Array]:
    """Walks to the model's minimiser. A variable that meets 0 stays there, and loses its slot."""

    def is_crossing(x: Array, ahead: Array) -> Array:
        return signs * (x + ahead) < 0

    def is_blocked(carry: tuple[Support, Array, Array]) -> Array:
        return live & tree.any(is_crossing(*carry[1:]))

    def fix(carry: tuple[Support, Array, Array], live: Array) -> tuple[Support, Array, Array]:
        held, x, ahead = carry
        shares = jnp.where(is_crossing(x, ahead), -x / ahead, jnp.inf)
        blocker = lax.argmin(shares, 0, jnp.int32)
        share = shares[blocker]
        held, follow = held.without(blocker, live)
        rest = (1 - share) * jnp.where(held.is_used, ahead - follow * ahead[blocker], 0)
        moved = (x + share * ahead).at[blocker].set(0)
        moved = jnp.where(signs * moved < 0, 0, moved)
        return held, *tree.select(live, (moved, rest), (x, ahead))

    has_shrunk = is_blocked((held, x, ahead))
    held, x, ahead = while_any(is_blocked, fix, (held, x, ahead))
    return held, x + ahead, has_shrunk
