"""Poisson regression."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmm._core.numerics import nonzero
from jaxgmm.linear._losses.canonical import Canonical, log_share, relative_entropy
from jaxgmm.linear._rows import weighted_sum


class Poisson(Canonical):
    """Half the deviance, as in scikit-learn."""

    name = "poisson"
    targets = "finite and non-negative for the Poisson loss"

    def allows(self, y: Any) -> Any:
        return (y >= 0) & super().allows(y)

    def check_intercept(self, y: Any) -> None:
        if not y.any():
            raise ValueError("y is 0 for every sample with weight, so the best intercept is -inf")

    def mean(self, z: Array) -> Array:
        return jnp.exp(z)

    def values(self, z: Array, y: Array) -> Array:
        miss = z - jnp.log(nonzero(y))
        return jnp.where(y > 0, y * (jnp.expm1(miss) - miss), jnp.exp(z) - y * z)

    def best_constant(self, y: Array, weights: Array) -> Array:
        return log_share(weighted_sum(weights, y))

    def divergence(self, z: Array, y: Array, shift: Array) -> Array:
        return relative_entropy(self.mean(z), z, shift)
