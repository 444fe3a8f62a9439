"""One number that tells whether a pytree of arrays has changed.

It is integer arithmetic on the bits, so neither the device nor the order of a sum affects it.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The odd number nearest to 2³² over the golden ratio, as in Knuth's multiplicative hashing.
_MULTIPLIER = np.uint32(0x9E3779B9)
_HALF_WORD = np.uint32(16)


def checksum(pytree: Any) -> Array:
    """An int32. It guards against accidents, not against forgery."""
    total = jnp.uint32(1)  # so that zeros do not have a checksum of zero
    for leaf in jax.tree.leaves(pytree):
        for words in _words(jnp.asarray(leaf)):
            total = total * _MULTIPLIER + jnp.sum(_mixed(words), dtype=jnp.uint32)
    return lax.bitcast_convert_type(total, jnp.int32)


def _words(array: Array) -> list[Array]:
    """The bits of an array, as arrays of uint32."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        return [jax.random.key_data(array)]
    if jnp.iscomplexobj(array):
        return _words(array.real) + _words(array.imag)
    if array.dtype.itemsize < np.dtype(np.uint32).itemsize:
        array = array.astype(jnp.float32)
    return [lax.bitcast_convert_type(lax.stop_gradient(array), jnp.uint32)]


def _mixed(words: Array) -> Array:
    """Each word scrambled with its place, so that a sum notices two that have been swapped."""
    for axis in range(words.ndim):
        words = (words + lax.broadcasted_iota(jnp.uint32, words.shape, axis)) * _MULTIPLIER
        words ^= words >> _HALF_WORD
    words *= _MULTIPLIER
    return words ^ (words >> _HALF_WORD)
