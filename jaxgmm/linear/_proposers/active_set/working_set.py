"""The active set on a large X, of which it sees only the Gram matrix of a working set.

Each round prices all columns by a product with X, exchanges the least useful columns of the set
for the most useful ones outside it, and goes on from the support that it has. Only the newcomers'
rows of the Gram matrix are formed, and the set widens as the support grows.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._jax import native
from jaxgmm._jax.lanes import while_any
from jaxgmm.linear._designs.gram import ImplicitGram
from jaxgmm.linear._proposers.active_set import steps
from jaxgmm.linear._proposers.active_set import support as supports
from jaxgmm.linear._proposers.active_set.buffers import CHUNK, Looped, Masked, take
from jaxgmm.linear._proposers.active_set.job import Codes, Job
from jaxgmm.linear._proposers.active_set.steps import Outcome
from jaxgmm.linear._proposers.active_set.support import EMPTY, Gram, Net, Support

# The most columns that join in a round.
NEWCOMERS = CHUNK
# The set has at least so many places for each column of the support.
_ROOM = 1.5
_MOST_ROUNDS = 64


class _Set(NamedTuple):
    columns: Array  # of X, for each place, or EMPTY
    vectors: Array  # those columns as rows, times the roots of the weights
    gram: Array
    width: Array  # the places from here on are empty


class _Round(NamedTuple):
    chosen: _Set
    support: Support  # its columns are places of the set
    w: Array
    correlations: Array  # of all columns, at w
    steps: Array
    rounds: Array
    has_ended: Array  # on the set


def solve(job: Job, capacity: int) -> Codes:
    """The set has as many places as the support has slots."""
    buffers = Looped()
    zeros = jnp.zeros_like(job.gradient, shape=capacity)
    support = supports.blank(buffers, Gram(), capacity, zeros)
    chosen = _Set(
        columns=support.columns,
        vectors=jnp.zeros_like(zeros, shape=(capacity, job.hessian.design.shape[0])),
        gram=jnp.zeros_like(zeros, shape=(capacity, capacity)),
        width=support.top,
    )
    none = support.top
    first = _Round(
        chosen=chosen,
        support=support,
        w=jnp.zeros_like(job.gradient),
        correlations=-job.gradient,
        steps=none,
        rounds=none,
        has_ended=none == 0,
    )
    if job.start is not None:
        first = _from_start(job, first)

    def fit_next(old: _Round, strength: Array) -> tuple[_Round, Codes]:
        net = job.net(buffers, strength)

        def is_open(now: _Round) -> Array:
            return (now.rounds == 0) | jnp.any(_outside(now.chosen, _priority(net, now)) > 0)

        def goes_on(now: _Round) -> Array:
            may_go_on = (now.steps < net.most_steps) & (now.rounds < _MOST_ROUNDS)
            return may_go_on & now.has_ended & is_open(now)

        fresh = old._replace(steps=none, rounds=none, has_ended=old.support.top < capacity)
        last = while_any(goes_on, lambda now, _: _round(job, net, now), fresh)
        return last, Codes(last.w, None, last.steps, has_ended=last.has_ended & ~is_open(last))

    return lax.scan(fit_next, first, jnp.arange(len(job.l1), dtype=jnp.int32))[1]


def _from_start(job: Job, first: _Round) -> _Round:
    """A set and a support that hold the nonzeros of the start, unless they are too many."""
    assert job.start is not None
    buffers = Looped()
    count = jnp.sum(job.start != 0, dtype=jnp.int32)
    fits = (count < len(first.support.w)) & (job.most_steps > 0)
    w = jnp.where(fits, job.start, 0)
    priority = jnp.where(w != 0, jnp.inf, -jnp.inf).astype(jnp.float32)

    def is_short(chosen: _Set) -> Array:
        return jnp.any(_outside(chosen, priority) > 0)

    chosen = while_any(
        is_short, lambda now, _: _exchanged(job.hessian, now, priority, count), first.chosen
    )
    on_set = jnp.where(chosen.columns == EMPTY, 0, take(w, chosen.columns))
    net = _on_set(job.net(buffers, jnp.int32(0)), chosen)
    support = supports.holding(Masked(), net, Gram(), first.support, on_set)
    correlations = -job.gradient - job.hessian.product(w)
    return first._replace(chosen=chosen, support=support, w=w, correlations=correlations)


def _round(job: Job, net: Net, old: _Round) -> _Round:
    priority = _priority(net, old)
    # A column whose coefficient is 0 may still hold a slot.
    held = jnp.where(old.support.used, take(old.chosen.columns, old.support.columns), EMPTY)
    priority = priority.at[held].set(jnp.inf, mode="drop", wrap_negative_indices=False)
    is_needed = jnp.any(_outside(old.chosen, priority) > 0)
    chosen = native.repeat(
        is_needed,
        lambda _, now: _exchanged(job.hessian, now, priority, old.support.top),
        old.chosen,
    )

    def kernel(net: Net, chosen: _Set, support: Support, is_first: Array) -> tuple[Outcome, Array]:
        """With the image of the new w, for which the columns of the support suffice."""
        buffers = Looped()
        gram = Gram(matrix=chosen.gram, width=chosen.width)
        if job.needs_factoring:
            factor = functools.partial(supports.factored, buffers, net, gram)
            support = buffers.when(is_first, factor, support)
        outcome = native.phase(steps.descend)(buffers, net, gram, support)
        support = outcome.support
        zeros = jnp.zeros_like(chosen.vectors[0])
        image = buffers.combine(zeros, chosen.vectors, support.w, support.top, support.columns)
        return outcome, image

    on_set = _on_set(net, chosen)._replace(most_steps=net.most_steps - old.steps)
    outcome, image = native.as_one_kernel(kernel, on_set, chosen, old.support, old.rounds == 0)
    support = outcome.support
    columns = jnp.where(support.used, take(chosen.columns, support.columns), EMPTY)
    w = jnp.zeros_like(old.w).at[columns].set(support.w, mode="drop", wrap_negative_indices=False)
    roots = jnp.sqrt(job.hessian.weights)
    return _Round(
        chosen=chosen,
        support=support,
        w=w,
        correlations=net.correlations - job.hessian.design.adjoint(roots * image),
        steps=old.steps + outcome.steps,
        rounds=old.rounds + 1,
        has_ended=outcome.has_ended,
    )


def _priority(net: Net, now: _Round) -> Array:
    """By how much each column exceeds its strength. Sorting is far quicker in float32."""
    sizes = now.correlations if net.positive else jnp.abs(now.correlations)
    return ((sizes - net.l1) / net.size).astype(jnp.float32)


def _outside(chosen: _Set, priority: Array) -> Array:
    return priority.at[chosen.columns].set(-jnp.inf, mode="drop", wrap_negative_indices=False)


def _on_set(net: Net, chosen: _Set) -> Net:
    correlations, l1, l2 = jax.tree.map(
        lambda vector: take(vector, chosen.columns), (net.correlations, net.l1, net.l2)
    )
    return net._replace(
        correlations=correlations, l1=jnp.where(chosen.columns == EMPTY, jnp.inf, l1), l2=l2
    )


def _exchanged(hessian: ImplicitGram, old: _Set, priority: Array, support_size: Array) -> _Set:
    """Pairs the most urgent outsiders with the least urgent places, and swaps where that gains."""
    capacity = len(old.columns)
    wanted = (_ROOM * support_size.astype(jnp.float32)).astype(jnp.int32) // CHUNK * CHUNK + CHUNK
    width = jnp.clip(wanted, old.width, capacity)
    of_places = jnp.where(old.columns == EMPTY, -jnp.inf, take(priority, old.columns))
    of_places = jnp.where(jnp.arange(capacity, dtype=jnp.int32) < width, of_places, jnp.inf)
    of_newcomers, newcomers = lax.top_k(_outside(old, priority), NEWCOMERS)
    less_of_places, places = lax.top_k(-of_places, NEWCOMERS)
    members = jnp.where(of_newcomers > -less_of_places, newcomers, take(old.columns, places))
    columns = old.columns.at[places].set(members, unique_indices=True)

    roots = jnp.sqrt(hessian.weights).reshape(1, -1)
    of_members = hessian.design.columns(jnp.maximum(members, 0)) * roots
    vectors = old.vectors.at[places].set(of_members, unique_indices=True)

    def write_chunk(index: Array, gram: Array) -> Array:
        of_chunk = lax.dynamic_slice_in_dim(vectors, index * CHUNK, CHUNK)
        products = jnp.tensordot(of_members, of_chunk, (1, 1))
        chunk = index * CHUNK + jnp.arange(CHUNK, dtype=jnp.int32)
        gram = gram.at[places[:, None], chunk[None]].set(products, unique_indices=True)
        return gram.at[chunk[:, None], places[None]].set(products.T, unique_indices=True)

    gram = native.repeat(width // CHUNK, write_chunk, old.gram)
    return _Set(columns=columns, vectors=vectors, gram=gram, width=width)
