"""Which cheaper problems a fit goes through, and how long it stays on each.

Shapes alone choose the structure, so that one trace serves every platform. The costs of the
platform choose the pace, which is a few numbers, and whether the default method keeps a bundle.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._jax import platform
from jaxgmm._jax.lanes import lane_count
from jaxgmm._jax.platform import Costs, is_sharded
from jaxgmm.linear._designs.base import InputDesign
from jaxgmm.linear._losses.squared import Squared
from jaxgmm.linear._problems import LinearProblem, LossProblem
from jaxgmm.linear._proposers import choice, continuation
from jaxgmm.methods import AGMM, Method, QuasiNewton, Restarted

# Before a Newton finish the method only has to find the support, so a cheap pass wins.
_RESTARTED = Restarted(AGMM(1), rule="gradient", soft=False)
_RESTARTED_WITH_BUNDLE = Restarted(AGMM())
_QUASI_NEWTON = QuasiNewton()
_QUASI_NEWTON_WITH_BUNDLE = QuasiNewton(safeguard=Restarted(AGMM()))

# The most columns that are factored, and that get a Gram matrix.
_MOST_FACTORED = 512
_MOST_GRAM = 512
_MOST_GRAM_ON_PATH = 2048
_MOST_GRAM_COLUMNS_PER_ROW = 1.5
_ROWS_PER_COLUMN_IF_TALL = 4
_MOST_READ_BY_BACKSTOP = 2**22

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

# The work of a pass beside its products, and what a bundle adds to it.
_NUMBER_BYTES = 8
_PASS_VECTORS = 50
_PASS_LAUNCHES = 30
# A pass that takes less than so many times as long as another is about as quick.
_AS_QUICK = 2
_BUNDLE_VECTORS = 36
_BUNDLE_LAUNCHES = 30
# A bundle is kept where the products take so many times as long as it does.
_BUNDLE_MARGIN = 10
# The work of a Newton step. Its arithmetic runs so many times slower than a large product.
_FACTORING_SLOWDOWN = 12.5
_NEWTON_LAUNCHES = 100
_NEWTON_WAITS = 3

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
_NEWTON_STEPS_IF_WAITS_ARE_DEAR = 2
MOST_DOWNDATES = 48

FastPath = Literal["gram", "working sets", "finish", "opening", "continuation"]
_switched_off = jax.make_user_context(default_value=None)


@contextlib.contextmanager
def without(fast_path: FastPath) -> Iterator[None]:
    """Plans as usual but for one fast path, so that a benchmark can tell what that is worth.

    Without the finish, the method and the lengths of its rounds stay as they are.
    """
    with _switched_off(fast_path):
        yield


class Level(NamedTuple):
    """A set of columns on which a round may run."""

    width: int
    gram: bool  # whether their Gram matrix is stored
    is_sparse: bool  # whether they are gathered as a sparse design
    reads: int  # the numbers that the products of a pass read
    capacity: int  # the largest support that the Newton finish factors; 0 for no finish
    newton_flops: int


class Stage(NamedTuple):
    """Levels that share one compiled copy of the method."""

    levels: tuple[Level, ...]  # by width
    restricts: bool  # whether they are working sets, or one level with all columns
    vector_size: int  # the numbers in a point and its image
    is_safety_net: bool  # it is seldom reached, and so should be quick to compile

    @property
    def has_finish(self) -> bool:
        return self.levels[0].capacity > 0


class Plan(NamedTuple):
    gram: bool  # whether the Gram matrix of all columns is formed
    stages: tuple[Stage, ...]  # by width; the last level has all columns
    finishes: bool
    on_path: bool
    packs: bool  # whether lanes are packed anew for each round
    opens: bool  # whether fits may begin with a proposal, after which few need a round
    continues: bool  # whether each fit of a path does

    @property
    def levels(self) -> list[Level]:
        return [level for stage in self.stages for level in stage.levels]

    def watches(self, stage: Stage) -> bool:
        """Whether a round is worth ending early, at the price of an estimate in every pass."""
        if stage.is_safety_net:
            return False
        has_dear_finish = not all(map(_has_cheap_finish, stage.levels))
        return not stage.has_finish or (self.on_path and has_dear_finish)


class Effort(NamedTuple):
    """How much a round may do."""

    steps: Array
    finish_after: Array  # steps of the whole fit
    newton_steps: Array
    downdates: Array  # in each of those


def choose(
    given: InputDesign, problem: LinearProblem, w: Array, *, on_path: bool, may_open: bool
) -> Plan:
    n, p = given.shape
    penalty = problem.scaled
    switched_off = _switched_off.value
    loss = problem.loss if isinstance(problem, LossProblem) else Squared()
    calls_user = given.traits.calls_user or penalty._traits.calls_user or loss.calls_user
    may_open &= not calls_user
    may_split = (
        penalty._traits.convex and not on_path and problem.penalty.has_closed_form((w,))
        if problem.least_squares
        else False
    )
    opens = (
        may_open
        and switched_off != "opening"
        and problem.least_squares
        and (problem.is_elastic_net or may_split)
    )
    # After the active set, the guard is seldom needed, and so should be quick to compile.
    is_backstop = (
        opens and problem.is_elastic_net and given.traits.has_columns and not is_sharded(given)
    )

    may_store_gram = problem.least_squares and switched_off != "gram"
    most_gram = min(_MOST_GRAM_ON_PATH if on_path else _MOST_GRAM, _MOST_GRAM_COLUMNS_PER_ROW * n)
    gram = may_store_gram and given.traits.has_rows and p <= most_gram
    # The active set forms that of a small X itself. Only a path's certificates would gain from it.
    if is_backstop and n * p <= choice.MOST_SMALL_ENTRIES:
        gram &= on_path and n > _ROWS_PER_COLUMN_IF_TALL * p
    gram |= not isinstance(problem, LossProblem)
    # Gathering the columns of a sharded X would move them between devices.
    gathers = gram or (given.traits.has_columns and not is_sharded(given))
    has_faces = gathers and penalty._faces is not None
    factors = has_faces and w.ndim == 1 and (loss.samplewise or loss.has_hessian)
    is_sparse = penalty._traits.polyhedral and w.ndim == 1  # a solution frees at most n of w

    # A backstop needs no sets if its finish can take any support, and X is not too large to read.
    is_finishable = p <= _MOST_FACTORED or (is_sparse and n + _ALIGNMENT <= _MOST_FACTORED)
    is_one_copy = is_backstop and is_finishable and n * p <= _MOST_READ_BY_BACKSTOP

    widths = [p]
    if (
        has_faces
        and penalty._screening is not None
        and switched_off != "working sets"
        and not is_one_copy
    ):
        widths = [*_set_sizes(n, p, gram), p]
    faces_screen = penalty._faces is not None and penalty._screening is not None
    is_large = given.traits.reads >= _LEAST_READS_FOR_SPARSE_SET and p > _MOST_FACTORED
    has_sparse_set = given.traits.has_subsets and is_large and faces_screen
    has_sparse_set &= not (gram or is_sharded(given) or switched_off == "working sets")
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
        return Level(
            width=width,
            gram=stores_gram,
            is_sparse=has_sparse_set and is_set,
            reads=width**2 if stores_gram else 2 * given.traits.reads * width // p,
            capacity=capacity,
            newton_flops=capacity**3 // 3 + (0 if stores_gram else n * capacity**2 // 2),
        )

    def stage(levels: list[Level]) -> Stage:
        restricts = levels[0].width < p
        top = levels[-1].width
        image = top if gram or (restricts and problem.least_squares) else n
        return Stage(
            levels=tuple(levels),
            restricts=restricts,
            vector_size=top + image,
            is_safety_net=sets_suffice and not restricts,
        )

    may_continue = may_open and on_path and switched_off != "continuation" and not is_sharded(given)
    return Plan(
        gram=gram,
        stages=tuple(map(stage, _grouped([level(width) for width in widths]))),
        finishes=switched_off != "finish",
        on_path=on_path,
        packs=not (calls_user or opens),
        opens=opens,
        continues=may_continue and continuation.suits(problem, w),
    )


def default_method(stage: Stage, costs: Costs) -> Method:
    """It keeps a bundle where the products dominate a pass, even at the cheapest level."""
    if stage.is_safety_net:
        return _RESTARTED
    products = _seconds_to_read(stage.levels[0].reads, costs)
    bundle = _seconds_to_read(_BUNDLE_VECTORS * stage.vector_size, costs)
    bundle += _BUNDLE_LAUNCHES * costs.launch
    if products >= _BUNDLE_MARGIN * bundle:
        return _RESTARTED_WITH_BUNDLE if stage.has_finish else _QUASI_NEWTON_WITH_BUNDLE
    return _RESTARTED if stage.has_finish else _QUASI_NEWTON


def lowest_level(plan: Plan, rounds: Array) -> Array:
    """Where launches dominate a pass, a small set saves nothing and only takes more rounds."""
    levels = plan.levels[:-1] if plan.stages[-1].is_safety_net else plan.levels

    def last_as_quick(costs: Costs) -> int:
        first, *others = (_seconds_per_pass(level, costs) for level in levels)
        return sum(seconds < _AS_QUICK * first for seconds in others)

    if levels[0].is_sparse:
        # Lanes share the indices of a whole design, and would each have their own in a set.
        return jnp.where(lane_count(rounds) > 1, 1, _as_constants(last_as_quick))
    return jnp.where(_is_batch(rounds), 0, _as_constants(last_as_quick))


def effort(plan: Plan, stage: Stage, level: Array, rounds: Array) -> Effort:
    """For the round that comes after so many.

    As in the ski-rental problem, the finish waits until the steps have cost as much as it will.
    """
    pace = _as_constants(functools.partial(_pace, stage))
    is_batch = _is_batch(rounds)

    def at_level(values: Any) -> Array:
        return jnp.asarray(values)[level] if len(values) > 1 else jnp.asarray(values[0])

    finish_after = at_level(pace.finish_in_passes)
    finish_after_in_batch = at_level(
        [jnp.int32(_BATCH_FINISH_FACTOR * _finish_in_arithmetic(level)) for level in stage.levels]
    )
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
        is_cheap = at_level([_has_cheap_finish(level) for level in stage.levels])
        steps = jnp.where(is_cheap & ~is_batch & (rounds == 0), 1, steps)
        finish_after = jnp.where(is_cheap, 0, finish_after)
    # A batch waits for its slowest lane, so it begins with few Newton steps and few downdates.
    newton_steps = jnp.minimum(1 + rounds // _ROUNDS_PER_DOUBLING, pace.newton_steps)
    downdates = jnp.minimum(2 + rounds * rounds // 2, pace.downdates)
    return Effort(
        steps=steps,
        finish_after=jnp.where(is_batch, finish_after_in_batch, finish_after),
        newton_steps=jnp.where(is_batch, newton_steps, pace.newton_steps),
        downdates=jnp.where(is_batch, downdates, pace.downdates),
    )


class _Pace(NamedTuple):
    """The numbers that depend on the platform."""

    finish_in_passes: Any  # for each level
    newton_steps: Any
    downdates: Any


def _pace(stage: Stage, costs: Costs) -> _Pace:
    passes = [_seconds_per_pass(level, costs) for level in stage.levels]
    finishes = [_seconds_per_newton_step(level, costs) for level in stage.levels]
    # A downdate is little arithmetic, and then a test of whether to go on.
    waits_are_dear = costs.is_launch_bound
    return _Pace(
        finish_in_passes=tuple(int(a / b) for a, b in zip(finishes, passes, strict=True)),
        newton_steps=_NEWTON_STEPS_IF_WAITS_ARE_DEAR if waits_are_dear else _NEWTON_STEPS,
        downdates=0 if waits_are_dear else MOST_DOWNDATES,
    )


def _as_constants(choose: Callable[[Costs], Any]) -> Any:
    """The integers chosen for the target platform. The compiler drops the code they rule out."""
    return platform.with_plan(choose, functools.partial(jax.tree.map, jnp.int32))


def _is_batch(rounds: Array) -> Array:
    return lane_count(rounds) >= choice.FEWEST_LANES


def _seconds_to_read(numbers: int, costs: Costs) -> float:
    return numbers * _NUMBER_BYTES * costs.byte


def _seconds_per_pass(level: Level, costs: Costs) -> float:
    reading = _seconds_to_read(level.reads + _PASS_VECTORS * level.width, costs)
    return reading + _PASS_LAUNCHES * costs.launch


def _seconds_per_newton_step(level: Level, costs: Costs) -> float:
    arithmetic = _FACTORING_SLOWDOWN * level.newton_flops * costs.flop
    # Cholesky's columns come one after another, each at about the price of a launch.
    launches = _NEWTON_LAUNCHES + level.capacity
    return arithmetic + launches * costs.launch + _NEWTON_WAITS * costs.wait


def _finish_in_arithmetic(level: Level) -> float:
    """The cost of a Newton step in passes where launches and waits do not count, as in a batch."""
    costs = platform.CPU._replace(launch=0, wait=0)
    return _seconds_per_newton_step(level, costs) / _seconds_per_pass(level, costs)


def _has_cheap_finish(level: Level) -> bool:
    return level.capacity > 0 and int(_finish_in_arithmetic(level)) <= _STEPS_BEFORE_FINISH[0]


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
    """The levels of each stage: those that want the same method, and can afford its vectors.

    Before a finish a cheap pass is best. Without one, it is the method that takes fewest gradients.
    """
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
