"""Working sets: the same problem on the columns that are in use or nearest to coming in.

Sets of every size live in vectors as long as the largest, so that one compiled method serves all.
The coordinates past a set's size have no column, and so stay at 0.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._core.numerics import take_rows
from jaxgmm._jax.lanes import if_any, zeros_for
from jaxgmm._jax.sharding import match_sharding
from jaxgmm._objective.problem import Linearization, Point
from jaxgmm.linear._designs.base import Design
from jaxgmm.linear._designs.dense import Columns
from jaxgmm.linear._designs.gram import ImplicitGram, StoredGram
from jaxgmm.linear._designs.nested import Nested
from jaxgmm.linear._pipeline.plan import Level, Stage
from jaxgmm.linear._problems import Coefficients, LinearProblem, LossProblem
from jaxgmm.linear._rows import by_row, padded


class WorkingSet(NamedTuple):
    rows: Array  # of w, the most urgent first
    # For each level, the Gram matrix or the columns of its set, or None if it has all columns.
    matrices: tuple[Any, ...]
    level: Array  # the only one whose matrix is filled, or -1


class Subset(NamedTuple):
    """Some rows of w."""

    rows: Array
    inside: Array | None = None  # False on the places that only pad

    def take(self, array: Array) -> Array:
        taken = array[self.rows]
        return taken if self.inside is None else jnp.where(by_row(self.inside, taken), taken, 0)

    def restrict(self, x: Coefficients) -> Coefficients:
        return self.take(x[0]), *x[1:]

    def lift(self, part: Coefficients, whole: Coefficients) -> Coefficients:
        rows = self.rows
        if self.inside is not None:
            rows = jnp.where(self.inside, rows, len(whole[0]))
        return whole[0].at[rows].set(part[0], mode="drop"), *part[1:]


class Subproblem(NamedTuple):
    """The problem on which a round runs."""

    problem: LinearProblem
    start: Linearization
    subset: Subset | None = None  # None for all of w
    is_crowded: Array | bool = False  # a column that wants in has been left out

    def restrict(self, x: Coefficients) -> Coefficients:
        return x if self.subset is None else self.subset.restrict(x)

    def lift(self, part: Coefficients, whole: Coefficients) -> Coefficients:
        return part if self.subset is None else self.subset.lift(part, whole)


def empty(problem: LinearProblem, stage: Stage, at: Linearization) -> WorkingSet | None:
    """What a path starts with. It keeps a set from one strength to the next."""
    if not stage.restricts:
        return None
    return WorkingSet(
        rows=jnp.zeros(stage.levels[-1].width, jnp.int32),
        matrices=tuple(_blank(problem, level, at) for level in stage.levels),
        level=jnp.int32(-1),
    )


def support_size(problem: LinearProblem, w: Array) -> Array:
    """The places that it takes in a set."""
    sizes = _column_sizes(problem)
    return tree.sum(
        jnp.where(_largest_by_row(w != 0), 1 if sizes is None else sizes, 0).astype(w.dtype)
    )


def restrict(
    problem: LinearProblem,
    at: Linearization,
    stage: Stage,
    level: Array,
    kept: WorkingSet | None,
    live: Array,
) -> tuple[Subproblem, WorkingSet | None]:
    """The problem on the set of this level, and the set to keep if one is `kept`."""
    w = at.point.x[0]
    urgency = _urgency(problem, at)
    wanted = tree.sum((urgency > 0).astype(w.dtype))
    size = jnp.array([level.width for level in stage.levels], jnp.int32)[level]
    places = jnp.arange(stage.levels[-1].width, dtype=jnp.int32)
    sizes = _column_sizes(problem)

    def inside(rows: Array) -> Array:
        if sizes is None:
            return places < size
        return (jnp.cumsum(sizes[rows]) <= size) | (size == len(w))

    def gather(_: Any = None) -> WorkingSet:
        most = max(level.width for level in stage.levels if level.width < len(w))
        rows = padded(lax.top_k(urgency, most)[1], len(places))
        if most < len(places):
            rows = jnp.where(size == len(w), places, rows)

        def fill(filled: Level) -> tuple[Any, ...]:
            matrices = tuple(
                _matrix(problem, level, rows, inside(rows))
                if level == filled
                else _blank(problem, level, at)
                for level in stage.levels
            )
            return match_sharding(live, matrices)

        branches = [functools.partial(fill, level) for level in stage.levels]
        return WorkingSet(rows=rows, matrices=lax.switch(level, branches), level=level)

    if kept is None:
        chosen = gather()
    else:
        held = tree.sum((inside(kept.rows) & (urgency[kept.rows] > 0)).astype(w.dtype))
        is_stale = (kept.level != level) | (held < wanted)
        chosen = kept = if_any(live & is_stale, gather, kept)

    parts = tuple(
        _design(problem, *pair) for pair in zip(stage.levels, chosen.matrices, strict=True)
    )
    is_full = len(parts) == 1 and sizes is None
    subset = Subset(rows=chosen.rows, inside=None if is_full else inside(chosen.rows))
    design = parts[0] if len(parts) == 1 else Nested(parts=parts, level=level)
    held = size if sizes is None else jnp.sum(inside(chosen.rows))
    part = _on_subset(problem, at, subset, design)
    return part._replace(is_crowded=wanted > held.astype(w.dtype)), kept


def without_padding(problem: LinearProblem, point: Point, index: int) -> Subproblem:
    """A round's problem at this point, as it is if the round runs at the level `index`."""
    at = problem.linearize(point)
    design = problem.design if isinstance(problem, LossProblem) else problem.gram()
    if not isinstance(design, Nested):
        return Subproblem(problem=problem, start=at)
    part = design.parts[index]
    return _on_subset(problem, at, Subset(rows=jnp.arange(part.shape[1])), part)


