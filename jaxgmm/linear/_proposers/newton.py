"""The proposer that finishes a round: active-set Newton steps on the support.

They give the last digits, which first-order steps are slow to find. Each minimises the quadratic
model within the present face of Ψ, and is kept only if F does not rise.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._certify.tolerances import tolerances
from jaxgmm._core import tree
from jaxgmm._jax import platform
from jaxgmm._jax.lanes import while_any
from jaxgmm._jax.platform import on_accelerator
from jaxgmm._objective.problem import Linearization, Point, epsilon
from jaxgmm.linear._problems import Coefficients, LinearProblem
from jaxgmm.prox._base import Penalty

# The most steps, each of which factors once, and the most downdates after each. On an accelerator
# a downdate would wait for the host, and a step does too.
_MOST_STEPS = 6
_MOST_STEPS_ON_ACCELERATOR = 2
_MOST_DOWNDATES = 48
# Downdates beat factoring anew only while they store at most so many numbers.
_MOST_DOWNDATE_NUMBERS = 6000
# After each rejected step the damping grows, and the step shrinks, by these factors.
_DAMPING_GROWTH = 32
_BACKTRACK = 0.3
# F may seem to rise by so many roundings of the step's linear term.
_RISE_ROUNDINGS = 4


class _Finish(NamedTuple):
    point: Point
    rejections: Array  # in a row
    steps: Array
    goes_on: Array


class _Walk(NamedTuple):
    """A walk towards the minimiser of a quadratic, which a bound may have stopped."""

    position: Array
    ahead: Array  # from there to the minimiser over the free variables
    is_blocked: Array
    blocker: Array  # the variable that has met its bound


class _ActiveSet(NamedTuple):
    walk: _Walk
    free: Array
    downdates: Array  # rows u, such that H⁻¹ − Σuuᵀ is the inverse on the free variables
    used: Array  # of those; the same in every lane


def propose(
    problem: LinearProblem, point: Point, capacity: int, tol: Array, live: Array
) -> tuple[Coefficients, Array]:
    """A point at which F is no higher, and the gradients that it took."""
    difference = problem.scaled._difference
    assert difference is not None
    is_exact = problem.least_squares and problem.scaled._traits.separable
    most_steps = jnp.where(on_accelerator(), _MOST_STEPS_ON_ACCELERATOR, _MOST_STEPS)
    most_steps = most_steps.astype(jnp.int32) + (0 if is_exact else 1)

    def step(old: _Finish, live: Array) -> _Finish:
        at = problem.linearize(old.point)
        x, has_arrived = _newton_point(problem, at, capacity, old.rejections, live)
        end, move = problem.walk(old.point, x)
        change = tree.inner(at.gradient, move.x) + problem.bregman(at, end, move).divergence
        change += tree.sum(difference.terms(old.point.x[0], x[0]))
        accepted = change <= _RISE_ROUNDINGS * epsilon(tol) * tree.overlap(at.gradient, move.x)
        # The gap goes with the gradient, which after a step is about as large as the step's gain.
        is_done = accepted & has_arrived & (is_exact | (-change < tol * problem.objective_scale))
        new = _Finish(
            point=tree.select(accepted, end, old.point),
            rejections=jnp.where(accepted, 0, old.rejections + 1),
            steps=old.steps + 1,
            goes_on=~is_done,
        )
        return tree.select(live, new, old)

    first = _Finish(point=point, rejections=jnp.int32(0), steps=jnp.int32(0), goes_on=live)
    last = while_any(lambda now: now.goes_on & (now.steps < most_steps), step, first)
    return last.point.x, last.steps


def _newton_point(
    problem: LinearProblem,
    at: Linearization,
    capacity: int,
    rejections: Array,
    live: Array,
) -> tuple[Coefficients, Array]:
    """Where the quadratic model leads within the face, and whether that is its minimiser there."""
    w = start = at.point.x[0]
    faces = problem.scaled._faces
    assert faces is not None
    free, of_penalty = faces.at(w)
    penalty = problem.scaled
    rows = None
    if capacity < w.size:
        sizes = jnp.where(free, jnp.abs(w) * (problem.curvature / problem.residual_scale), -1)
        rows = lax.top_k(sizes.astype(jnp.float32), capacity)[1]
        start, free, of_penalty = (vector[rows] for vector in (w, free, of_penalty))
        penalty = faces.restrict(rows, w)
    assert penalty._faces is not None

    system = problem.newton_system(at, rows)
    retries = rejections.astype(w.dtype)
    damping = tolerances(w.dtype).newton_damping * _DAMPING_GROWTH**retries
    # A constant column has no curvature of its own to be damped by.
    least = epsilon(w) * problem.curvature / tree.largest(problem.column_scale_ratio) ** 2
    diagonal = jnp.where(free, damping * (jnp.diagonal(system.hessian) + least), 1)
    hessian = system.hessian + _face_hessian(penalty, start)
    hessian = jnp.where(free[None] & free[:, None], hessian, 0) + _diagonal_matrix(diagonal)
    gradient = jnp.where(free, system.gradient + of_penalty, 0)
    bounds = penalty._faces.bounds(start)
    end, has_arrived = _descend(hessian, gradient, start, free, bounds, live)

    share = _BACKTRACK**retries
    intercept = tree.add_scaled(at.point.x[1:], share, system.intercept_step(end - start))
    end = jnp.where(rejections > 0, start + share * (end - start), end)
    if rows is not None:
        end = w.at[rows].set(end)
    return (end, *intercept), has_arrived & (rejections == 0)


def _face_hessian(penalty: Penalty, w: Array) -> Array | int:
    """The Hessian of Ψ along its face. A separable Ψ loses its negative curvature."""
    faces = penalty._faces
    assert faces is not None

    def gradient(w: Array) -> Array:
        return faces.at(w).gradient

    if penalty._traits.polyhedral:
        return 0
    if not penalty._traits.separable:
        return jax.jacfwd(gradient)(w)
    _, curvatures = jax.jvp(gradient, (w,), (jnp.ones_like(w),))
    return _diagonal_matrix(jnp.maximum(curvatures, 0))


def _diagonal_matrix(diagonal: Array) -> Array:
    return jnp.where(jnp.eye(diagonal.size, dtype=bool), diagonal[None], 0)


def _descend(
    hessian: Array,
    gradient: Array,
    start: Array,
    free: Array,
    bounds: tuple[Array, Array],
    live: Array,
) -> tuple[Array, Array]:
    """A primal active-set method for a quadratic within bounds, and whether it got to the end.

    Each variable that meets a bound is fixed there, and none is freed. Fixing one is a rank-one
    downdate of the inverse, O(k²), where factoring again is O(k³).
    """
    low, high = bounds
    indices = jnp.arange(start.size, dtype=jnp.int32)
    # The Hessian is symmetric, and its transpose has the layout that LAPACK wants.
    factor = lax.linalg.cholesky(hessian.T, symmetrize_input=False)

    def solve(rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), rhs)

    def walk(position: Array, ahead: Array) -> _Walk:
        """The ratio test."""
        bound = jnp.where(ahead < 0, low, high)
        shares = jnp.where(ahead != 0, (bound - position) / ahead, jnp.inf)
        blocker = lax.argmin(shares, 0, jnp.int32)
        share = jnp.minimum(lax.dynamic_index_in_dim(shares, blocker, keepdims=False), 1)
        moved = jnp.clip(position + share * ahead, low, high)
        return _Walk(
            position=jnp.where((share < 1) & (indices == blocker), bound, moved),
            ahead=(1 - share) * ahead,
            is_blocked=share < 1,
            blocker=blocker,
        )

    def fix_blocker(old: _ActiveSet, live: Array) -> _ActiveSet:
        position, ahead, _, blocker = old.walk
        is_blocker = indices == blocker
        column = solve(is_blocker.astype(start.dtype)) - old.downdates[:, blocker] @ old.downdates
        pivot = column[blocker]
        free = old.free & ~is_blocker
        # Rounding can exhaust the pivot. The way so far is still downhill.
        ahead = jnp.where(free & (pivot > 0), ahead - column * (ahead[blocker] / pivot), 0)
        downdate = column * lax.rsqrt(pivot)
        return _ActiveSet(
            walk=tree.select(live, walk(position, ahead), old.walk),
            free=free,
            downdates=lax.dynamic_update_index_in_dim(old.downdates, downdate, old.used, 0),
            used=old.used + 1,
        )

    slots = max(min(start.size, _MOST_DOWNDATES, _MOST_DOWNDATE_NUMBERS // start.size), 1)
    limit = jnp.where(on_accelerator() | (not platform.uses("downdates")), jnp.int32(0), slots)
    first = _ActiveSet(
        walk=walk(start, -solve(gradient)),
        free=free,
        downdates=jnp.zeros_like(start, shape=(slots, start.size)),
        used=jnp.int32(0),
    )
    last = while_any(
        lambda now: live & now.walk.is_blocked & (now.used < limit), fix_blocker, first
    ).walk

    # Out of downdates, it may still pay to go all the way and project on to the bounds.
    projected = jnp.clip(last.position + last.ahead, low, high)
    at_middle = gradient + ((last.position - start) + (projected - start)) / 2 @ hessian
    is_lower = tree.inner(at_middle, projected - last.position) < 0
    return jnp.where(is_lower, projected, last.position), ~last.is_blocked
