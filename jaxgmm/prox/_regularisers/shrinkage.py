"""Small steps that several regularisers share."""

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.numerics import direction, modulus, nonzero, products, promoted, unit_for


@jax.jit
def soft_threshold(v: Array, threshold: Array) -> Array:
    """Moves each entry towards zero by `threshold`, keeping its sign or phase."""
    zeroed = (jnp.abs(v) <= threshold) & (threshold != 0)  # False for a NaN, which is passed on
    if not jnp.iscomplexobj(v):
        return jnp.where(zeroed, 0, v - jnp.where(v < 0, -threshold, threshold))
    shrinkage = promoted(jnp.where(zeroed, 0, threshold), v)
    return jnp.where(zeroed, 0, v - shrinkage * direction(v))


@jax.jit
def modulus_change(old: Array, new: Array) -> Array:
    """|new| − |old|, without subtracting the rounded moduli of complex numbers."""
    before = modulus(old)
    after = modulus(new)
    if not jnp.iscomplexobj(new):
        return after - before
    # |new| − |old| = Re⟨new − old, new + old⟩ / (|new| + |old|)
    total = before + after
    unit = unit_for(total)
    mean_direction = (new + old) / promoted(unit, new) / promoted(nonzero(total / unit), new)
    return products(new - old, mean_direction)


def orthant(x: Array, has_kink: Array | bool) -> tuple[Array, Array]:
    """The bounds within which each coordinate with a kink at 0 keeps its sign."""
    low = jnp.where(has_kink & (x > 0), 0, -jnp.inf)
    high = jnp.where(has_kink & (x < 0), 0, jnp.inf)
    return low.astype(x.dtype), high.astype(x.dtype)
