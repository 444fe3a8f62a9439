"""The problem of which only f is known."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree, static
from jaxgmm._core.numerics import real_dtype
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.problem import Bregman, Iterate, Linearization, Point, Problem, value_noise


class BlackBox(Problem):
    """f(x) = fun(x), with its gradient from `grad` or from autodiff.

    A `value_and_grad` replaces both, and must give the direction of ascent.
    """

    fun: Callable[[ArrayTree], Any] = static()
    value_and_grad: Callable[[ArrayTree], tuple[Array, ArrayTree]] = static()
    divergence_cancels: ClassVar[bool] = True

    def __init__(
        self,
        fun: Callable[..., Any],
        grad: Callable[..., ArrayTree] | None,
        penalty: Composite,
        value_and_grad: Callable[..., Any] | None = None,
    ) -> None:
        # A solve uses each at several places. Jitted, they are traced only once.
        @jax.jit
        def value(x: ArrayTree) -> Array:
            return jnp.asarray(fun(x), real_dtype(x))

        def derived(x: ArrayTree) -> tuple[Array, ArrayTree]:
            smooth, gradient = jax.value_and_grad(value)(x) if grad is None else (value(x), grad(x))
            # For complex x the direction of ascent is the conjugate of what `jax.grad` returns.
            ascent = jax.tree.map(lambda g, like: jnp.conj(jnp.asarray(g, like.dtype)), gradient, x)
            return smooth, ascent

        self._set(
            fun=value,
            value_and_grad=jax.jit(lambda x: (value_and_grad or derived)(x)),
            penalty=penalty,
        )

    def embed(self, x: ArrayTree) -> Point:
        return Point(x, None)

    def smooth(self, point: Point) -> Array:
        return self.fun(point.x)

    def linearize(self, point: Point) -> Linearization:
        return Linearization(point, *self.value_and_grad(point.x))

    def bregman(self, linearization: Linearization, end: Point, move: Point) -> Bregman:
        smooth = self.smooth(end)
        linear = tree.inner(linearization.gradient, move.x)
        return Bregman(smooth, divergence=smooth - linearization.smooth - linear)

    def smooth_change(
        self, linearization: Linearization, old: Iterate, new: Iterate
    ) -> tuple[Array, Array]:
        return new.smooth - old.smooth, value_noise(new.smooth, linearization.gradient, new.point.x)
