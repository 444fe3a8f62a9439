"""Logistic regression."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm.linear._losses.canonical import (
    Canonical,
    log_share,
    relative_entropy,
    require_two_classes,
)
from jaxgmm.linear._losses.samplewise import Room
from jaxgmm.linear._rows import weighted_sum

# Beyond this logit the curvature would underflow in float32.
_LARGEST_LOGIT = 80


class Logistic(Canonical):
    name = "logistic"
    targets = "0 or 1 for the logistic loss"
    classifies = True

    def allows(self, y: Any) -> Any:
        return (y == 0) | (y == 1)

    def check_intercept(self, y: Any) -> None:
        require_two_classes(y)

    def mean(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def values(self, z: Array, y: Array) -> Array:
        return jax.nn.softplus((1 - 2 * y) * z)

    def derivatives(self, z: Array, y: Array) -> Array:
        # Unlike the mean less y, this keeps its digits where the mean is near 1.
        sign = 1 - 2 * y
        return sign * jax.nn.sigmoid(sign * z)

    def second_derivatives(self, z: Array, y: Array, move: Array) -> Array:
        odds = jnp.exp(-jnp.minimum(jnp.abs(z), _LARGEST_LOGIT))
        return move * odds / (1 + odds) ** 2

    def best_constant(self, y: Array, weights: Array) -> Array:
        return log_share(weighted_sum(weights, y)) - log_share(weighted_sum(weights, 1 - y))

    def divergence(self, z: Array, y: Array, shift: Array) -> Array:
        log_mean = jax.nn.log_sigmoid(z)
        of_ones = relative_entropy(self.mean(z), log_mean, shift)
        of_zeros = relative_entropy(self.mean(-z), log_mean - z, -shift)
        return of_ones + of_zeros

    def room(self, z: Array, y: Array) -> Room:
        return Room(below=self.mean(z), above=self.mean(-z))
