"""A standardised linear model as a problem whose points carry their images.

x is `(w,)` or `(w, b)`. The squared loss has no b, since centring eliminates it.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._problem import (
    Bregman,
    Iterate,
    Linearization,
    Point,
    Problem,
    ProxGradStep,
    epsilon,
)
from jaxgmm.linear._design import Columns, Design, by_row, square, weighted_sum
from jaxgmm.linear._losses import Loss, Squared
from jaxgmm.prox._base import take_rows
from jaxgmm.prox._scaled import Scaled

# Without a dual, the relative prox gradient may exceed `tol` by this factor. The error goes with its square.
LENIENCE = 10.0


class Newton(NamedTuple):
    """The quadratic model of f in some coefficients, with the best intercept for each of their values."""

    hessian: Array
    gradient: Array
    intercept: Callable[[Array], tuple[Array, ...]]  # its step, if there is one, from theirs


class LinearProblem(Problem):
    """What the two forms of a linear model share."""

    objective_scale: Array  # F(0)
    curvature: Array  # of f along a column of unit spread, roughly
    boost: Array  # each column's scale over its own spread, which is large where it shares a scale
    has_conjugate = True
    quadratic = True

    @property
    def scaled(self) -> Scaled:
        scaled = self.penalty.parts[0]
        assert isinstance(scaled, Scaled)
        return scaled

    @property
    def known_convex(self) -> bool:
        return self.penalty.convex

    @property
    def pull(self) -> Array:
        """The size of the null model's residuals."""
        return jnp.sqrt(2 * self.objective_scale) * jnp.sqrt(self.curvature)

    def with_penalty(self, scaled: Scaled) -> Self:
        return self._replace(penalty=self.penalty._replace(parts=(scaled, *self.penalty.parts[1:])))

    def has_dual(self, w: Array) -> Array | bool:
        return self.has_conjugate and self.scaled._has_dual(w)

    def hessian_product(self, slope: Linearization, move: Point) -> ArrayTree:
        raise NotImplementedError

    def newton(self, slope: Linearization, rows: Array | None) -> Newton:
        raise NotImplementedError

    def gram(self, rows: Array) -> Array:
        """The Hessian of a quadratic f in some coefficients."""
        raise NotImplementedError

    def gap(self, w: Array, slope: Linearization, shift: Point | None = None) -> Array:
        """The duality gap at the tangent's point, whose coefficients are w, from the residuals after `shift`."""
        raise NotImplementedError

    def steepness(self, mapping: ArrayTree) -> Array:
        """The norm of a prox gradient in units of each column's spread, relative to the null model's residuals."""
        relative = (mapping[0] * (self.boost / self.pull), *tree.scale(1 / self.pull, mapping[1:]))
        return jnp.sqrt(tree.inner(relative, relative))

    def residual(self, point: Point, slope: Linearization, gauge: ProxGradStep) -> Array:
        """Only an estimate, since the tangent need not be at the point. It ends a round, never a solve."""
        has_dual = self.has_dual(point.x[0])
        steepness = self.steepness(tree.scale(gauge.lipschitz, gauge.move)) / LENIENCE
        if has_dual is False:
            return steepness
        return jnp.where(
            has_dual,
            (self.gap(point.x[0], slope) + gauge.decrement / 2) / self.objective_scale,
            steepness,
        )

    def restricted(self, rows: Array, w: Array) -> Self:
        """The penalty and the scales of `w[rows]`."""
        return self.with_penalty(self.scaled._restricted(rows, w))._replace(
            boost=take_rows(self.boost, rows, w)
        )

    def smooth_change(
        self, slope: Linearization, old: Iterate, new: Iterate
    ) -> tuple[Array, Array]:
        # A quadratic changes by the move times the gradient at its middle, in which nothing cancels.
        move = tree.sub(new.point, old.point)
        middle = jax.tree.map(lambda a, b, c: (a - c) + (b - c), new.point, old.point, slope.point)
        change = tree.inner(slope.gradient, move.x) + self.metric(move, middle) / 2
        length = jnp.sqrt(tree.inner(move.x, move.x))
        return change, 4 * epsilon(change) * (
            jnp.sqrt(self.objective_scale) * length + jnp.abs(change)
        )

    def metric(self, a: Point, b: Point) -> Array:
        """⟨a, Hb⟩ for a quadratic f."""
        raise NotImplementedError


