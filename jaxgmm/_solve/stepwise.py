"""A solve whose loop is the user's: one accepted step a call, with anything free to change between calls."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any
from jaxgmm._problem import Linearization, Point, Problem, epsilon
from jaxgmm._solve import loop
from jaxgmm._solve.blackbox import BlackBox
from jaxgmm._solve.minimize import start_run
from jaxgmm.methods import Method
from jaxgmm.prox._base import real_dtype

# Two programs that compute the same f may differ by this many roundings.
_SAME_VALUE = 64


class Paused(NamedTuple):
    """A run, and the problem as it looked from the point that the user was handed."""

    run: loop.Run
    point: ArrayTree
    smooth: Array
    strengths: list[Array]


def pause(run: loop.Run, x: ArrayTree, smooth: Array, penalty: Composite) -> Paused:
    strengths = [jnp.asarray(leaf, jnp.result_type(leaf)) for leaf in jax.tree.leaves(penalty)]
    return Paused(run, x, jnp.asarray(smooth, real_dtype(x)), strengths)


def idle(x: ArrayTree, penalty: Composite, method: Method) -> Paused:
    """The state before f is known. No problem matches it, so the first step begins a run."""
    zero = jnp.zeros((), real_dtype(x))
    problem = BlackBox(lambda _: zero, None, penalty)
    method._check(problem)
    run = loop.begin(
        problem,
        method,
        Linearization(Point(x, None), zero, tree.zeros_like(x)),
        zero + 1,
        zero + 1,
        zero == 0,
    )
    return pause(run, x, zero + jnp.inf, penalty)


def resume(
    problem: BlackBox, method: Method, paused: Paused, x: ArrayTree, lipschitz: Array | None = None
) -> loop.Run:
    """The paused run, or a new one from x if x, f or the penalty has changed, which makes its memory false."""
    now = pause(paused.run, x, problem.fun(x), problem.penalty)
    changed = ~_is_same(paused, now)

    def renew(old: loop.Run) -> loop.Run:
        return tree.select(changed, start_run(problem, method, x, lipschitz, jnp.bool_(True)), old)

    return if_any(changed, renew, paused.run)


def step(problem: Problem, method: Method, run: loop.Run, live: Array | bool = True) -> loop.Run:
    """One accepted step, unless the run has failed or rounding allows no more."""
    return loop.advance(
        problem, method, run, loop.Budget(jnp.zeros_like(run.residual), run.steps + live)
    )


def answer(method: Method, run: loop.Run) -> ArrayTree:
    x = method._answer(run.state).point.x
    return tree.select(loop.has_vanished(run), tree.zeros_like(x), x)


def _is_same(then: Paused, now: Paused) -> Array:
    before, after = (jax.tree.leaves((paused.point, paused.strengths)) for paused in (then, now))
    if [jnp.shape(leaf) for leaf in before] != [jnp.shape(leaf) for leaf in after]:
        return jnp.bool_(False)
    size = jnp.abs(now.smooth) + tree.quadratic_form(now.point, then.run.stationarity.curvature)
    close = jnp.abs(now.smooth - then.smooth) <= _SAME_VALUE * epsilon(size) * size
    return jnp.all(
        jnp.stack([close, *(jnp.all(a == b) for a, b in zip(before, after, strict=True))])
    )
