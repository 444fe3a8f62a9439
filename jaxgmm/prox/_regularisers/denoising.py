"""The prox of total variation along a vector."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._linalg.scans import run_means
from jaxgmm._objective.parameters import times
from jaxgmm.prox._regularisers.level_sets import find_jumps


@jax.jit
def denoise(v: Array, threshold: Array) -> Array:
    """The x that minimises ‖x − v‖²/2 + threshold·Σ|x[i+1] − x[i]|, for a real vector v.

    Each flat run sits at its mean, moved by `threshold` towards each neighbour.
    """
    if v.size < 2:
        return v
    jumps = find_jumps(*lax.stop_gradient((v, threshold, threshold))).signs
    starts = jnp.pad((jumps != 0) | (threshold == 0), (1, 0), constant_values=True)
    # Adding the shifts to the means, and not to v, keeps a large threshold from swamping the data.
    shifts = jnp.diff(jnp.pad(jumps, 1))
    means, mean_shifts = jax.vmap(run_means, (0, None))(jnp.stack([v, shifts]), starts)
    return jnp.where(jnp.all(jnp.isfinite(v)), means + times(threshold, mean_shifts), jnp.nan)
