"""The problem of which only f is known."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any
from jaxgmm._problem import Bregman, DescentTest, Iterate, Linearization, Point, Problem, epsilon
from jaxgmm.prox._base import real_dtype

# f may cancel inside, so an error of this many roundings of its terms is still taken for noise.
_WORST_CANCELLATION = 1000.0


class BlackBox(Problem):
    """f(x) = fun(x), with its gradient from `grad` or from autodiff."""

    _leaves = ("penalty",)
    fun: Callable[[ArrayTree], Any]
    grad: Callable[[ArrayTree], ArrayTree] | None

    def __init__(
        self, fun: Callable[..., Any], grad: Callable[..., ArrayTree] | None, penalty: Composite
    ) -> None:
        self._set(fun=fun, grad=grad, penalty=penalty)

    def embed(self, x: ArrayTree) -> Point:
        return Point(x, None)

    def smooth(self, point: Point) -> Array:
        return self._evaluate(point.x)

    def linearize(self, point: Point) -> Linearization:
        smooth, gradient = self._linearize(point.x)
        return Linearization(point, smooth, gradient())

    def bregman(
        self, slope: Linearization, end: Point, move: Point, test: DescentTest, live: Array
    ) -> Bregman:
        allowed, lipschitz, noise = test
        smooth, gradient = self._linearize(end.x)
        eps = epsilon(smooth)
        by_values = smooth - slope.smooth - tree.inner(slope.gradient, move.x)
        rounding = 4 * eps * (jnp.abs(smooth) + tree.overlap(slope.gradient, end.x))
        plausible = _WORST_CANCELLATION * (rounding + eps * tree.quadratic_form(end.x, lipschitz))

        # Values decide when they pass by more than the noise, or fail by more than noise could explain.
        over, flat = by_values - allowed, smooth == slope.smooth
        undecided = (
            flat
            | ((over > -rounding - noise) & (over < plausible + noise))
            | (allowed < rounding + noise)
        )
        undecided &= live & jnp.isfinite(by_values)

        def by_gradients(_: Array) -> Array:
            return tree.inner(tree.sub(gradient(), slope.gradient), move.x) / 2

        trapezoid = if_any(undecided, by_gradients, by_values)
        # Where the two disagree, f is noisier than it looks. A value that did not move at all proves it.
        error = 2 * jnp.abs(by_values - trapezoid)
        seen = jnp.where(
            undecided & jnp.isfinite(error),
            jnp.where(flat, 2 * error, jnp.minimum(error, plausible)),
            0,
        )
        noise = jnp.maximum(0.9 * noise, seen)
        trusted = undecided & (over <= rounding + noise)
        return Bregman(
            smooth, jnp.where(trusted, trapezoid, by_values), noise, undecided.astype(jnp.int32)
        )

    def smooth_change(
        self, slope: Linearization, old: Iterate, new: Iterate
    ) -> tuple[Array, Array]:
        size = jnp.abs(new.smooth) + tree.overlap(slope.gradient, new.point.x)
        return new.smooth - old.smooth, 4 * epsilon(size) * size

    def _evaluate(self, x: ArrayTree) -> Array:
        return jnp.asarray(self.fun(x), real_dtype(x))

    def _linearize(self, x: ArrayTree) -> tuple[Array, Callable[[], ArrayTree]]:
        """f(x), and a function that finishes its gradient."""
        grad = self.grad
        if grad is None:
            smooth, pull_back = jax.vjp(self._evaluate, x)
            return smooth, lambda: _steepest(pull_back(jnp.ones_like(smooth))[0], x)
        return self._evaluate(x), lambda: _steepest(grad(x), x)


def _steepest(gradient: ArrayTree, x: ArrayTree) -> ArrayTree:
    """The direction of ascent, which for complex x is the conjugate of what `jax.grad` returns."""
    return jax.tree.map(lambda leaf, like: jnp.conj(jnp.asarray(leaf, like.dtype)), gradient, x)
