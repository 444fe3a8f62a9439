"""Rounding x so that Kx keeps its zeros.

Rounding each entry alone leaves noise in every entry of Kx, for which a large strength charges
more than the tolerance of float32 allows. Babai's nearest-plane algorithm (1986) rounds one entry
after another, and has the later ones make up for the earlier.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.numerics import largest, unit_for

# The weight of a move of x beside that of Kx/‖K‖. x may stray by about its inverse, in roundings.
_STIFFNESS = 2e-4
_HEADROOM = 4


def on_grid(x: Array, spacing: Array) -> Array:
    return jnp.round(x / spacing) * spacing


def spacing_for(x: Array) -> Array:
    """The spacing of floats at a few times the largest entry, so small multiples are exact."""
    return _HEADROOM * jnp.finfo(x.dtype).eps * unit_for(largest(x))


def nearest(matrix: Array, target: Array, spacing: Array) -> Array:
    """A vector of multiples of `spacing` near `target`, and with an image nearer still."""
    size = target.size
    stacked = jnp.concatenate([matrix, _STIFFNESS * jnp.eye(size, dtype=matrix.dtype)])
    triangle = jnp.linalg.qr(stacked, mode="r")

    def round_one(errors: Array, index: Array) -> tuple[Array, Array]:
        row = triangle[index]
        entry = on_grid(target[index] - row @ errors / row[index], spacing)
        return errors.at[index].set(entry - target[index]), entry

    return lax.scan(round_one, jnp.zeros_like(target), jnp.arange(size), reverse=True)[1]