class Model(LinearProblem):
    """f = Σ weight·loss(Xw + b, y). The image is Xw + b, so a step takes one product with X and one with Xᵀ."""

    design: Design
    y: Array
    weights: Array
    loss: Loss
    null_gradient: Any  # in w at the null model, where the dual needs it

    def __init__(self, **fields: Any) -> None:
        self._set(**fields)

    @property
    def has_conjugate(self) -> bool:  # type: ignore[override]
        return self.loss.has_conjugate

    @property
    def quadratic(self) -> bool:  # type: ignore[override]
        return isinstance(self.loss, Squared)

    def total(self, terms: Array) -> Array:
        return jnp.sum(by_row(self.weights, terms) * terms)

    def embed(self, x: ArrayTree) -> Point:
        image = self.design.product(x[0])
        if len(x) > 1:
            image += x[1][None]
        # A sample without weight must not overflow its loss.
        return Point(
            x, jnp.where(by_row(self.weights, image) != 0, image, 0) if self.weights.ndim else image
        )

    def smooth(self, point: Point) -> Array:
        return self.total(self.loss.values(point.image, self.y))

    def linearize(self, point: Point) -> Linearization:
        return Linearization(
            point, self.smooth(point), self._pull_back(self.loss.slopes(point.image, self.y), point)
        )

    def bregman(self, slope: Linearization, end: Point, move: Point) -> Bregman:
        after = self.loss.values(end.image, self.y)
        excess = self.total(self.loss.excess(slope.point.image, self.y, move.image, after))
        return Bregman(self.total(after), excess)

    def smooth_change(
        self, slope: Linearization, old: Iterate, new: Iterate
    ) -> tuple[Array, Array]:
        if self.quadratic:
            return super().smooth_change(slope, old, new)
        return new.smooth - old.smooth, 4 * epsilon(self.objective_scale) * (
            jnp.abs(new.smooth) + self.objective_scale
        )

    def metric(self, a: Point, b: Point) -> Array:
        return self.total(a.image * b.image)

    def hessian_product(self, slope: Linearization, move: Point) -> ArrayTree:
        return self._pull_back(self.loss.curve(slope.point.image, self.y, move.image), move)

    def newton(self, slope: Linearization, rows: Array | None) -> Newton:
        image, columns = slope.point.image, self.design.columns(rows)
        curvatures = self.weights * jnp.maximum(
            self.loss.curve(image, self.y, jnp.ones_like(image)), 0
        )
        gradient = slope.gradient[0] if rows is None else slope.gradient[0][rows]
        if len(slope.gradient) == 1:
            return Newton(square(columns * jnp.sqrt(curvatures)[None]), gradient, lambda step: ())
        total, pull = jnp.sum(curvatures) + epsilon(gradient) * self.curvature, slope.gradient[1]
        means = columns @ curvatures / total
        hessian = square((columns - means[:, None]) * jnp.sqrt(curvatures)[None])
        return Newton(
            hessian, gradient - means * pull, lambda step: (-pull / total - means @ step,)
        )

    def gram(self, rows: Array) -> Array:
        return square(self.design.columns(rows) * jnp.sqrt(self.weights)[None])

    def on_columns(self, columns: Array, rows: Array) -> Self:
        gradient = None if self.null_gradient is None else self.null_gradient[rows]
        return self._replace(design=Columns(columns), null_gradient=gradient)

    def gap(self, w: Array, slope: Linearization, shift: Point | None = None) -> Array:
        image, gradient = slope.point.image, slope.gradient
        if self.quadratic and shift is None:
            return _squared_gap(self.scaled, w, gradient[0], slope.smooth, 0)
        change = jnp.zeros_like(image)
        if shift is not None:
            change = self.loss.curve(image, self.y, shift.image)
            gradient = tree.add(gradient, self._pull_back(change, shift))
        pull = gradient[0]
        if len(gradient) > 1:
            # With an intercept the dual point must sum to 0. Blending the means with a constant keeps them valid.
            average = weighted_sum(self.weights, self.y) + gradient[1]
            share = self.loss.blend(average, gradient[1])
            change += share * (average[None] - self.loss.mean(image) - change) - gradient[1][None]
            pull += share * (self.null_gradient - pull)
        scale = self.scaled._dual_scale(-pull)
        change -= (1 - scale) * (self.loss.slopes(image, self.y) + change)
        terms = self.loss.divergence(image, change)
        terms = jnp.where(by_row(self.weights, terms) > 0, terms, 0)
        return self.total(terms) + self.scaled._dual_gap(w, -scale * pull)

    def _pull_back(self, slopes: Array, like: Point) -> ArrayTree:
        weighted = by_row(self.weights, slopes) * slopes
        gradient = self.design.adjoint(weighted)
        return (gradient, jnp.sum(weighted, 0)) if len(like.x) > 1 else (gradient,)


