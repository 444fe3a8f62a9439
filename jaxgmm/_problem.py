"""What a method may ask of a problem."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Change, Composite
from jaxgmm._core import tree
from jaxgmm._node import Node


class Point(NamedTuple):
    """A vector with its image under the problem's linear map, if there is one.

    Linear combinations act on both, and inner products on `x` alone.
    """

    x: ArrayTree
    image: Any


class Iterate(NamedTuple):
    """A point at which F is known."""

    point: Point
    smooth: Array  # f
    memo: Any  # from `Composite.remember`


class Linearization(NamedTuple):
    """The tangent of f at a point."""

    point: Point
    smooth: Array
    gradient: ArrayTree


class ProxGradStep(NamedTuple):
    """The prox-gradient step from a tangent, by which convergence is judged."""

    move: ArrayTree
    lipschitz: Array
    decrement: Array  # L‖move‖², which is twice the fall in F that the step is sure of
    curvature: Array  # of f along the latest move, or -1 where nothing moved


class DescentTest(NamedTuple):
    """What the line search needs to know of a move."""

    allowed: Array  # the largest excess that passes
    lipschitz: Array
    noise: Array  # the rounding error of f that has been observed so far


class Bregman(NamedTuple):
    """How f behaves along a move away from a tangent."""

    smooth: Array  # f at the end
    excess: Array  # how far that lies above the tangent
    noise: Array  # the test's, brought up to date
    grads: Array  # gradients that the measurement took


class Problem(Node):
    """F = f + Ψ. A subclass supplies f, at the least cost that its structure allows."""

    penalty: Composite
    known_convex: Any = False  # True spares a method its watch for signs that F is not

    def embed(self, x: ArrayTree) -> Point:
        raise NotImplementedError

    def smooth(self, point: Point) -> Array:
        raise NotImplementedError

    def linearize(self, point: Point) -> Linearization:
        """Costs one gradient."""
        raise NotImplementedError

    def bregman(
        self, slope: Linearization, end: Point, move: Point, test: DescentTest, live: Array
    ) -> Bregman:
        """Measures the excess well enough to decide the test."""
        raise NotImplementedError

    def smooth_change(
        self, slope: Linearization, old: Iterate, new: Iterate
    ) -> tuple[Array, Array]:
        """f(new) − f(old) and its rounding error, given a tangent near both."""
        raise NotImplementedError

    def change(
        self, slope: Linearization, old: Iterate, new: Iterate, subgradient: ArrayTree
    ) -> Change:
        """F(new) − F(old)."""
        smooth, noise = self.smooth_change(slope, old, new)
        penalty = self.penalty.change(old.point.x, old.memo, new.point.x, new.memo, subgradient)
        return tree.add(Change(smooth, smooth, noise), penalty)

    def walk(self, start: Point, x: ArrayTree) -> tuple[Point, Point]:
        """The point x and the move to it. Its image is an increment, so a short move keeps its digits."""
        move = self.embed(tree.sub(x, start.x))
        return Point(x, tree.add(start.image, move.image)), move

    def first_iterate(self, slope: Linearization) -> Iterate:
        x = slope.point.x
        # No subgradient is known yet. Minus the gradient is one at the solution.
        return Iterate(
            slope.point, slope.smooth, self.penalty.remember(x, tree.scale(-1, slope.gradient))
        )

    def value(self, iterate: Iterate) -> Array | None:
        return (
            iterate.smooth + self.penalty.value(iterate.point.x) if self.penalty.has_value else None
        )


def epsilon(scalar: Array) -> float:
    return float(jnp.finfo(scalar.dtype).eps)
