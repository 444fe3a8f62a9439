"""What a method may ask of a problem."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree, Node
from jaxgmm._objective.composite import Change, Composite

_VALUE_ROUNDINGS = 4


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
    """f and its gradient at a point."""

    point: Point
    smooth: Array
    gradient: ArrayTree


class ProxGradStep(NamedTuple):
    """The prox-gradient step from a linearization, by which convergence is judged."""

    move: ArrayTree  # −L times this is the gradient mapping
    lipschitz: Array
    decrement: Array  # L‖move‖², which is twice the fall in F that the step is sure of
    curvature: Array  # of f along the latest move, or -1 where nothing moved


class Bregman(NamedTuple):
    """How f behaves along a move away from a linearization."""

    smooth: Array  # f at the end
    divergence: Array  # how far that lies above the linearization


class Problem(Node):
    """F = f + Ψ. A subclass supplies f, at the least cost that its structure allows."""

    penalty: Composite
    # Whether `bregman` subtracts values of f, and so has no digits left for a short move. The line
    # search then turns to gradients.
    divergence_cancels: ClassVar[bool] = False

    @property
    def known_convex(self) -> bool:
        """True spares a method its watch for signs that F is not."""
        return False

    def embed(self, x: ArrayTree) -> Point:
        raise NotImplementedError

    def smooth(self, point: Point) -> Array:
        raise NotImplementedError

    def linearize(self, point: Point) -> Linearization:
        """Platform one gradient."""
        raise NotImplementedError

    def linearize_at(self, x: ArrayTree) -> Linearization:
        return self.linearize(self.embed(x))

    def bregman(self, linearization: Linearization, end: Point, move: Point) -> Bregman:
        raise NotImplementedError

    def smooth_change(
        self, linearization: Linearization, old: Iterate, new: Iterate
    ) -> tuple[Array, Array]:
        """f(new) − f(old) and its rounding error, given a linearization near both."""
        raise NotImplementedError

    def change(
        self, linearization: Linearization, old: Iterate, new: Iterate, subgradient: ArrayTree
    ) -> Change:
        """F(new) − F(old)."""
        smooth, noise = self.smooth_change(linearization, old, new)
        penalty = self.penalty.change(old.point.x, old.memo, new.point.x, new.memo, subgradient)
        return Change(smooth + penalty.bound, smooth + penalty.estimate, noise + penalty.noise)

    def walk(self, start: Point, x: ArrayTree) -> tuple[Point, Point]:
        """The point x and the move to it. Its image is an increment, which keeps its digits."""
        move = self.embed(tree.sub(x, start.x))
        return Point(x, tree.add(start.image, move.image)), move

    def first_iterate(self, start: Linearization) -> Iterate:
        # No subgradient is known yet. Minus the gradient is one at the solution.
        memo = self.penalty.remember(start.point.x, tree.scale(-1, start.gradient))
        return Iterate(start.point, start.smooth, memo)

    def value(self, iterate: Iterate) -> Array | None:
        if not self.penalty.has_value:
            return None
        return iterate.smooth + self.penalty.value(iterate.point.x)


def epsilon(scalar: Array) -> float:
    return float(jnp.finfo(scalar.dtype).eps)


def value_noise(smooth: Array, gradient: ArrayTree, x: ArrayTree) -> Array:
    """The rounding error to expect in f(x): that of the value itself, and that of x."""
    return _VALUE_ROUNDINGS * epsilon(smooth) * (jnp.abs(smooth) + tree.overlap(gradient, x))
