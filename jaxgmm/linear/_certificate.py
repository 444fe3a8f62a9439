"""How good a fit is, judged on the whole problem from a fresh tangent."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._problem import Linearization, epsilon
from jaxgmm._solve.transforms import tangent
from jaxgmm.linear._model import LENIENCE, LinearProblem
from jaxgmm.methods._search import prox_gradient

# How much more the prox gradient is excused once a Newton step has confirmed that little is left to gain.
_CONFIRMED_LENIENCE = 100.0
# A Newton step is blind to a column whose spread is this far below the scale that it shares with others.
_MOST_BOOST = 16.0
_MOST_PRODUCTS = 1000


class Certificate(NamedTuple):
    residual: Array
    gap: Array
    steepness: Array  # the relative prox gradient; not finite if the gradient is not
    final: Array  # False while a small residual still awaits its confirmation


def certify(problem: LinearProblem, slope: Linearization, lipschitz: Array) -> Certificate:
    w, scale = slope.point.x[0], _scale(problem, lipschitz)
    _, subgradient = prox_gradient(problem, slope.point.x, slope.gradient, scale)
    steepness = problem.steepness(tree.add(slope.gradient, subgradient)) / LENIENCE
    final = ~can_refine(problem, w) | (steepness == 0)
    plain = Certificate(steepness, jnp.full_like(steepness, jnp.inf), steepness, final)
    has_dual = problem.has_dual(w)
    return (
        plain
        if has_dual is False
        else tree.select(has_dual, _by_gap(problem, plain, problem.gap(w, slope)), plain)
    )


def can_refine(problem: LinearProblem, w: Array) -> Array:
    return (problem.scaled._has_jacobian and problem.scaled._convex) & (
        problem.has_dual(w) | (jnp.max(problem.boost) <= _MOST_BOOST)
    )


def refine(
    problem: LinearProblem, slope: Linearization, plain: Certificate, tol: Array, live: Array
) -> tuple[Certificate, Array]:
    """A sharper certificate from a Newton step that is never rounded into w, and the gradients that it took.

    The plain gap is of first order in the rounding of w. With the residuals after the step it is of second.
    """
    x, step, has_dual = slope.point.x, 1 / problem.curvature, problem.has_dual(slope.point.x[0])
    v = tree.add_scaled(x, -step, slope.gradient)
    end, prox_jacobian = jax.linearize(lambda v: problem.penalty.prox(v, step), v)
    # Taken from the subgradient, the prox gradient keeps the digits that x − end has lost.
    face = problem.scaled._face(end[0])
    pushed = tree.sub(end, v)
    if face is None and problem.scaled._indicator:
        # A projection moves along a normal. What is left along the boundary is the rounding of w.
        pushed = tree.sub(pushed, prox_jacobian(pushed))
    rhs = tree.add_scaled(pushed, -step, slope.gradient)
    if face is not None:
        rhs = (jnp.where(face.free, -step * (slope.gradient[0] + face.gradient), rhs[0]), *rhs[1:])

    def step_hessian(move: ArrayTree) -> ArrayTree:
        # Without a little damping, rounding errors would be chased along directions without curvature.
        damped = (move[0] / problem.boost**2, *move[1:])
        return tree.add_scaled(
            tree.scale(step, problem.hessian_product(slope, problem.embed(move))),
            epsilon(tol),
            damped,
        )

    accuracy = jnp.where(has_dual, jnp.clip(0.01 * tol / plain.residual, 1e-6, 0.01), 1e-5)
    most = min(4 * x[0].size + 20, _MOST_PRODUCTS)
    move, products = tangent.solve(prox_jacobian, step_hessian, rhs, accuracy, most, live)

    gain = jnp.abs(tree.inner(tree.scale(problem.curvature, rhs), move)) / (
        2 * problem.objective_scale
    )
    sharper = plain._replace(
        residual=jnp.maximum(plain.steepness / _CONFIRMED_LENIENCE, gain), final=jnp.bool_(True)
    )
    if has_dual is not False:
        gap = jnp.fmin(problem.gap(x[0], slope, problem.embed(move)), plain.gap)
        sharper = tree.select(has_dual, _by_gap(problem, plain, gap), sharper)
    return sharper, products + 1


def _by_gap(problem: LinearProblem, plain: Certificate, gap: Array) -> Certificate:
    gap = jnp.where(jnp.isnan(gap), jnp.inf, jnp.maximum(gap, 0))
    return Certificate(gap / problem.objective_scale, gap, plain.steepness, jnp.bool_(True))


def _scale(problem: LinearProblem, lipschitz: Array) -> Array:
    """The L of the prox gradient. Where Ψ is not convex, a long step may jump away from a local minimum."""
    return (
        problem.curvature
        if problem.scaled._convex
        else 2 * jnp.maximum(problem.curvature, lipschitz)
    )
