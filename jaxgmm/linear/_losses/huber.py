"""Huber's robust regression."""

import jax.numpy as jnp
from jax import Array

from jaxgmm.linear._losses.base import Anchor, Observations, Room
from jaxgmm.linear._losses.samplewise import Samplewise

# A repaired dual point may lie outside the domain of the conjugate by so many roundings.
_BOUNDARY_ROUNDINGS = 2


class HuberLoss(Samplewise):
    """r²/2 up to |r| = delta, then linear. Its conjugate is u²/2 on |u| ≤ delta."""

    name = "huber"
    needs_parameter = True
    of_residuals = True
    has_dual = True
    zero_at_perfect_fit = True
    delta: Array

    def valid(self) -> Array:
        return (self.delta > 0) & jnp.isfinite(self.delta)

    def values(self, z: Array, y: Array) -> Array:
        slope = self.derivatives(z, y)
        return slope * (z - y - slope / 2)

    def derivatives(self, z: Array, y: Array) -> Array:
        return jnp.clip(z - y, -self.delta, self.delta)

    def derivative_scale(self, y: Array) -> Array:
        return jnp.zeros_like(y)

    def divergence(self, z: Array, y: Array, shift: Array) -> Array:
        slope = self.derivatives(z, y)
        widest = self.delta * (1 + _BOUNDARY_ROUNDINGS * float(jnp.finfo(z.dtype).eps))
        inside = shift**2 / 2 + jnp.abs(shift * (z - y - slope))
        return jnp.where(jnp.abs(slope + shift) <= widest, inside, jnp.inf)

    def dual_anchor(self, null: Array, data: Observations) -> Anchor:
        """0, since the derivative of an outlier has no room."""
        return Anchor(jnp.zeros_like(null), Room(below=self.delta, above=self.delta))
