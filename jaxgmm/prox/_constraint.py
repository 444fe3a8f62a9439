"""What the indicators of convex sets share."""

import jax.numpy as jnp
from jax import Array

from jaxgmm.prox._base import Penalty, real_dtype


class Constraint(Penalty):
    """0 on a closed convex set and `inf` outside. Its prox is the projection, whatever the step."""

    def _contains(self, x: Array) -> Array:
        """Whether x is in the set, up to the rounding of its projection."""
        raise NotImplementedError

    @property
    def _indicator(self) -> bool:
        return True

    def _value(self, x: Array) -> Array:
        return jnp.where(self._contains(x), 0, jnp.inf).astype(real_dtype(x))

    def _changes(self, old: Array, new: Array) -> Array:
        return jnp.zeros((), real_dtype(new))

    def _dual_scale(self, z: Array) -> Array:
        # Only a bounded set claims a dual, and its support function is finite everywhere.
        return jnp.ones((), real_dtype(z))
