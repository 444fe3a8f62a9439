"""The one line search: a prox-gradient trial, and the estimate of L that it adjusts.

It is backtracking on the descent lemma, which also lowers L before each step, as in Nesterov's
composite method. A pass takes one gradient, outside any branch. So where values of f cannot decide
a trial, it is left pending, and the next pass repeats it with the gradient at its end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.checks import static_real
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.lanes import if_any
from jaxgmm._objective.composite import Change
from jaxgmm._objective.problem import (
    Bregman,
    Iterate,
    Linearization,
    Point,
    Problem,
    ProxGradStep,
    epsilon,
    value_noise,
)

# A trial that overflowed says only that the step was far too long.
_OVERFLOW_FACTOR = 16.0
# L stays this far above the smallest float, so that 1/L is finite.
_ABOVE_TINY = 2**10
# f may cancel inside, so an error of this many roundings of its terms is still taken for noise.
_WORST_CANCELLATION = 1000.0
# The factor by which the noise that was observed fades at each trial.
_FORGET = 0.9


class Pending(NamedTuple):
    """The last trial, in case it has to be repeated."""

    is_waiting: Array
    smooth: Array  # f at its start
    gradient: ArrayTree  # there
    end: Point


class Search(NamedTuple):
    lipschitz: Array  # the last L that was accepted, or the next to try
    noise: Array  # the rounding error observed in f
    retrying: Array
    pending: Pending | None  # None for a problem whose values always decide


class Extrapolation(NamedTuple):
    """Where a method wants its next trial."""

    point: Point  # the paper's y
    lipschitz: Array
    weight: Any = None  # of the step, for a method that has one


class Candidate(NamedTuple):
    """An output of the prox."""

    x: ArrayTree
    subgradient: ArrayTree  # of Ψ there


class DescentTest(NamedTuple):
    """A move passes if f ends no more than `allowed` above its linearization."""

    divergence: Array  # how far above it f does end
    allowed: Array
    noise: Array  # the search's, brought up to date
    is_deferred: Array | bool


class Trial(NamedTuple):
    accepted: Array
    finite: Array
    is_deferred: Array | bool
    linearization: Linearization  # at y
    iterate: Iterate  # the paper's T_L(y)
    move: Point
    step: ProxGradStep
    change: Change  # of F, from the method's last iterate
    noise: Array


class LineSearch(NamedTuple):
    up: float  # the paper's r_u
    down: float  # r_d

    @classmethod
    def checked(cls, up: float, down: float) -> "LineSearch":
        return cls(
            static_real(
                "lipschitz_up", up, lambda r: (r > 1) & (r < jnp.inf), "finite and above 1"
            ),
            static_real("lipschitz_down", down, lambda r: (r > 0) & (r <= 1), "in (0, 1]"),
        )

    def arguments(self) -> dict[str, float]:
        return {"lipschitz_up": self.up, "lipschitz_down": self.down}

    def propose(self, search: Search, mu_psi: Array | None = None) -> Array:
        """The next L to try."""
        lowered = in_range(self.down * search.lipschitz)
        lipschitz = jnp.where(search.retrying, search.lipschitz, lowered)
        if mu_psi is None:
            return lipschitz
        # Far below μ_Ψ it would change no step, and products with 1/L would overflow.
        return jnp.maximum(lipschitz, epsilon(lipschitz) * mu_psi)

    def update(self, search: Search, trial: Trial, live: Array) -> Search:
        rise = jnp.where(trial.finite, self.up, max(self.up, _OVERFLOW_FACTOR))
        factor = jnp.where(trial.accepted | trial.is_deferred, 1, rise)
        _, smooth, gradient = trial.linearization
        new = Search(
            lipschitz=trial.step.lipschitz * factor,
            noise=trial.noise,
            retrying=~trial.accepted,
            pending=search.pending
            and Pending(jnp.asarray(trial.is_deferred), smooth, gradient, trial.iterate.point),
        )
        return tree.select(live, new, search)


def start_search(problem: Problem, start: Linearization, lipschitz: Array) -> Search:
    no = jnp.bool_(False)
    pending = Pending(no, start.smooth, start.gradient, start.point)
    return Search(
        lipschitz=lipschitz,
        noise=jnp.zeros_like(lipschitz),
        retrying=no,
        pending=pending if problem.divergence_cancels else None,
    )


def in_range(lipschitz: Array) -> Array:
    return jnp.maximum(lipschitz, jnp.finfo(lipschitz.dtype).tiny * _ABOVE_TINY)


def query(search: Search, y: Point) -> Point:
    """Where a pass that starts at y takes its gradient: there, or at the end of a pending trial."""
    if search.pending is None:
        return y
    return tree.select(search.pending.is_waiting, search.pending.end, y)


def linearization_at(search: Search, y: Point, queried: Linearization) -> Linearization:
    """The linearization at y, given that at the `query`."""
    if search.pending is None:
        return queried
    is_waiting, *stored, _ = search.pending
    return Linearization(y, *tree.select(is_waiting, stored, [queried.smooth, queried.gradient]))


def prox_gradient(
    problem: Problem, x: ArrayTree, gradient: ArrayTree, lipschitz: Array
) -> Candidate:
    """The paper's T_L."""
    step = 1 / lipschitz
    v = tree.add_scaled(x, -step, gradient)
    end = problem.penalty.prox(v, step)
    return Candidate(end, subgradient=tree.scale(lipschitz, tree.sub(v, end)))


