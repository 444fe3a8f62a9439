"""A loss that the user gives as a function."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._solve.transforms.arguments import Bound
from jaxgmm.linear._losses.samplewise import Samplewise
from jaxgmm.linear._rows import by_row


class CustomLoss(Samplewise):
    name = "custom"
    calls_user = True
    function: Bound

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self._set(function=Bound(jax.tree_util.Partial(_call), (function,)))

    def values(self, z: Array, y: Array) -> Array:
        terms = jnp.asarray(self.function((z, y)))
        if terms.shape not in (z.shape, z.shape[:1]):
            raise ValueError(
                f"loss must return a value for each sample, shape {z.shape}, got {terms.shape}"
            )
        return by_row(terms.astype(z.dtype), z)


def _call(pair: tuple[Array, Array], function: Callable[[Array, Array], Array]) -> Array:
    return function(*pair)
