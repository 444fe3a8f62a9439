"""The Euclidean projection on the simplex."""

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.numerics import nonzero, with_derivatives_of

# The first pass measures heights from the largest entry, so that `total` is not lost beside it.
# The second measures them from the level that this gives, so that small entries are not lost.
_PASSES = 2


def project_on_simplex(v: Array, total: ArrayLike = 1.0) -> Array:
    """The point nearest to a real `v` whose entries are non-negative and sum to `total`.

    It is max(v − level, 0), and sorting finds the level (Held, Wolfe and Crowder, 1974). Entries
    of -inf, or of the least float, get no weight, so they can mask slots. A NaN spreads to all.
    """
    total = jnp.asarray(total, v.dtype)
    ranked = jnp.sort(lax.stop_gradient(v), axis=None)[::-1]
    ranks = jnp.arange(1, v.size + 1, dtype=v.dtype)
    level = ranked[0]
    for _ in range(_PASSES):
        heights = ranked - level
        levels = (jnp.cumsum(heights) - lax.stop_gradient(total)) / ranks
        # The level is within `total` of the top. Sums of entries far below that may overflow.
        is_above = heights > jnp.maximum(levels, -lax.stop_gradient(total))
        last = jnp.maximum(jnp.sum(is_above) - 1, 0)
        level += levels[last]

    # On its support the projection is affine, and this form of it carries the derivatives.
    # XLA may recompute v here, and round it otherwise than it did for the sort: hence the margin.
    support = ~(v < ranked[last] - jnp.maximum(ranked[last] - level, 0) / 2)
    heights = jnp.where(support, v - level, 0)
    excess = (jnp.sum(heights) - total) / jnp.sum(support, dtype=v.dtype)
    affine = jnp.where(support, heights - excess, 0)

    clipped = jnp.maximum(affine, 0)
    feasible = clipped * (total / nonzero(jnp.sum(clipped)))
    return with_derivatives_of(feasible, affine)
