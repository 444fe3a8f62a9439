"""How far a point and its duals are from a saddle point.

With s a subgradient of g at x, let r = ∇f(x) + s + Σ Kᵀu, and ε = Σ h(Kx) + h*(u) − ⟨u, Kx⟩. For a
convex F, F(x) − F* ≤ ε + ⟨r, x − x*⟩.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import nonzero
from jaxgmm._objective.capabilities import Term
from jaxgmm._objective.penalty import onto_domain
from jaxgmm._objective.problem import Linearization, epsilon
from jaxgmm.methods._primal_dual.problem import ByTerm, SplitProblem, pull_of

# A gradient or an image is taken for 0 if a change of x by eps to this power would explain it.
_VANISHING_POWER = 0.8


class Errors(NamedTuple):
    fenchel_gap: Array  # ε
    stationarity: Array  # ‖r‖, the stationarity residual
    stationarity_scale: Array  # a bound on the norms of its terms
    infeasibility: Array  # of Kx, relative to ‖K‖ times the entries of x
    of_terms: Array  # Σ h(Kx)
    scale: Array  # of F
    is_perfect: Array  # f and the terms are all at their own minima, so F has no scale


class Multipliers(NamedTuple):
    """The duals and the subgradient that cancel ∇f at a saddle point."""

    duals: ByTerm
    contacts: ByTerm  # at which the duals are subgradients
    of_duals: ArrayTree  # Σ Kᵀu
    subgradient: ArrayTree  # s


class _OfTerm(NamedTuple):
    value: Array
    gap: Array
    violation: Array


def unknown(zero: Array) -> Errors:
    large = zero + jnp.inf
    return Errors(large, large, large, large, large, scale=zero, is_perfect=jnp.bool_(False))


def measure(
    problem: SplitProblem,
    at: Linearization,
    multipliers: Multipliers,
    norms: ByTerm,
    curvature: Array,
    step: Array,
) -> Errors:
    """`curvature` is the largest that f has shown, and `step` that which gave s."""
    x = at.point.x
    images = problem.images(x)
    terms = list(map(_of_term, problem.terms, images, multipliers.duals, multipliers.contacts))
    of_terms = tree.total([term.value for term in terms])
    stationarity = _stationarity_residual(problem, at, multipliers, step)
    extent = jnp.maximum(tree.largest(x), tree.largest(at.gradient) / curvature)
    violations = [
        term.violation / nonzero(norm * extent) for term, norm in zip(terms, norms, strict=True)
    ]

    # What Ψ costs, and what it withholds from f. Unlike F, that ignores a constant in f.
    of_simple = problem.penalty.value(x) if problem.penalty.has_value else jnp.zeros_like(of_terms)
    withheld = tree.quadratic_form(at.gradient, 1 / curvature) / 2 + jnp.abs(
        tree.inner(at.gradient, x)
    )
    costs = jnp.abs(of_terms) + jnp.abs(jnp.where(jnp.isfinite(of_simple), of_simple, 0))
    scale = costs + jnp.where(at.smooth == 0, withheld, jnp.minimum(jnp.abs(at.smooth), withheld))

    rounding = epsilon(scale) ** _VANISHING_POWER * tree.norm(x)
    is_perfect = tree.norm(at.gradient) + stationarity <= curvature * rounding
    is_perfect &= of_simple == 0
    for term, image, norm in zip(terms, images, norms, strict=True):
        is_perfect &= (term.value == 0) | (tree.norm(image) <= norm * rounding)
    return Errors(
        fenchel_gap=tree.total([term.gap for term in terms]),
        stationarity=stationarity,
        stationarity_scale=stationarity
        + tree.norm(at.gradient)
        + pull_of(multipliers.duals, norms),
        infeasibility=functools.reduce(jnp.maximum, violations),
        of_terms=of_terms,
        scale=scale,
        is_perfect=is_perfect,
    )


def _stationarity_residual(
    problem: SplitProblem, at: Linearization, multipliers: Multipliers, step: Array
) -> Array:
    """Rounding in the prox can swallow a short step. A long one bounds ‖r‖ from below."""
    gradient = tree.add(at.gradient, multipliers.of_duals)
    stationarity = tree.norm(tree.add(gradient, multipliers.subgradient))
    if not problem.penalty.convex:  # a long step would leave a local minimum
        return stationarity
    long_step = step / epsilon(step)
    end = problem.penalty.prox(tree.add_scaled(at.point.x, -long_step, gradient), long_step)
    least = tree.norm(tree.sub(end, at.point.x)) / long_step
    return jnp.where(jnp.isfinite(least), jnp.maximum(stationarity, least), stationarity)


def _of_term(term: Term, image: ArrayTree, dual: ArrayTree, contact: ArrayTree) -> _OfTerm:
    """h*(u) = ⟨u, contact⟩ − h(contact), so no conjugate is needed."""
    inside = onto_domain(term.prox, image)
    violation = tree.sub(image, inside)
    slack = tree.sub(inside, contact)
    # The gap is the difference of two slopes along the slack, and |u| stands in for an unknown one.
    gap = 2 * tree.norm(dual) * tree.norm(slack)
    value = jnp.abs(tree.inner(dual, contact))
    if term.value is not None:
        exact = term.value(inside)
        exact_gap = exact - term.value(contact) - tree.inner(dual, slack)
        # A user's indicator may call its own projection infeasible.
        is_known = ~jnp.isinf(exact) & ~jnp.isinf(term.value(contact))
        value, gap = tree.select(is_known, (exact, jnp.abs(exact_gap)), (value, gap))
    return _OfTerm(value, gap + tree.overlap(dual, violation), tree.largest(violation))
