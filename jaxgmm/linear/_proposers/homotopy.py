"""The homotopy method for one elastic net (Osborne, Presnell and Turlach, 2000), step by step.

While the L1 strengths fall to their target, the solution moves along a line until a column enters
the support or leaves it. A step goes to that kink. The support lives in a masked buffer, with a
square root of the inverse of its Gram matrix, which either event changes by one rank-one update.
The inverse itself would lose twice the digits, which on a coherent dictionary is all of float32's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._core.node import Node, static
from jaxgmm._core.numerics import nonzero
from jaxgmm._jax.packs import Batch
from jaxgmm._problem import epsilon
from jaxgmm.linear._designs.base import finite_part
from jaxgmm.linear._problems import LinearProblem, LossProblem
from jaxgmm.linear._rows import entries_at

_NEVER = 2.0  # a share of the way that is past its end
# A column depends on the support if all but so many roundings of its square are explained.
_DEPENDENT_ROUNDINGS = 4
# The end is accurate once its equations hold to so many roundings of a correlation.
_ACCURATE_ROUNDINGS = 8
_MOST_REFINEMENTS = 3
# A lane that takes more steps than this for each slot is cycling.
_STEPS_PER_SLOT = 8
# Gradient steps are quicker on columns whose mean variance inflation factor is below the first,
# if more wait to enter than so many for each slot.
_MILD_INFLATION = 1.75
_WAITING_PER_SLOT = 3

# The phases of a lane. It is full if a column wants in, and no slot is empty.
MOVING, FULL, ENDED = range(3)


class Rows(NamedTuple):
    """The data that a Gram matrix has summed up."""

    gram: Any  # an `ImplicitGram`
    y: Array

    def correlations(self, w: Array) -> Array:
        design = self.gram.design
        return design.adjoint(self.gram.weigh(self.y - design.product(w)))


class Net(Node):
    """Minimise ⟨w, Gw⟩/2 − ⟨correlations, w⟩ + Σ l1·|w| + l2·w²/2, over w ≥ 0 if `positive`."""

    gram: Any  # a `StoredGram`
    rows: Any  # `Rows`, where they are known and the precision is low
    correlations: Array
    l1: Array
    l2: Array | None
    rate: Array  # along the way, the strengths are l1 + excess·rate
    size: Array  # of a correlation, roughly
    most_steps: Array
    positive: bool = static()


class Slots(NamedTuple):
    """The support. Integers are held as floats, so that one kernel writes all the fields."""

    columns: Array
    signs: Array  # 0 in an empty slot
    w: Array
    end: Array  # where w would arrive if there were no kink on the way


class Progress(NamedTuple):
    """Scalars, all of them floats for the same reason."""

    excess: Array
    phase: Array
    refinements: Array
    steps: Array


class State(NamedTuple):
    stacked_slots: Array
    # Its rows in used slots are a T with TTᵀ = G⁻¹. The others are an orthonormal basis of ker T.
    root: Array
    # For each column, −∇f at w. It is NaN on the support, and on columns that depend on it.
    correlations: Array
    stacked_progress: Array

    @property
    def slots(self) -> Slots:
        return Slots(*self.stacked_slots)

    @property
    def progress(self) -> Progress:
        return Progress(*self.stacked_progress)

    def with_progress(self, **changes: Any) -> "State":
        dtype = self.root.dtype
        fields = [jnp.asarray(field, dtype) for field in self.progress._replace(**changes)]
        return self._replace(stacked_progress=jnp.stack(fields))


def net_of(problem: LinearProblem, null_gradient: Array, most_steps: Array) -> Net | None:
    """None unless Ψ is an elastic net. The Gram matrix is still to be filled in."""
    w = jnp.zeros_like(null_gradient)
    screening = problem.scaled._screening
    elastic = None if screening is None else screening.elastic(w)
    if elastic is None:
        return None

    def by_column(strength: Array) -> Array:
        shape = jnp.broadcast_shapes(strength.shape, (len(w), 1)[: w.ndim])
        return jnp.broadcast_to(strength, shape).astype(w.dtype)

    l1, l2 = jax.tree.map(by_column, (elastic.l1, elastic.l2))
    finite = jnp.where(jnp.isfinite(l1), l1, 0)
    rows = None
    if isinstance(problem, LossProblem) and w.dtype == jnp.float32:
        rows = Rows(gram=problem.gram(), y=problem.observations.y)
    return Net(
        gram=None,
        rows=rows,
        correlations=-null_gradient,
        l1=l1,
        l2=l2,
        # The strengths fall in proportion. A column without one has the largest for the way.
        rate=jnp.where(finite > 0, finite, nonzero(jnp.max(finite))),
        size=problem.residual_scale,
        most_steps=most_steps.astype(w.dtype),
        positive=elastic.positive,
    )


def by_target(nets: Batch) -> Batch:
    """Each column of a matrix w as a lane."""
    count = nets.values.correlations.shape[-1]

    def of_matrix(leaf: Array, has_lanes: bool) -> tuple[Array, bool]:
        if leaf.shape[-1] == 1 and not has_lanes:
            return leaf[:, 0], False
        length = leaf.shape[-2]
        return jnp.broadcast_to(leaf, (nets.lanes, length, count)).mT.reshape(-1, length), True

    def of_scalar(leaf: Array, has_lanes: bool) -> tuple[Array, bool]:
        return (jnp.repeat(leaf, count) if has_lanes else leaf), has_lanes

    def convert(leaf: Array, has_lanes: bool) -> tuple[Array, bool]:
        return (of_matrix if leaf.ndim - has_lanes else of_scalar)(leaf, has_lanes)

    def without_design(net: Net) -> Net:
        return net._replace(rows=net.rows and net.rows._replace(gram=None))

    def with_design(net: Net, source: Net) -> Net:
        return net._replace(rows=net.rows and net.rows._replace(gram=source.rows.gram))

    bare = nets.part(without_design)
    pairs = jax.tree.map(convert, bare.values, bare.batched)
    values, batched = jax.tree.transpose(jax.tree.structure(bare.values), None, pairs)
    return Batch(
        with_design(values, nets.values), with_design(batched, nets.batched), nets.lanes * count
    )


def first_excess(net: Net) -> Array:
    """The least that holds w at 0."""
    return jnp.max((_sizes(net, net.correlations) - net.l1) / net.rate, initial=0)


def start(net: Net, capacity: int, live: Array) -> State:
    def zeros(*shape: int) -> Array:
        return jnp.zeros_like(net.correlations, shape=shape)

    blank = State(
        stacked_slots=zeros(len(Slots._fields), capacity),
        root=zeros(capacity, capacity) + jnp.eye(capacity, dtype=net.correlations.dtype),
        correlations=net.correlations,
        stacked_progress=zeros(len(Progress._fields)),
    )
    excess = first_excess(net)
    return blank.with_progress(excess=excess, phase=jnp.where(live & (excess > 0), MOVING, ENDED))


def widened(state: State, capacity: int) -> State:
    """With more slots, so that a lane that was full can go on."""
    spare = (0, capacity - len(state.root))
    is_spare = jnp.arange(capacity) >= len(state.root)
    state = state._replace(
        stacked_slots=jnp.pad(state.stacked_slots, ((0, 0), spare)),
        root=jnp.pad(state.root, spare) + jnp.diag(is_spare),
    )
    phase = state.progress.phase
    return state.with_progress(phase=jnp.where(phase == FULL, MOVING, phase))


def is_dense_and_mild(net: Net, state: State) -> Array:
    """Whether the support will grow much larger, and is so far well conditioned."""
    columns, signs, _, _ = state.slots
    squares = entries_at(jnp.diagonal(net.gram.matrix), columns.astype(jnp.int32))
    inflation = jnp.where(signs != 0, squares * jnp.sum(state.root**2, 1), 0)
    waiting = jnp.sum(_sizes(net, state.correlations) > net.l1)
    return (jnp.mean(inflation) < _MILD_INFLATION) & (waiting > _WAITING_PER_SLOT * len(signs))


def coefficients(net: Net, state: State) -> Array:
    """After a step of iterative refinement through X, which has digits that G lacks."""
    columns, signs, w, _ = state.slots
    columns = columns.astype(jnp.int32)

    def spread(w: Array) -> Array:
        places = jnp.zeros_like(state.correlations).at[columns]
        w = jnp.where(signs * w > 0, w, 0)
        return places.add(w, mode="promise_in_bounds", wrap_negative_indices=False)

    if net.rows is None:
        return spread(w)
    errors = _errors(net, net.rows.correlations(spread(w)), columns, signs, w)
    is_refined = (signs != 0) & (state.progress.excess == 0)
    move = state.root @ (jnp.where(is_refined, errors, 0) @ state.root)
    # Where columns nearly depend on each other, a move that is cut off in one would spoil the rest.
    share = jnp.min(jnp.where(signs * move < 0, -w / move, 1), initial=1)
    return spread(w + jnp.maximum(share, 0) * move)


def step(net: Net, state: State, filled: Array) -> State:
    """Goes to the next kink. Where there is none, it goes to the end and refines that.

    A lane that is not moving stays as it is. All slots past the first `filled` are empty.
    """
    columns, signs, w, end = state.slots
    excess, phase, refinements, steps = state.progress
    columns = columns.astype(jnp.int32)
    places = jnp.arange(len(w), dtype=jnp.int32)
    used = signs != 0
    at_end = net.gram.subtracted(net.correlations, columns, end, filled)

    # The ratio tests: at what share of the way a column meets its strength, or a w meets 0.
    side = 1 if net.positive else _sign(at_end)
    slack = net.l1 + excess * net.rate - side * state.correlations
    entry_share = jnp.min(_crossings(slack, side * at_end - net.l1))
    exit_share, empty = _in_one_sweep(
        least=(_crossings(signs * w, -signs * end), jnp.where(used, len(w), places).astype(w.dtype))
    )
    newcomer = _index(entry_share, len(at_end))

    is_moving = phase == MOVING
    leaves = is_moving & (exit_share < 1) & (exit_share <= entry_share)
    is_due = is_moving & (entry_share < 1) & ~leaves
    arrives = is_moving & ~leaves & ~is_due
    is_full = is_due & (empty == len(w))
    knocks = is_due & ~is_full
    share = jnp.minimum(jnp.minimum(entry_share, exit_share), 1)
    share = jnp.where(is_moving & ~is_full, share, 0)
    slot = jnp.where(knocks, empty.astype(jnp.int32), _index(exit_share, len(w)))
    is_new = knocks & (places == slot)
    is_old = leaves & (places == slot)

    # Each of the three events moves the end along the inverse times one vector.
    columns = jnp.where(is_new, newcomer, columns)
    signs = jnp.where(is_new, _sign(entries_at(at_end, columns)), signs)
    errors = _errors(net, at_end, columns, signs, end)
    products = net.gram.entries(newcomer, columns)
    if net.l2 is not None:
        products += jnp.where(is_new, entries_at(net.l2, columns), 0)
    vector = jnp.where(knocks, -products, jnp.where(leaves, is_old, errors))
    vector = jnp.where((used | is_new) & is_moving, vector, 0)
    half = jnp.where(used, vector, 0) @ state.root
    direction = jnp.where(used, state.root @ half, is_new)

    curvature, residual, own_square, changed, old_sign = _in_one_sweep(
        sums=(
            half**2 + jnp.where(is_new, vector, 0),  # for a newcomer, minus its Schur complement
            jnp.where(is_new, errors, jnp.where(is_old, end, 0)),
            jnp.where(knocks, jnp.where(is_new, -vector, 0), vector**2),
            jnp.where(is_new | is_old, columns + 1, 0).astype(w.dtype),
            jnp.where(is_old, signs, 0),
        )
    )
    enters = knocks & (-curvature > _DEPENDENT_ROUNDINGS * epsilon(w) * own_square)
    weight = jnp.where(enters | leaves, -1 / curvature, 0)
    stays = jnp.where(is_new, enters, used & ~is_old)
    new_end = jnp.where(stays, end + jnp.where(arrives, 1, weight * residual) * direction, 0)
    slots = Slots(
        columns=columns.astype(w.dtype),
        signs=jnp.where(stays, signs, 0),
        w=jnp.where(stays, jnp.where(arrives, end, w + share * (end - w)), 0),
        end=new_end,
    )

    excess *= 1 - share
    correlations = jnp.where(
        jnp.arange(len(at_end), dtype=w.dtype) + 1 == changed,
        jnp.where(leaves, old_sign, jnp.nan) * (net.l1 + excess * net.rate),
        state.correlations + share * (at_end - state.correlations),
    )

    # A newcomer's row of the kernel joins the others, and that of a leaver is projected out.
    scale = lax.rsqrt(jnp.abs(curvature))
    is_replaced = is_old | (is_new & enters)
    shares = jnp.where(is_replaced, scale, jnp.where(enters, scale, weight) * direction)
    row = entries_at(state.root, slot)
    root = jnp.where(is_replaced[:, None], 0, state.root) + shares[:, None] * row[None]

    refinements += arrives
    steps += is_moving & ~is_full
    is_accurate = own_square <= len(w) * (_ACCURATE_ROUNDINGS * epsilon(w) * net.size) ** 2
    has_ended = arrives & (is_accurate | (refinements >= _MOST_REFINEMENTS))
    has_ended |= is_moving & (steps >= jnp.minimum(net.most_steps, _STEPS_PER_SLOT * len(w)))
    phase = jnp.where(has_ended, ENDED, jnp.where(is_full, FULL, phase))
    return State(
        stacked_slots=jnp.stack(slots),
        # The test also makes XLA vectorise a narrow update along its rows, at four times the speed.
        root=finite_part(root),
        correlations=correlations,
        stacked_progress=jnp.stack([excess, phase, refinements, steps]),
    )


def _errors(net: Net, correlations: Array, columns: Array, signs: Array, w: Array) -> Array:
    """In the equations of the support, at the final strengths."""
    errors = entries_at(correlations, columns) - signs * entries_at(net.l1, columns)
    return errors if net.l2 is None else errors - entries_at(net.l2, columns) * w


def _sizes(net: Net, correlations: Array) -> Array:
    return correlations if net.positive else jnp.abs(correlations)


def _sign(values: Array) -> Array:
    return jnp.where(values < 0, -1, jnp.ones_like(values))


def _in_one_sweep(least: tuple[Array, ...] = (), sums: tuple[Array, ...] = ()) -> Any:
    terms = least or sums
    operation = lax.min if least else lax.add
    first = (np.array(np.inf if least else 0, terms[0].dtype),) * len(terms)
    return lax.reduce(terms, first, lambda a, b: tuple(map(operation, a, b)), (0,))


def _crossings(slack: Array, violation: Array) -> Array:
    """The share of the way at which each slack turns into a violation, marked with its index.

    A CPU takes eight times as long for `argmin` as for `min`, so the index replaces the share's
    last digits. A kink that they misplace is found by the next step, at a share of 0.
    """
    is_crossed = (violation > 0) & (slack == slack)
    slack = jnp.maximum(slack, 0)
    # Below the least normal number, the index would be flushed to 0.
    shares = jnp.maximum(slack / (slack + violation), jnp.finfo(slack.dtype).tiny)
    bits = _bits(jnp.where(is_crossed, shares, _NEVER))
    marked = bits & ~_index_mask(len(bits)) | jnp.arange(len(bits), dtype=bits.dtype)
    return lax.bitcast_convert_type(marked, slack.dtype)


def _index(crossing: Array, count: int) -> Array:
    return jnp.minimum((_bits(crossing) & _index_mask(count)).astype(jnp.int32), count - 1)


def _bits(values: Array) -> Array:
    return lax.bitcast_convert_type(values, jnp.dtype(f"int{jnp.finfo(values.dtype).bits}"))


def _index_mask(count: int) -> int:
    return 2 ** (count - 1).bit_length() - 1