class Quadratic(LinearProblem):
    """f = ⟨w, Gw⟩/2 + ⟨linear, w⟩ + constant. The image is Gw, so a step takes one product with G."""

    matrix: Array
    linear: Array
    constant: Array

    def __init__(self, like: LinearProblem, matrix: Array, linear: Array, constant: Array) -> None:
        self._set(
            penalty=like.penalty,
            objective_scale=like.objective_scale,
            curvature=like.curvature,
            boost=like.boost,
        )
        self._set(matrix=matrix, linear=linear, constant=constant)

    @classmethod
    def touching(
        cls, like: LinearProblem, matrix: Array, w: Array, smooth: Array, gradient: Array
    ) -> Self:
        """The quadratic with this tangent at w. Errors in the matrix then count only for the move from w."""
        linear = gradient - Columns(matrix).product(w)
        return cls(like, matrix, linear, smooth - jnp.sum((gradient + linear) * w) / 2)

    def embed(self, x: ArrayTree) -> Point:
        return Point(x, Columns(self.matrix).product(x[0]))

    def smooth(self, point: Point) -> Array:
        return self.constant + jnp.sum(point.x[0] * (point.image / 2 + self.linear))

    def linearize(self, point: Point) -> Linearization:
        return Linearization(point, self.smooth(point), (point.image + self.linear,))

    def bregman(self, slope: Linearization, end: Point, move: Point) -> Bregman:
        return Bregman(self.smooth(end), self.metric(move, move) / 2)

    def metric(self, a: Point, b: Point) -> Array:
        return jnp.sum(a.x[0] * b.image)

    def hessian_product(self, slope: Linearization, move: Point) -> ArrayTree:
        return (move.image,)

    def newton(self, slope: Linearization, rows: Array | None) -> Newton:
        if rows is None:
            return Newton(self.matrix, slope.gradient[0], lambda step: ())
        return Newton(self.gram(rows), slope.gradient[0][rows], lambda step: ())

    def gram(self, rows: Array) -> Array:
        return self.matrix[rows][:, rows]

    def gap(self, w: Array, slope: Linearization, shift: Point | None = None) -> Array:
        if shift is None:
            return _squared_gap(self.scaled, w, slope.gradient[0], slope.smooth, 0)
        apart = jnp.sqrt(jnp.abs(self.metric(shift, shift)) / 2)
        return _squared_gap(self.scaled, w, slope.gradient[0] + shift.image, slope.smooth, apart)


def _squared_gap(scaled: Scaled, w: Array, gradient: Array, smooth: Array, apart: Any) -> Array:
    """`gradient` comes from residuals whose distance from those at w is `apart`, in units of √f."""
    scale = scaled._dual_scale(-gradient)
    return ((1 - scale) * jnp.sqrt(jnp.abs(smooth)) + apart) ** 2 + scaled._dual_gap(
        w, -scale * gradient
    )


def composite(scaled: Scaled, x: tuple[Array, ...]) -> Composite:
    return Composite((scaled, None)[: len(x)], x)
