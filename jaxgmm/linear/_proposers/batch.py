"""The choice of proposers for a batch of least-squares fits.

The homotopy is exact, and its cost grows with the cube of the support. So it goes first, up to a
capacity, and the splitting takes the lanes that outgrow that, and all other convex penalties.
"""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._jax.packs import Batch
from jaxgmm.linear._designs.gram import ImplicitGram, StoredGram
from jaxgmm.linear._problems import LinearProblem
from jaxgmm.linear._proposers import homotopy, inverses, splitting, tiers
from jaxgmm.linear._proposers.homotopy import Net
from jaxgmm.linear._proposers.splitting import Goal

FEWEST_LANES = 16
_MOST_COLUMNS = 2**14  # their Gram matrix takes a gigabyte in float32
# A lane repays so many columns of a Gram matrix, and so many rows of an inverse.
_GRAM_COLUMNS_PER_LANE = 64
_INVERTED_ROWS_PER_LANE = 16
# Lanes that share no design get a Gram matrix each, if it is small and not much larger than X.
_MOST_OWN_COLUMNS = 256
_MOST_OWN_COLUMNS_PER_ROW = 4
# The capacities of the tiers. Beyond a share of the columns, the splitting is quicker.
_FIRST_CAPACITY = 32
_MIDDLE_CAPACITY = 128
_TOP_CAPACITY_BOUNDS = (64, 256)
_COLUMNS_PER_SLOT = 3.25


class Job(NamedTuple):
    """What the proposers know of one lane. It is made outside the `vmap`, to see what is shared."""

    goal: Goal
    hessian: StoredGram | ImplicitGram
    net: Net | None


class Proposal(NamedTuple):
    w: Array
    steps: Array


class Choice(NamedTuple):
    capacities: tuple[int, ...]  # of the homotopy; none if it does not run
    splits: bool


def suits(problem: LinearProblem) -> bool:
    """Whether a batch of such problems may get a proposal."""
    return problem.least_squares and problem.scaled._traits.convex


def job_of(goal: Goal, gram: StoredGram | None, null_gradient: Array) -> Job:
    return Job(
        goal=goal,
        hessian=goal.problem.gram() if gram is None else gram,
        net=homotopy.net_of(goal.problem, null_gradient, goal.most_steps),
    )


def choose(jobs: Batch, n: int) -> Choice | None:
    """None if the lanes would not repay the set-up. Each column of a matrix w counts as one."""
    p, *targets = jobs.part(lambda job: job.goal.start).shapes.shape
    lanes = jobs.lanes * math.prod(targets)
    if lanes < FEWEST_LANES or p > _MOST_COLUMNS:
        return None
    is_shared = jobs.part(lambda job: job.hessian).is_shared
    if isinstance(jobs.values.hessian, StoredGram):
        has_gram = True
    elif is_shared:
        has_gram = p <= _GRAM_COLUMNS_PER_LANE * lanes
    else:
        has_gram = p <= min(_MOST_OWN_COLUMNS, _MOST_OWN_COLUMNS_PER_ROW * n)
    net = jobs.values.net
    splits = is_shared and min(n, p) <= _INVERTED_ROWS_PER_LANE * lanes
    if net is None or not has_gram or (targets and not is_shared):
        return Choice(capacities=(), splits=True) if splits else None
    # Without a ridge, no more columns are independent than X has rows.
    largest = min(n, p) if net.l2 is None else p
    low, high = _TOP_CAPACITY_BOUNDS
    share = int(p / _COLUMNS_PER_SLOT) // _FIRST_CAPACITY * _FIRST_CAPACITY
    top = StoredGram.whole_blocks(min(largest, max(share, low), high))
    lower = [size for size in (_FIRST_CAPACITY, _MIDDLE_CAPACITY) if size + _FIRST_CAPACITY <= top]
    return Choice(capacities=(*lower, top), splits=splits and top < largest)


def propose(jobs: Batch, choice: Choice, live: Array) -> Proposal:
    """A lane that is not live keeps its start."""
    goals = jobs.part(lambda job: job.goal)
    start, most_steps = goals.part(lambda goal: (goal.start, goal.most_steps)).spread()
    proposal = Proposal(w=start, steps=jnp.zeros_like(live, jnp.int32))
    hessians = jobs.part(lambda job: job.hessian)
    grams = hessians
    if choice.capacities:
        grams = _stored(hessians)
        ladder = tiers.Tiers(choice.capacities, has_rival=choice.splits)
        codes = _by_homotopy(jobs.part(lambda job: job.net), grams, live, ladder)
        proposal = Proposal(w=jax.vmap(_better_start)(start, codes), steps=codes.steps)
        live &= ~codes.has_ended
    if not choice.splits:
        return proposal
    goals = goals.with_lanes(start=proposal.w, most_steps=most_steps - proposal.steps)
    gram = hessians.values if inverses.is_wide(hessians.values) else grams.values
    w, passes = splitting.solve(goals, inverses.of(gram), live)
    return Proposal(w=w, steps=proposal.steps + passes)


def _better_start(start: Array, codes: tiers.Codes) -> Array:
    """A homotopy that stopped on its way has improved on 0, but hardly on a warm start."""
    is_better = (codes.steps > 0) & (codes.has_ended | ~tree.any(start != 0))
    return jnp.where(is_better, codes.w, start)


def _stored(hessians: Batch) -> Batch:
    if isinstance(hessians.values, StoredGram):
        return hessians
    is_shared = hessians.is_shared
    gram = hessians.values.stored() if is_shared else hessians.map(ImplicitGram.stored)
    return Batch(gram, jax.tree.map(lambda _: not is_shared, gram), hessians.lanes)


def _by_homotopy(nets: Batch, grams: Batch, live: Array, ladder: tiers.Tiers) -> tiers.Codes:
    """The columns of a matrix w run as lanes of their own."""
    lanes = nets.lanes
    has_targets = nets.shapes.correlations.ndim == 2
    if has_targets:
        nets = homotopy.by_target(nets)
        live = jnp.repeat(live, nets.lanes // lanes)
    values = nets.values._replace(gram=grams.values)
    batched = nets.batched._replace(gram=grams.batched)
    codes = tiers.solve(Batch(values, batched, nets.lanes), live, ladder)
    if not has_targets:
        return codes
    w, steps, has_ended = (leaf.reshape(lanes, -1, *leaf.shape[1:]) for leaf in codes)
    return tiers.Codes(w=w.mT, steps=jnp.max(steps, 1), has_ended=jnp.all(has_ended, 1))
