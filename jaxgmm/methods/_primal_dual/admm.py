"""A proposer for a small problem whose K is ill-conditioned, as in trend filtering.

The iterations that `PrimalDual` needs go with the condition number of K, which for third
differences reaches millions. ADMM (Boyd et al., 2011) solves with KᵀK instead, here by a singular
value decomposition, which keeps the digits that KᵀK would lose. It linearises f, and treats g as
one more term. It solves for the offset from a coarse base point, since ρ magnifies each rounding
of Kx.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import nonzero, ravel, real_dtype
from jaxgmm._jax.lanes import while_any
from jaxgmm._jax.sharding import is_sharded, match_sharding
from jaxgmm._objective.capabilities import Term
from jaxgmm._objective.penalty import onto_domain
from jaxgmm._objective.problem import Iterate, epsilon
from jaxgmm.methods._primal_dual import lattice
from jaxgmm.methods._primal_dual.balance import EPOCH_SHARE
from jaxgmm.methods._primal_dual.method import Saddle
from jaxgmm.methods._primal_dual.problem import ByTerm, SplitProblem, dual_prox

ITERATIONS_PER_SWEEP = 20
_MOST_VARIABLES = 2048
_MOST_ENTRIES = 2**24
_RELAXATION = 1.8
# ρ‖K‖²/L at first, and at most as a share of 1/eps.
_FIRST_WEIGHT = 100.0
_MOST_WEIGHT = 1.0
# ρ goes halfway to this multiple of the ratio of the duals' moves to those of the images.
_DUAL_BIAS = 2.0
_MOST_CHANGE = 5.0
# It has converged once a sweep moves x by so few roundings.
_LEAST_ROUNDINGS = 0.5
# The base has so many bits to spare, so that its differences are exact.
_SPARE_BITS = 8


class Proposal(NamedTuple):
    x: ArrayTree
    duals: ByTerm
    contacts: ByTerm
    is_better: Array
    grads: Array


class _Point(NamedTuple):
    """The last entry of each list is that of g."""

    offset: ArrayTree
    duals: ByTerm
    contacts: ByTerm


class _Run(NamedTuple):
    point: _Point
    anchor: _Point  # where ρ last changed
    anchor_sweeps: Array
    rho: Array
    sweeps: Array
    is_moving: Array


def suits(problem: SplitProblem, x: ArrayTree) -> bool:
    """The operators of known norm are first differences at worst, which need no help."""
    images = jax.eval_shape(problem.images, x)
    rows, columns = (sum(leaf.size for leaf in jax.tree.leaves(part)) for part in (images, x))
    return (
        any(term.norm is None for term in problem.terms)
        and problem.penalty.convex
        and columns <= _MOST_VARIABLES
        and rows * columns <= _MOST_ENTRIES
        and not any(leaf.dtype.kind == "c" for leaf in jax.tree.leaves((images, x)))
        and not is_sharded(x)
    )


def propose(problem: SplitProblem, answer: Iterate, most_sweeps: Array, live: Array) -> Proposal:
    x = answer.point.x
    saddle: Saddle = answer.memo
    lipschitz = saddle.lipschitz
    norms = [nonzero(norm) for norm in saddle.balance.norms]
    eps = epsilon(lipschitz)
    matrix = _stacked(problem, norms, x)
    values, basis = jnp.linalg.svd(matrix, full_matrices=False)[1:]
    flat, unravel = ravel(x)
    spacing = lattice.spacing_for(flat)
    base = unravel(lattice.on_grid(flat, 2**_SPARE_BITS * spacing))
    terms = (*problem.terms, Term(lambda x: x, problem.penalty.prox, value=None, norm=1.0))
    of_base = [term.operator(base) for term in terms]

    def images(offset: ArrayTree) -> ByTerm:
        return tree.add(of_base, [term.operator(offset) for term in terms])

    def iterate(rho: Array, old: _Point) -> _Point:
        weights = [*(rho / norm / norm for norm in norms), lipschitz]
        rows = zip(images(old.offset), old.duals, old.contacts, weights, strict=True)
        *pulls, of_simple = (
            tree.add_scaled(dual, weight, tree.sub(image, contact))
            for image, dual, contact, weight in rows
        )
        gradient = tree.add(problem.linearize_at(tree.add(base, old.offset)).gradient, of_simple)
        gradient, _ = ravel(tree.add(gradient, problem.adjoint(pulls, x)))
        move = (basis @ gradient / (2 * lipschitz + rho * values**2)) @ basis
        new = tree.sub(old.offset, unravel(move))
        steps = []
        for term, image, dual, contact, weight in zip(
            terms, images(new), old.duals, old.contacts, weights, strict=True
        ):
            relaxed = tree.add_scaled(contact, _RELAXATION, tree.sub(image, contact))
            steps.append(dual_prox(term, tree.add_scaled(dual, weight, relaxed), weight))
        return _Point(new, [step.dual for step in steps], [step.contact for step in steps])

    def one_sweep(old: _Run, live: Array) -> _Run:
        point = lax.fori_loop(
            0, ITERATIONS_PER_SWEEP, lambda _, point: iterate(old.rho, point), old.point
        )
        moved = tree.norm(tree.sub(point.offset, old.point.offset))
        new = old._replace(
            point=point,
            sweeps=old.sweeps + 1,
            is_moving=moved > _LEAST_ROUNDINGS * eps * tree.norm(x),
        )
        rho = jnp.minimum(_next_rho(new, norms), _MOST_WEIGHT / eps * lipschitz)
        renewed = new._replace(anchor=point, anchor_sweeps=new.sweeps, rho=rho)
        is_due = old.anchor_sweeps.astype(rho.dtype) <= (1 - EPOCH_SHARE) * new.sweeps.astype(
            rho.dtype
        )
        return tree.select(live, tree.select(is_due, renewed, new), old)

    subgradient = tree.scale(-1, tree.add(saddle.gradient, problem.adjoint(saddle.duals, x)))
    start = _Point(tree.sub(x, base), [*saddle.duals, subgradient], [*problem.images(x), x])
    start = match_sharding(live, start)
    none = jnp.int32(0)
    first = _Run(start, start, none, _FIRST_WEIGHT * lipschitz, none, is_moving=live)
    last = while_any(lambda run: run.is_moving & (run.sweeps < most_sweeps), one_sweep, first)
    offset = last.point.offset
    if rounds_with_care(problem, x):
        offset = unravel(lattice.nearest(matrix, ravel(offset)[0], spacing))
    found = problem.penalty.project(tree.add(base, offset))
    duals = last.point.duals[:-1]
    is_better = _merit(problem, found, duals) <= _merit(problem, x, duals)
    return Proposal(
        x=found,
        duals=duals,
        contacts=last.point.contacts[:-1],
        is_better=live & is_better & tree.is_finite(last.point),
        grads=last.sweeps * ITERATIONS_PER_SWEEP,
    )


def rounds_with_care(problem: SplitProblem, x: ArrayTree) -> bool:
    """If so, a proposal must be judged as it stands. Without a g, no prox has to follow it."""
    return real_dtype(x) == jnp.float32 and all(part is None for part in problem.penalty.parts)


def _stacked(problem: SplitProblem, norms: ByTerm, like: ArrayTree) -> Array:
    """All the K as one matrix, each at unit norm."""
    flat, unravel = ravel(like)

    def column(unit: Array) -> Array:
        images = problem.images(unravel(unit))
        return ravel([tree.scale(1 / norm, z) for norm, z in zip(norms, images, strict=True)])[0]

    matrix = jax.vmap(column, out_axes=1)(jnp.eye(flat.size, dtype=flat.dtype))
    # Rows of zeros give a wide matrix the vectors of its null space. An SVD of NaN may never end.
    matrix = jnp.pad(matrix, ((0, max(flat.size - len(matrix), 0)), (0, 0)))
    return jnp.where(jnp.isfinite(matrix), matrix, 0)


def _next_rho(run: _Run, norms: ByTerm) -> Array:
    def length(moves: ByTerm, factors: list[Any]) -> Array:
        return tree.norm(list(map(tree.scale, factors, moves)))

    _, duals, contacts = tree.sub(run.point, run.anchor)
    pull = length(duals, norms)
    distance = length(contacts, [1 / norm for norm in norms])
    change = jnp.sqrt(_DUAL_BIAS * pull / (run.rho * distance))
    return run.rho * jnp.clip(
        jnp.where(pull + distance > 0, change, 1), 1 / _MOST_CHANGE, _MOST_CHANGE
    )


def _merit(problem: SplitProblem, x: ArrayTree, duals: ByTerm) -> Array:
    """F, with an exact penalty for each constraint on Kx. Without values, all points are alike."""
    at = problem.linearize_at(x)
    value = problem.value(Iterate(at.point, at.smooth, None))
    if value is None:
        return 0 * at.smooth
    for term, image, dual in zip(problem.terms, problem.images(x), duals, strict=True):
        value += 2 * tree.norm(dual) * tree.norm(tree.sub(image, onto_domain(term.prox, image)))
    return value
