"""One centred copy of X for the lanes of a batch of weights.

Each lane has its own means. It can take the little by which they differ from a shared centre off
its products, but a centre far away would cost it digits. So the batch is solved in turns, each
for the lanes that one centre suits. On most data the first turn serves all.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core import tree
from jaxgmm._jax.lanes import any_lane, of_least_lane, zeros_for
from jaxgmm._jax.sharding import match_sharding
from jaxgmm.linear._designs.base import Rescaled
from jaxgmm.linear._designs.dense import Dense
from jaxgmm.linear._designs.digits import DoubleWord
from jaxgmm.linear._pipeline.precondition import Preconditioned
from jaxgmm.linear._request import Request

T = TypeVar("T")

# The share of a product's digits that a centre may cost: 5 deviations in float32, 37 in float64.
_SHARE_OF_DIGITS = 0.1


def with_shared_design(
    solve: Callable[[Request, Preconditioned], T], request: Request, conditioned: Preconditioned
) -> T:
    """`solve(request, conditioned)`, which must skip a lane that is not `valid`. No derivatives."""
    data = request.data
    design = data.design
    # A product with a sparse design takes a number for each entry and lane anyway.
    if not (data.weights_may_have_lanes and isinstance(design, Dense)):
        return solve(request, conditioned)
    moments = conditioned.moments
    matters = (conditioned.factor != 0) & conditioned.valid & conditioned.in_range
    own = moments.centre.map(lambda part: jnp.where(jnp.isfinite(part), part, 0))
    eps = float(jnp.finfo(moments.deviation.dtype).eps)
    spread = moments.deviation if moments.bulk_spread is None else moments.bulk_spread
    reach = jnp.where(matters, eps**-_SHARE_OF_DIGITS * spread, jnp.inf)

    @jax.jit
    def solve_at(centre: DoubleWord, served: Array) -> T:
        mean = jnp.where(matters, own.minus(centre) + moments.rest, 0)
        shared = Rescaled(design=design.less(centre), mean=mean, factor=conditioned.factor)
        return solve(request, conditioned.on(shared)._replace(valid=conditioned.valid & served))

    if not data.centres:
        return solve_at(DoubleWord(jnp.zeros(reach.shape, reach.dtype)), jnp.bool_(True))

    def turn(carry: tuple[Array, T]) -> tuple[Array, T]:
        waiting, results = carry
        centre = _centre_for(waiting, own, reach, design.matrix[0, 0])
        served = waiting & jnp.all(jnp.abs(own.minus(centre)) <= reach)
        return waiting & ~served, tree.select(served, solve_at(centre, served), results)

    blank = zeros_for(solve_at, own, conditioned.valid)
    depends_on_all = jnp.any(jnp.stack([jnp.any(leaf != leaf) for leaf in jax.tree.leaves(blank)]))
    start = match_sharding(depends_on_all, (jnp.bool_(True), blank))
    return lax.while_loop(lambda carry: any_lane(carry[0]), turn, start)[1]


def _centre_for(waiting: Array, own: DoubleWord, reach: Array, of_design: Array) -> DoubleWord:
    """A centre that suits the first waiting lane, and is likely to suit the others.

    In each column it is that of the lane with the least reach, if the first can use that.
    """
    narrowest = of_least_lane(jnp.where(waiting, reach, jnp.inf), own, of_design)
    order = jnp.broadcast_to(jnp.where(waiting, 0, 1), reach.shape)
    first, first_reach = of_least_lane(order, (own, reach), of_design)
    suits = jnp.abs(first.minus(narrowest)) <= first_reach
    return jax.tree.map(lambda a, b: jnp.where(suits, a, b), narrowest, first)