def try_step(
    problem: Problem,
    last: Iterate,
    search: Search,
    linearizations: tuple[Linearization, Linearization],
    candidate: Candidate,
    lipschitz: Array,
    live: Array,
    *,
    room: Array | float = 0.0,
    rarely_live: bool = False,
) -> Trial:
    """Tests f at a candidate against its upper bound from y.

    Args:
        problem: F.
        last: The method's iterate.
        search: Its search.
        linearizations: That at y, and that at the `query`.
        candidate: The point to test, which is usually T_L(y).
        lipschitz: L.
        live: Whether the lane takes part.
        room: How far above the bound f may lie.
        rarely_live: Evaluate f in a branch, which most passes skip.
    """
    linearization, queried = linearizations
    end, move, bregman = _evaluate(problem, linearization, candidate.x, live, rarely_live)
    decrement = tree.quadratic_form(move.x, lipschitz)
    test = DescentTest(bregman.divergence, decrement / 2 + room, search.noise, is_deferred=False)
    if search.pending is not None:
        at_end = Linearization(end, bregman.smooth, queried.gradient)
        test = _despite_noise(test, linearization, at_end, lipschitz, search.pending.is_waiting)

    iterate = Iterate(end, bregman.smooth, problem.penalty.remember(*candidate))
    change = problem.change(linearization, last, iterate, candidate.subgradient)
    finite = jnp.isfinite(bregman.smooth + test.divergence + decrement)
    passes = finite & (test.divergence <= test.allowed) & jnp.logical_not(test.is_deferred)
    has_moved = decrement > 0
    curvature = lipschitz * jnp.abs(2 * test.divergence / jnp.where(has_moved, decrement, 1))
    return Trial(
        accepted=live & passes,
        finite=finite,
        is_deferred=test.is_deferred,
        linearization=linearization,
        iterate=iterate,
        move=move,
        step=ProxGradStep(move.x, lipschitz, decrement, jnp.where(has_moved, curvature, -1)),
        change=change._replace(noise=change.noise + test.noise),
        noise=test.noise,
    )


def along(step: ProxGradStep, direction: ArrayTree) -> Array:
    """L⟨move, direction⟩, scaled so as to stay in range."""
    root = jnp.sqrt(step.lipschitz)
    return root * tree.inner(tree.scale(root, step.move), direction)


def _evaluate(
    problem: Problem, linearization: Linearization, x: ArrayTree, live: Array, in_branch: bool
) -> tuple[Point, Point, Bregman]:
    """The point x, the move to it, and f there: all that costs a product with the data."""
    start = linearization.point

    def evaluate(_: Any = None) -> tuple[Any, Any, Bregman]:
        end, move = problem.walk(start, x)
        return end.image, move.image, problem.bregman(linearization, end, move)

    if in_branch:
        unmoved = start.image, start.image, Bregman(linearization.smooth, linearization.smooth)
        image, move_image, bregman = if_any(live, evaluate, tree.zeros_like(unmoved))
    else:
        image, move_image, bregman = evaluate()
    return Point(x, image), Point(tree.sub(x, start.x), move_image), bregman


def _despite_noise(
    test: DescentTest,
    start: Linearization,
    end: Linearization,
    lipschitz: Array,
    has_gradient: Array,
) -> DescentTest:
    """Where values of f cannot decide, the trapezoid rule on its gradients does.

    Unless `has_gradient`, the gradient in `end` is still that of `start`, and the test is deferred.
    """
    by_values, allowed, noise, _ = test
    x = end.point.x
    move = tree.sub(x, start.point.x)
    rounding = value_noise(end.smooth, start.gradient, x)
    of_terms = epsilon(rounding) * tree.quadratic_form(x, lipschitz)
    plausible = _WORST_CANCELLATION * (rounding + of_terms)

    # Values decide when they pass by more than the noise, or fail by more than it could explain.
    over = by_values - allowed
    is_flat = end.smooth == start.smooth
    is_close = (over > -rounding - noise) & (over < plausible + noise)
    is_undecided = (is_flat | is_close | (allowed < rounding + noise)) & jnp.isfinite(by_values)
    has_moved = tree.any(jax.tree.map(lambda leaf: leaf != 0, move))
    is_deferred = is_undecided & has_moved & ~has_gradient

    # Where the two disagree, f is noisier than it looks. A value that did not move proves it.
    trapezoid = tree.inner(tree.sub(end.gradient, start.gradient), move) / 2
    error = 2 * jnp.abs(by_values - trapezoid)
    seen = jnp.where(is_flat, 2 * error, jnp.minimum(error, plausible))
    seen = jnp.where(is_undecided & jnp.isfinite(error), seen, 0)
    noise = jnp.where(is_deferred, noise, jnp.maximum(_FORGET * noise, seen))
    is_trusted = is_undecided & (over <= rounding + noise)
    return DescentTest(jnp.where(is_trusted, trapezoid, by_values), allowed, noise, is_deferred)
