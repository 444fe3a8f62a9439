"""Working sets: the same problem on the few columns that are in use or nearest to coming in."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.lanes import if_any
from jaxgmm._problem import Linearization, Point
from jaxgmm.linear._model import LinearProblem, Model, Quadratic
from jaxgmm.linear._plan import Tier


class WorkingSet(NamedTuple):
    rows: Array  # of w
    matrix: Array  # their Gram matrix, or their columns of X
    filled: Array


def empty(tier: Tier, slope: Linearization) -> WorkingSet | None:
    if tier.size is None:
        return None
    w = slope.point.x[0]
    shape = (tier.size, tier.size if tier.gram else len(slope.point.image))
    return WorkingSet(
        jnp.zeros(tier.size, jnp.int32), jnp.zeros_like(w, shape=shape), jnp.bool_(False)
    )


def support_size(w: Array) -> Array:
    return jnp.sum(_by_row(w != 0), dtype=jnp.int32)


def gather(
    problem: LinearProblem, tier: Tier, slope: Linearization, kept: WorkingSet | None, live: Array
) -> tuple[WorkingSet, Array]:
    """The set for this tangent, and whether it had to leave out a column that wants in."""
    assert tier.size is not None
    w, size = slope.point.x[0], tier.size
    surplus = problem.scaled._surplus(-slope.gradient[0])
    assert surplus is not None
    # Sorting is far quicker in float32.
    urgency = _by_row(jnp.where(w != 0, jnp.inf, surplus / problem.pull)).astype(jnp.float32)
    wanted = jnp.sum(urgency > 0)

    def build() -> WorkingSet:
        rows = lax.top_k(urgency, size)[1]
        if tier.gram:
            return WorkingSet(rows, problem.gram(rows), jnp.bool_(True))
        assert isinstance(problem, Model)
        return WorkingSet(rows, problem.design.columns(rows), jnp.bool_(True))

    if kept is None:
        return build(), wanted > size
    stale = live & ~(kept.filled & (jnp.sum(urgency[kept.rows] > 0) == wanted))
    return if_any(stale, lambda old: tree.select(stale, build(), old), kept), wanted > size


def restrict(
    problem: LinearProblem, tier: Tier, slope: Linearization, chosen: WorkingSet
) -> tuple[LinearProblem, Linearization]:
    """The problem on the set, and its tangent."""
    rows, (w, *level) = chosen.rows, slope.point.x
    part, x, gradient = (
        problem.restricted(rows, w),
        (w[rows], *level),
        (slope.gradient[0][rows], *slope.gradient[1:]),
    )
    if tier.gram:
        quadratic = Quadratic.touching(part, chosen.matrix, x[0], slope.smooth, gradient[0])
        return quadratic, Linearization(quadratic.embed(x), slope.smooth, gradient)
    assert isinstance(part, Model)
    return part.on_columns(chosen.matrix, rows), Linearization(
        Point(x, slope.point.image), slope.smooth, gradient
    )


def _by_row(entries: Array) -> Array:
    return entries if entries.ndim == 1 else jnp.max(entries, axis=1)
