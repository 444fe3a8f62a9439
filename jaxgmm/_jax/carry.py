"""Packing the scalars of a loop's carry into a few arrays.

Each array that a loop carries is written by a kernel of its own, and often copied too. Scalars
that share an array share that kernel.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxgmm._jax import platform

T = TypeVar("T")

# On a CPU, XLA fuses no concatenation of more operands than this.
_MOST_CONCATENATED = 8


def packer(like: T) -> tuple[Callable[[T], Any], Callable[[Any], T]]:
    """Functions that pack a pytree with the structure and the types of `like`, and unpack it."""
    structure: Any
    leaves, structure = jax.tree.flatten(like)
    dtypes = [jnp.result_type(leaf) for leaf in leaves]
    scalars: dict[str, list[int]] = {}
    for place, (leaf, dtype) in enumerate(zip(leaves, dtypes, strict=True)):
        if jnp.ndim(leaf) == 0:
            scalars.setdefault("int32" if dtype == np.bool_ else dtype.name, []).append(place)
    scalars = {name: places for name, places in scalars.items() if len(places) > 1}
    scalars = scalars if platform.uses("packed scalars") else {}
    packed_places = {place for places in scalars.values() for place in places}

    def pack(pytree: T) -> Any:
        leaves = structure.flatten_up_to(pytree)
        loose = [None if place in packed_places else leaf for place, leaf in enumerate(leaves)]
        return loose, {
            name: _as_vector([jnp.asarray(leaves[place], name) for place in places])
            for name, places in scalars.items()
        }

    def unpack(packed: Any) -> T:
        leaves = list(packed[0])
        for name, places in scalars.items():
            for index, place in enumerate(places):
                scalar = lax.index_in_dim(packed[1][name], index, keepdims=False)
                leaves[place] = lax.convert_element_type(scalar, dtypes[place])
        return structure.unflatten(leaves)

    return pack, unpack


def _as_vector(scalars: list[Array]) -> Array:
    """`jnp.stack`, as a sum of padded pieces that XLA fuses into one kernel."""
    cells = [lax.broadcast(scalar, (1,)) for scalar in scalars]
    zero = np.zeros((), cells[0].dtype)
    pieces = []
    for first in range(0, len(cells), _MOST_CONCATENATED):
        piece = lax.concatenate(cells[first : first + _MOST_CONCATENATED], 0)
        pieces.append(lax.pad(piece, zero, [(first, len(cells) - first - piece.size, 0)]))
    return sum(pieces[1:], pieces[0])
