"""The active set for a batch: lane after lane in one kernel on a CPU, or all lanes at once."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._jax import native
from jaxgmm._jax.packs import Batch, in_packs, put, unnested
from jaxgmm.linear._designs.gram import StoredGram
from jaxgmm.linear._proposers.active_set import steps, working_set
from jaxgmm.linear._proposers.active_set import support as supports
from jaxgmm.linear._proposers.active_set.buffers import Buffers, Looped, Masked
from jaxgmm.linear._proposers.active_set.job import Codes, Job, blank_codes
from jaxgmm.linear._proposers.active_set.support import Gram, Net, Support

# Once so many more lanes have run out of slots than have not, the rest are left to the rival.
_MOST_OVERFLOWS = 4


class Route(NamedTuple):
    """How the active set runs."""

    # Where the products of columns come from: the Gram matrix, rows of it that are formed as their
    # columns enter, or the Gram matrix of a working set.
    source: Literal["gram", "rows", "working set"]
    capacity: int
    at_once: int | None  # lanes in `Masked` form; None for one after another
    has_rival: bool  # another proposer takes the lanes that run out of slots


def solve(jobs: Batch, route: Route) -> Codes:
    """With an axis of lanes, and then one of strengths."""
    if route.at_once is not None:
        return _all_at_once(jobs, route)

    @jax.custom_batching.sequential_vmap
    def in_turn(values: Job) -> Codes:
        return _in_turn(jobs._replace(values=values), route)

    return in_turn(jobs.values)


def _in_turn(jobs: Batch, route: Route) -> Codes:
    if route.source == "working set":
        return jobs.in_turn(lambda job: working_set.solve(job, route.capacity))
    if jobs.part(lambda job: job.hessian).is_shared:
        return _in_one_kernel(jobs, route)
    codes = jobs.in_turn(lambda job: _in_one_kernel(Batch.of_one(job), route))
    return jax.tree.map(lambda leaf: leaf[:, 0], codes)


def _in_one_kernel(jobs: Batch, route: Route) -> Codes:
    """For lanes that share their Hessian."""
    buffers = Looped()
    gram, columns = _sources(jobs.values, route)
    jobs = jobs.part(lambda job: job._replace(hessian=None))
    count = len(jobs.shapes.l1)

    def kernel(values: Job, gram: Gram, columns: Any, support: Support, table: Codes) -> Codes:
        def lane(index: Array, carry: tuple[Support, Codes, Array]) -> tuple[Support, Codes, Array]:
            support, table, overflows = carry
            job = native.phase(jobs._replace(values=values).lane)(index)
            if route.has_rival:
                job = job._replace(
                    most_steps=jnp.where(overflows < _MOST_OVERFLOWS, job.most_steps, 0)
                )

            def fit_next(strength: Array, carry: tuple[Support, Codes]) -> tuple[Support, Codes]:
                support, codes = _fit(buffers, job, gram, columns, strength, carry[0])
                return support, native.phase(_with_row)(carry[1], index * count + strength, codes)

            support = native.phase(_begin)(buffers, job, gram, support)
            support, table = buffers.repeat(count, fit_next, (support, table))
            change = jnp.where(support.top == route.capacity, 1, -jnp.sign(support.top))
            return support, table, jnp.maximum(overflows + change, 0)

        return buffers.repeat(jobs.lanes, lane, (support, table, support.top))[1]

    like = jobs.lane(0)
    blank = supports.blank(buffers, gram, route.capacity, like.correlations)
    operands = jobs.values, gram, columns, blank, blank_codes(like, jobs.lanes * count)
    return unnested(native.as_one_kernel(kernel, *operands), jobs.lanes)


def _with_row(table: Codes, index: Array, codes: Codes) -> Codes:
    return jax.tree.map(lambda leaf, row: Looped().put(leaf, index, row), table, codes)


def _all_at_once(jobs: Batch, route: Route) -> Codes:
    """For one strength, in packs of lanes."""
    buffers = Masked()
    is_shared = jobs.part(lambda job: job.hessian).is_shared
    shared = _sources(jobs.values, route) if is_shared else None

    def lane(job: Job) -> Codes:
        gram, columns = shared or _sources(job, route)
        support = _begin(
            buffers, job, gram, supports.blank(buffers, gram, route.capacity, job.correlations)
        )
        _, codes = _fit(buffers, job, gram, columns, jnp.int32(0), support)
        return jax.tree.map(lambda leaf: leaf[None], codes)

    def on_pack(chosen: Array, codes: Codes) -> Codes:
        return put(codes, chosen, jobs.take(chosen).map(lane))

    assert route.at_once is not None
    if route.at_once >= jobs.lanes:
        return jobs.map(lane)
    blank = jobs.map(lambda job: blank_codes(job, 1))
    return in_packs(jobs.map(lambda job: job.most_steps > 0), route.at_once, on_pack, blank)


def _sources(job: Job, route: Route) -> tuple[Gram, Array | None]:
    """The products of the columns, and where residuals are wanted the columns themselves."""
    hessian = job.hessian
    if isinstance(hessian, StoredGram):
        return Gram(matrix=hessian.matrix), None
    columns = None if job.y is None else hessian.factor().T
    if route.source == "rows":
        return Gram(design=hessian.factor()), columns
    return Gram(matrix=hessian.stored().matrix), columns


def _begin(buffers: Buffers, job: Job, gram: Gram, scratch: Support) -> Support:
    if job.start is None:
        return supports.emptied(scratch)
    return supports.holding(buffers, job.net(buffers, jnp.int32(0)), gram, scratch, job.start)


def _fit(
    buffers: Buffers, job: Job, gram: Gram, columns: Array | None, strength: Array, support: Support
) -> tuple[Support, Codes]:
    net = buffers.phase(job.net)(buffers, strength)
    if job.needs_factoring:
        support = buffers.phase(supports.factored)(buffers, net, gram, support)
    support, count, has_ended = buffers.phase(steps.descend)(buffers, net, gram, support)
    w, residuals = support.w, None
    if columns is not None:
        w, residuals = buffers.phase(_polished)(buffers, net, support, columns, job.y)
    w = buffers.phase(supports.coefficients)(buffers, support._replace(w=w), job.correlations)
    return support, Codes(w=w, residuals=residuals, steps=count, has_ended=has_ended)


def _polished(
    buffers: Buffers, net: Net, support: Support, columns: Array, y: Array
) -> tuple[Array, Array]:
    """w after a step of iterative refinement through X, which has digits that G lacks.

    The residuals take that step without rounding it into w, which makes them a sharp dual point.
    """

    def less(start: Array, w: Array) -> Array:
        return buffers.combine(start, columns, -w, support.top, support.columns)

    @buffers.phase
    def newton_step(residuals: Array) -> Array:
        correlations = buffers.phase(buffers.inners)(
            columns, residuals, support.top, support.columns
        )
        errors = supports.errors_at(net, support, correlations)
        return buffers.solve(support.root, errors, support.used, support.top)[1]

    @buffers.phase
    def moved(move: Array) -> Array:
        w = support.w + move
        crosses = buffers.maxima((support.signs * w < 0).astype(w.dtype), 1)[0] > 0
        return jnp.where(crosses, support.w, w)

    residuals = buffers.phase(less)(y, support.w)
    move = newton_step(residuals)
    return moved(move), buffers.phase(less)(residuals, move)
