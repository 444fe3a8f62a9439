"""A solve whose loop is the user's: one accepted step a call.

Anything may change between calls. What the user holds meanwhile is a plain dict of arrays.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._certify.criterion import Criterion
from jaxgmm._certify.verdict import Budget
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import real_dtype
from jaxgmm._core.status import Status
from jaxgmm._jax.lanes import if_any
from jaxgmm._jax.tracing import is_jit_disabled
from jaxgmm._objective.blackbox import BlackBox
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.problem import Linearization, Point, epsilon
from jaxgmm._solver import checkpoint, loop
from jaxgmm._solver.loop import LoopState, Solver
from jaxgmm._solver.start import cold_start
from jaxgmm.methods import Method

# Two programs that compute the same f may differ by this many roundings.
_SAME_VALUE = 64
# And two runs of a program for its gradient, by this many.
_SAME_GRADIENT = 16


class _Snapshot(NamedTuple):
    """A solve, and the problem as it looked from the point that the user was handed."""

    carry: LoopState
    x: ArrayTree
    smooth: Array
    strengths: list[Array]


def pause(carry: LoopState, x: ArrayTree, smooth: Array, penalty: Composite) -> dict[str, Any]:
    """The memory that `resume` takes. `smooth` is f(x)."""
    leaves = checkpoint.numbered(_snapshot(carry, x, smooth, penalty))
    return {"version": jnp.int32(checkpoint.VERSION), "leaves": leaves}


def idle(x: ArrayTree, penalty: Composite, method: Method, criterion: Criterion) -> LoopState:
    """The loop's state before f is known. Pause it with an f of inf, which no problem matches."""
    zero = jnp.zeros((), real_dtype(x))
    problem = BlackBox(lambda _: zero, None, penalty)
    if not penalty.has_closed_form(x):
        raise ValueError("penalty must have a prox in closed form here; jaxgmm.minimize takes any")
    method._check(problem)
    flat = Linearization(Point(x, None), zero, tree.zeros_like(x))
    solver = Solver(problem, method, criterion)
    return loop.begin(solver, flat, lipschitz=zero + 1, curvature=zero + 1, valid=zero == 0)


def resume(solver: Solver, memory: Any, x: ArrayTree, lipschitz: Array | None = None) -> LoopState:
    """The paused solve, or a new one from x if x, f or the penalty has changed since.

    The memory of another release, method or precision begins a new one too.
    """
    fresh = jax.jit(lambda: cold_start(solver, x, lipschitz, jnp.bool_(True)))
    problem = solver.problem
    smooth = problem.smooth(problem.embed(x))
    # Without `jit`, f and the prox need not be traceable.
    blank = fresh() if is_jit_disabled() else jax.eval_shape(fresh)
    like = _snapshot(blank, x, smooth, problem.penalty)
    if not (isinstance(memory, Mapping) and checkpoint.fits(memory.get("leaves"), like)):
        return fresh()
    then = checkpoint.restore(memory["leaves"], like)
    now = like._replace(carry=then.carry)
    has_changed = (memory["version"] != checkpoint.VERSION) | ~_is_same(solver, then, now)
    return if_any(has_changed, lambda old: tree.select(has_changed, fresh(), old), then.carry)


def step(solver: Solver, carry: LoopState) -> LoopState:
    """One accepted step, unless the solve has failed or rounding allows no more."""
    never = jnp.zeros_like(carry.state.guarantee)
    return loop.advance(solver, carry, Budget(tol=never, steps=carry.steps + 1), in_blocks=False)


def watch(
    solver: Solver, before: LoopState, memory: Any, x: ArrayTree, gradient: ArrayTree
) -> tuple[dict[str, Array], Array]:
    """The gradient at which a solve came to rest, and whether f has drifted from it since.

    `resume` compares f with that of the last call, and would never notice a slow drift. Nor would
    values do: at a minimum they change with the square of its move. `before` is what `resume` gave,
    and the first result belongs in the next memory, under "at_rest".
    """
    stored: Any = memory.get("at_rest") if isinstance(memory, Mapping) else None
    if not checkpoint.fits(stored, gradient):
        return checkpoint.numbered(gradient), jnp.bool_(False)
    is_resting = (before.status == Status.CONVERGED) | (before.status == Status.STALLED)
    at_rest = tree.select(is_resting, checkpoint.restore(stored, gradient), gradient)
    curvature = solver.criterion.curvature(before.stopping, before.state.search.lipschitz)
    scale = tree.norm(gradient) + curvature * tree.norm(x)
    drift = tree.norm(tree.sub(gradient, at_rest))
    return checkpoint.numbered(at_rest), drift > _SAME_GRADIENT * epsilon(scale) * scale


def _snapshot(carry: LoopState, x: ArrayTree, smooth: Array, penalty: Composite) -> _Snapshot:
    strengths = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in jax.tree.leaves(penalty)]
    return _Snapshot(carry, x, jnp.asarray(smooth, real_dtype(x)), strengths)


def _is_same(solver: Solver, then: _Snapshot, now: _Snapshot) -> Array:
    curvature = solver.criterion.curvature(then.carry.stopping, then.carry.state.search.lipschitz)
    scale = jnp.abs(now.smooth) + tree.quadratic_form(now.x, curvature)
    is_close = jnp.abs(now.smooth - then.smooth) <= _SAME_VALUE * epsilon(scale) * scale
    equal = jax.tree.map(jnp.array_equal, (then.x, then.strengths), (now.x, now.strengths))
    return jnp.all(jnp.stack([is_close, *jax.tree.leaves(equal)]))