def _urgency(problem: LinearProblem, at: Linearization) -> Array:
    """For each row of w, a figure that is positive if it belongs in the set."""
    screening = problem.scaled._screening
    assert screening is not None
    kkt_violation = screening.kkt_violation(-at.gradient[0])
    urgency = jnp.where(at.point.x[0] != 0, jnp.inf, kkt_violation / problem.residual_scale)
    # Sorting is far quicker in float32.
    return _largest_by_row(urgency).astype(jnp.float32)


def _on_subset(
    problem: LinearProblem, at: Linearization, subset: Subset, design: Design
) -> Subproblem:
    """`design` is the subset's Gram matrix for least squares, and otherwise its columns."""
    w = at.point.x[0]
    faces = problem.scaled._faces
    assert faces is not None
    problem = problem.with_penalty(faces.restrict(subset.rows, w))._replace(
        column_scale_ratio=take_rows(problem.column_scale_ratio, subset.rows, w)
    )
    point = at.point._replace(x=subset.restrict(at.point.x))
    start = at._replace(point=point, gradient=subset.restrict(at.gradient))
    if problem.least_squares:
        quadratic = problem.as_quadratic(design, start)
        return Subproblem(problem=quadratic, start=quadratic.origin, subset=subset)
    assert isinstance(problem, LossProblem)
    of_anchor, means = jax.tree.map(subset.take, (problem.anchor_gradient, problem.column_means))
    problem = problem._replace(design=design, anchor_gradient=of_anchor, column_means=means)
    return Subproblem(problem=problem, start=start, subset=subset)


def _column_sizes(problem: LinearProblem) -> Array | None:
    return problem.design.column_sizes if isinstance(problem, LossProblem) else None


def _matrix(problem: LinearProblem, level: Level, rows: Array, inside: Array) -> Any:
    if level.width == len(problem.column_scale_ratio):
        return None
    if level.gram:
        return problem.gram().block(rows[: level.width])
    assert isinstance(problem, LossProblem)
    if level.is_sparse:
        return problem.design.subset(rows[: level.width], inside[: level.width])
    return problem.design.columns(rows[: level.width])


def _blank(problem: LinearProblem, level: Level, at: Linearization) -> Any:
    w = at.point.x[0]
    if level.width == len(w):
        return None
    if level.is_sparse:
        rows = jnp.zeros(level.width, jnp.int32)
        return zeros_for(functools.partial(_matrix, problem, level), rows, rows > 0)
    length = level.width if level.gram else len(at.point.image)
    return jnp.zeros_like(w, shape=(level.width, length))


def _design(problem: LinearProblem, level: Level, matrix: Any) -> Design:
    if level.gram:
        return problem.gram() if matrix is None else StoredGram(matrix=matrix)
    assert isinstance(problem, LossProblem)
    columns = problem.design
    if matrix is not None:
        columns = matrix if level.is_sparse else Columns(transposed=matrix)
    if problem.least_squares:
        return ImplicitGram(design=columns, weights=problem.observations.weights)
    return columns


def _largest_by_row(entries: Array) -> Array:
    return entries if entries.ndim == 1 else jnp.max(entries, axis=1)
