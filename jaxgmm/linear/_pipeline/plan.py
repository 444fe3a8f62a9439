"""Which cheaper problems a fit goes through, and how long it stays on each.

Shapes alone choose the structure, so that one trace serves every platform.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._jax import platform
from jaxgmm._jax.lanes import lane_count
from jaxgmm._jax.sharding import is_sharded
from jaxgmm.linear._designs.base import InputDesign
from jaxgmm.linear._losses.squared import Squared
from jaxgmm.linear._problems import LinearProblem, LossProblem
from jaxgmm.linear._proposers import choice, continuation
from jaxgmm.methods import AGMM, Method, QuasiNewton, Restarted

_GUARD = Restarted(AGMM())
_WITHOUT_FINISH = QuasiNewton()

# The most columns that are factored, and that get a Gram matrix.
_MOST_FACTORED = 512
_MOST_GRAM = 512
_MOST_GRAM_ON_PATH = 2048
_MOST_GRAM_COLUMNS_PER_ROW = 1.5
_ROWS_PER_COLUMN_IF_TALL = 4
_MOST_READ_BY_FALLBACK = 2**22

# A working set is outgrown once its support fills this share of it. The rest is for newcomers.
FULL_SHARE = 0.75
_SPARE_COLUMNS = 16
_ALIGNMENT = 8
# A set has at most one in so many columns of X.
_LEAST_REDUCTION = 3
# A sparse design has one set, of one in so many columns, if a product reads at least so much.
# Below that the steps are mostly work on vectors, and a set only adds to the compile time.
_SPARSE_REDUCTION = 8
_LEAST_READS_FOR_SPARSE_SET = 2**20
# A set above the first size gets a smaller one before it, by this ratio and within the bounds.
_LARGEST_FIRST_SET = 256
_SET_RATIO = 5
_SMALLER_SET_BOUNDS = (128, 1024)
# Padding a vector to so many times its length is taken to cost nothing.
_FREE_PADDING = 4

# A pass reads about so many vectors, beside its products.
_PASS_VECTORS = 50
# An accelerator reads so many numbers while it launches the kernels of a pass.
_FREE_READS = 25_000_000
# A multiplication in a Newton step takes as long as a pass does for this share of a number.
_READS_PER_MULTIPLICATION = 0.625

# The steps of the first round, before a finish and without one. They double every few rounds.
_STEPS_BEFORE_FINISH = (20, 50)
_STEPS_WITHOUT_FINISH = 400
_STEPS_WITHOUT_FINISH_IN_BATCH = 100
_ROUNDS_PER_DOUBLING = 3
_MOST_GROWTH = 64
# A batch's steps are matrix products, while each lane factors alone and all wait for the slowest,
# which makes a finish so many times dearer.
_BATCH_FINISH_FACTOR = 2.5
_NEWTON_STEPS = 6
_NEWTON_STEPS_ON_ACCELERATOR = 2
MOST_DOWNDATES = 48


class Level(NamedTuple):
    """A set of columns on which a round may run."""

    width: int
    gram: bool  # whether their Gram matrix is stored
    is_sparse: bool  # whether they are gathered as a sparse design
    reads: int  # the numbers that the products of a pass read
    capacity: int  # the largest support that the Newton finish factors; 0 for no finish
    passes_per_finish: int  # that take as long as a Newton step

    @property
    def has_cheap_finish(self) -> bool:
        return self.capacity > 0 and self.passes_per_finish <= _STEPS_BEFORE_FINISH[0]


class Stage(NamedTuple):
    """Levels that share one compiled copy of the method."""

    levels: tuple[Level, ...]  # by width
    restricts: bool  # whether they are working sets, or one level with all columns
    vector_size: int  # the numbers in a point and its image
    is_fallback: bool  # it is seldom reached, and so should be quick to compile

    @property
    def has_finish(self) -> bool:
        return self.levels[0].capacity > 0

    @property
    def method(self) -> Method:
        """Without a Newton finish, quasi-Newton trials take far fewer steps to the last digits."""
        return _GUARD if self.has_finish or self.is_fallback else _WITHOUT_FINISH


class Plan(NamedTuple):
    gram: bool  # whether the Gram matrix of all columns is formed
    stages: tuple[Stage, ...]  # by width; the last level has all columns
    on_path: bool
    packs: bool  # whether lanes are packed anew for each round
    proposes: bool  # whether fits may begin with a proposal, after which few need a round
    continues: bool  # whether each fit of a path does

    @property
    def levels(self) -> list[Level]:
        return [level for stage in self.stages for level in stage.levels]

    def watches(self, stage: Stage) -> bool:
        """Whether a round is worth ending early, at the price of an estimate in every pass."""
        if stage.is_fallback:
            return False
        has_dear_finish = not all(level.has_cheap_finish for level in stage.levels)
        return not stage.has_finish or (self.on_path and has_dear_finish)


class Effort(NamedTuple):
    """How much a round may do."""

    steps: Array
    finish_after: Array  # steps of the whole fit
    newton_steps: Array
    downdates: Array  # in each of those


def choose(
    given: InputDesign, problem: LinearProblem, w: Array, *, on_path: bool, may_propose: bool
) -> Plan:
    n, p = given.shape
    penalty = problem.scaled
    loss = problem.loss if isinstance(problem, LossProblem) else Squared()
    calls_user = given.traits.calls_user or penalty._traits.calls_user or loss.calls_user
    may_propose &= not calls_user
    may_split = (
        penalty._traits.convex and not on_path and problem.penalty.has_closed_form((w,))
        if problem.least_squares
        else False
    )
    proposes = (
        may_propose
        and platform.uses("proposal")
        and problem.least_squares
        and (problem.is_elastic_net or may_split)
    )
    # After the active set the guard is only a fallback, and so should be quick to compile.
    has_active_set = (
        proposes and problem.is_elastic_net and given.traits.has_columns and not is_sharded(given)
    )

    may_store_gram = problem.least_squares and platform.uses("Gram form")
    most_gram = min(_MOST_GRAM_ON_PATH if on_path else _MOST_GRAM, _MOST_GRAM_COLUMNS_PER_ROW * n)
    gram = may_store_gram and given.traits.has_rows and p <= most_gram
    # The active set forms that of a small X itself. Only a path's certificates would gain from it.
    if has_active_set and n * p <= choice.MOST_SMALL_ENTRIES:
        gram &= on_path and n > _ROWS_PER_COLUMN_IF_TALL * p
    gram |= not isinstance(problem, LossProblem)
    # Gathering the columns of a sharded X would move them between devices.
    gathers = gram or (given.traits.has_columns and not is_sharded(given))
    has_faces = gathers and penalty._faces is not None
    factors = has_faces and w.ndim == 1 and (loss.samplewise or loss.has_hessian)
    is_sparse = penalty._traits.polyhedral and w.ndim == 1  # a solution frees at most n of w

    # A fallback needs no sets if its finish can take any support, and X is not too large to read.
    is_finishable = p <= _MOST_FACTORED or (is_sparse and n + _ALIGNMENT <= _MOST_FACTORED)
    is_one_copy = has_active_set and is_finishable and n * p <= _MOST_READ_BY_FALLBACK

    widths = [p]
    if (
        has_faces
        and penalty._screening is not None
        and platform.uses("working sets")
        and not is_one_copy
    ):
        widths = [*_set_sizes(n, p, gram), p]
    faces_screen = penalty._faces is not None and penalty._screening is not None
    is_large = given.traits.reads >= _LEAST_READS_FOR_SPARSE_SET and p > _MOST_FACTORED
    has_sparse_set = given.traits.has_subsets and is_large and faces_screen
    has_sparse_set &= platform.uses("working sets") and not (gram or is_sharded(given))
    if has_sparse_set:
        widths = [p // _SPARSE_REDUCTION, p]
    # Only a dense start or repeated columns can then outgrow the sets.
    sets_suffice = is_sparse and gathers and _largest_set(n) in widths[:-1]

    def level(width: int) -> Level:
        is_set = width < p
        is_small = width <= _MOST_FACTORED
        stores_gram = gram or (may_store_gram and gathers and is_set and is_small)
        capacity = 0
        if factors and (is_small or is_one_copy) and (is_set or not sets_suffice):
            capacity = min(width, n + _ALIGNMENT if is_sparse and not is_set else _largest_set(n))
        reads = width**2 if stores_gram else 2 * given.traits.reads * width // p
        multiplications = capacity**3 // 3 + (0 if stores_gram else n * capacity**2 // 2)
        passes = _READS_PER_MULTIPLICATION * multiplications / (reads + _PASS_VECTORS * width)
        return Level(
            width=width,
            gram=stores_gram,
            is_sparse=has_sparse_set and is_set,
            reads=reads,
            capacity=capacity,
            passes_per_finish=int(passes),
        )

    def stage(levels: list[Level]) -> Stage:
        restricts = levels[0].width < p
        top = levels[-1].width
        image = top if gram or (restricts and problem.least_squares) else n
        return Stage(
            levels=tuple(levels),
            restricts=restricts,
            vector_size=top + image,
            is_fallback=sets_suffice and not restricts,
        )

    may_continue = (
        may_propose and on_path and platform.uses("continuation") and not is_sharded(given)
    )
    return Plan(
        gram=gram,
        stages=tuple(map(stage, _grouped([level(width) for width in widths]))),
        on_path=on_path,
        packs=not (calls_user or proposes),
        proposes=proposes,
        continues=may_continue and continuation.suits(problem, w),
    )


def lowest_level(plan: Plan, rounds: Array) -> Array:
    """Where launches dominate a pass, a small set saves nothing and only takes more rounds."""
    first, *others = plan.levels[:-1] if plan.stages[-1].is_fallback else plan.levels
    as_quick = sum(level.reads < 2 * first.reads + _FREE_READS for level in others)
    alone = jnp.where(platform.on_accelerator(), jnp.int32(as_quick), 0)
    if first.is_sparse:
        # Lanes share the indices of a whole design, and would each have their own in a set.
        return jnp.where(lane_count(rounds) > 1, 1, alone)
    return jnp.where(_is_batch(rounds), 0, alone)


def effort(plan: Plan, stage: Stage, level: Array, rounds: Array) -> Effort:
    """For the round that comes after so many.

    As in the ski-rental problem, the finish waits until the steps have cost as much as it will.
    """
    is_batch = _is_batch(rounds)
    # There a finish costs launches and waits, like a few passes, and each downdate would wait too.
    on_accelerator = platform.on_accelerator()

    def at_level(values: Any) -> Array:
        return jnp.asarray(values)[level] if len(values) > 1 else jnp.asarray(values[0])

    passes = at_level([jnp.int32(level.passes_per_finish) for level in stage.levels])
    finish_after = jnp.where(on_accelerator, 0, passes)
    if stage.has_finish:
        first_alone = jnp.clip(finish_after, *_STEPS_BEFORE_FINISH)
        first = jnp.where(is_batch, _STEPS_BEFORE_FINISH[0], first_alone)
    else:
        first = jnp.where(is_batch, _STEPS_WITHOUT_FINISH_IN_BATCH, _STEPS_WITHOUT_FINISH)
    doublings = rounds.astype(jnp.float32) / _ROUNDS_PER_DOUBLING
    growth = jnp.minimum(jnp.exp2(doublings), _MOST_GROWTH)
    steps = (first.astype(jnp.float32) * growth).astype(jnp.int32)
    if plan.on_path:
        # The start is close, so one step finds the newcomers, and a cheap finish does the rest.
        is_cheap = at_level([level.has_cheap_finish for level in stage.levels])
        steps = jnp.where(is_cheap & ~is_batch & (rounds == 0), 1, steps)
        finish_after = jnp.where(is_cheap, 0, finish_after)
    newton_steps = jnp.where(on_accelerator, jnp.int32(_NEWTON_STEPS_ON_ACCELERATOR), _NEWTON_STEPS)
    downdates = jnp.where(
        on_accelerator | (not platform.uses("downdates")), jnp.int32(0), MOST_DOWNDATES
    )
    alone = Effort(steps, finish_after, newton_steps, downdates)
    # A batch waits for its slowest lane, so it begins with few Newton steps and few downdates.
    in_batch = alone._replace(
        finish_after=(_BATCH_FINISH_FACTOR * passes.astype(jnp.float32)).astype(jnp.int32),
        newton_steps=jnp.minimum(1 + rounds // _ROUNDS_PER_DOUBLING, newton_steps),
        downdates=jnp.minimum(2 + rounds * rounds // 2, downdates),
    )
    return tree.select(is_batch, in_batch, alone)


def _is_batch(rounds: Array) -> Array:
    return (lane_count(rounds) >= choice.FEWEST_LANES) & platform.uses("pace of a batch")


def _largest_set(n: int) -> int:
    """A size that holds a support of n, with room for newcomers."""
    return int(n / FULL_SHARE) // _ALIGNMENT * _ALIGNMENT + _SPARE_COLUMNS


def _set_sizes(n: int, p: int, gram: bool) -> list[int]:
    if p <= _MOST_FACTORED and (gram or _FREE_PADDING * _largest_set(n) > p):
        return []
    low, high = _SMALLER_SET_BOUNDS
    sizes = [min(_largest_set(n), p // _LEAST_REDUCTION)]
    while sizes[0] > _LARGEST_FIRST_SET:
        sizes.insert(0, min(max(sizes[0] // _SET_RATIO, low), high))
    return sizes


def _grouped(levels: list[Level]) -> list[list[Level]]:
    """The levels of each stage: those that have the same method, and can afford its vectors."""
    groups = [[levels[-1]]]
    for level in reversed(levels[:-1]):
        widest = groups[0][-1]
        # A sparse set is often skipped, and the compiler can drop only a whole stage.
        is_alike = bool(level.capacity) == bool(widest.capacity) and not level.is_sparse
        most_padded = max(_FREE_PADDING * level.width, level.reads // _PASS_VECTORS)
        if is_alike and widest.width <= most_padded:
            groups[0].insert(0, level)
        else:
            groups.insert(0, [level])
    return groups
