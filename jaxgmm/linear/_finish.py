"""Newton steps on the support, which give the last digits that first-order steps are slow to find."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._problem import Linearization, Point, epsilon
from jaxgmm.linear._model import LinearProblem
from jaxgmm.linear._plan import Effort

# A pin is cheap beside factoring anew only while the matrix is small.
_MOST_PINS, _PIN_WORK = 48, 6000
# Relative to the diagonal, by bytes per number: enough to factor a singular Hessian.
_DAMPING = {4: 2e-6, 8: 1e-12}


class _Finish(NamedTuple):
    point: Point
    caution: Array  # rejected steps in a row
    steps: Array
    going: Array


class _Slide(NamedTuple):
    position: Array
    ahead: Array  # from there to the minimiser on the present face
    free: Array
    pins: Array  # a factor of what the pinned coordinates take off the inverse Hessian
    pinned: Array
    going: Array


def finish(
    problem: LinearProblem, point: Point, capacity: int, effort: Effort, tol: Array, live: Array
) -> tuple[Point, Array]:
    """A point at which F is no higher, and the gradients that it took."""
    exact = problem.quadratic and problem.scaled._separable
    most = effort.newton_steps + (0 if exact else 1)

    def step(old: _Finish, live: Array) -> _Finish:
        slope = problem.linearize(old.point)
        x, arrived = _target(problem, slope, capacity, old.caution, effort.pins, live)
        end, move = problem.walk(old.point, x)
        bend = problem.bregman(slope, end, move)
        penalty = problem.scaled._changes(old.point.x[0], x[0])
        assert penalty is not None
        change = tree.inner(slope.gradient, move.x) + bend.divergence + jnp.sum(penalty)
        accepted = change <= 4 * epsilon(tol) * tree.overlap(slope.gradient, move.x)
        # The gap goes with the gradient, which after a step is about as large as the step's gain.
        done = accepted & arrived & (exact | (-change < tol * problem.objective_scale))
        new = _Finish(
            tree.select(accepted, end, old.point),
            jnp.where(accepted, 0, old.caution + 1),
            old.steps + 1,
            ~done,
        )
        return tree.select(live, new, old)

    count = jnp.int32(0)
    last = while_any(
        lambda now: now.going & (now.steps < most), step, _Finish(point, count, count, live)
    )
    return last.point, last.steps


def _target(
    problem: LinearProblem,
    slope: Linearization,
    capacity: int,
    caution: Array,
    pins: Array,
    live: Array,
) -> tuple[tuple[Array, ...], Array]:
    """Where the quadratic model leads on the face of the tangent's point, and whether it got all the way."""
    (w, *level), penalty, rows = slope.point.x, problem.scaled, None
    face = penalty._face(w)
    assert face is not None
    start, free, push = w, face.free, face.gradient
    if capacity < w.size:
        rows = lax.top_k(
            jnp.where(free, jnp.abs(w) * (problem.curvature / problem.pull), -1).astype(
                jnp.float32
            ),
            capacity,
        )[1]
        start, free, push, penalty = w[rows], free[rows], push[rows], penalty._restricted(rows, w)
    model = problem.newton(slope, rows)

    def pushes(at: Array) -> Array:
        return penalty._face(at).gradient  # type: ignore[union-attr]

    if penalty._separable:
        bending = jnp.diag(jnp.maximum(jax.jvp(pushes, (start,), (jnp.ones_like(start),))[1], 0))
    else:
        bending = jax.jacfwd(pushes)(start)
    damping = _DAMPING[w.dtype.itemsize] * 32 ** caution.astype(w.dtype)
    own_scale = (
        jnp.diagonal(model.hessian) + epsilon(w) * problem.curvature / jnp.max(problem.boost) ** 2
    )
    hessian = jnp.where(free[None] & free[:, None], model.hessian + bending, 0) + jnp.diag(
        jnp.where(free, damping * own_scale, 1)
    )
    gradient = jnp.where(free, model.gradient + push, 0)
    end, arrived = _slide(hessian, gradient, start, free, penalty._cell(start), pins, live)

    share = 0.3 ** caution.astype(w.dtype)
    moves = tree.scale(share, model.intercept(end - start))
    end = jnp.where(caution > 0, start + share * (end - start), end)
    return (
        end if rows is None else w.at[rows].set(end),
        *tree.add(tuple(level), moves),
    ), arrived & (caution == 0)


def _slide(
    hessian: Array,
    gradient: Array,
    start: Array,
    free: Array,
    cell: tuple[Array, Array],
    limit: Array,
    live: Array,
) -> tuple[Array, Array]:
    """Descends a quadratic within bounds, pinning each coordinate that meets one. It factors only once."""
    low, high = cell
    factor = lax.linalg.cholesky(hessian.T, symmetrize_input=False)
    most, indices = (
        max(min(start.size, _MOST_PINS, _PIN_WORK // start.size), 1),
        jnp.arange(start.size),
    )

    def solve(rhs: Array) -> Array:
        return jax.scipy.linalg.cho_solve((factor, True), rhs)

    def room(position: Array, ahead: Array) -> tuple[Array, Array]:
        bound = jnp.where(ahead < 0, low, high)
        return bound, jnp.where(ahead != 0, (bound - position) / ahead, jnp.inf)

    def pin(old: _Slide, live: Array) -> _Slide:
        bound, shares = room(old.position, old.ahead)
        share = jnp.min(shares)
        first = jnp.min(jnp.where(shares == share, indices, start.size - 1))
        hit = indices == first
        column = solve(hit.astype(start.dtype)) - old.pins[:, first] @ old.pins
        column *= lax.rsqrt(column[first])
        free = old.free & ~hit
        ahead = jnp.where(
            free, (1 - share) * (old.ahead - column * (old.ahead[first] / column[first])), 0
        )
        position = jnp.where(hit, bound, jnp.clip(old.position + share * old.ahead, low, high))
        # Rounding can exhaust the pivot. The way so far is still downhill.
        sound = jnp.isfinite(column[first])
        new = (
            position,
            jnp.where(sound, ahead, 0),
            free,
            sound & (jnp.min(room(position, ahead)[1]) < 1),
        )
        position, ahead, free, going = tree.select(
            live, new, (old.position, old.ahead, old.free, old.going)
        )
        pins = lax.dynamic_update_index_in_dim(old.pins, column, old.pinned, 0)
        return _Slide(position, ahead, free, pins, old.pinned + 1, going)

    ahead = -solve(gradient)
    going = live & (jnp.min(room(start, ahead)[1]) < 1)
    first = _Slide(
        start, ahead, free, jnp.zeros_like(start, shape=(most, start.size)), jnp.int32(0), going
    )
    last = while_any(lambda now: now.going & (now.pinned < jnp.minimum(most, limit)), pin, first)

    # Out of pins, it may still pay to go all the way and pin at once whatever crosses a bound.
    ends = jnp.stack([last.position, jnp.clip(last.position + last.ahead, low, high)])
    moves = ends - start[None]
    heights = jnp.sum(moves * gradient[None] + (moves @ factor) ** 2 / 2, axis=1)
    return jnp.where(last.going & (heights[0] < heights[1]), ends[0], ends[1]), ~last.going
