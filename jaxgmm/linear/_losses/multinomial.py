"""Multinomial logistic regression."""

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
from jaxgmm.linear._rows import weighted_sum


class Multinomial(Canonical):
    name = "multinomial"
    targets = "labels 0, 1, …, k − 1 or one-hot rows for the multinomial loss"
    classifies = True
    one_hot = True

    def allows(self, y: Any) -> Any:
        return ((y == 0) | (y == 1)) & (y.sum(axis=1, keepdims=True) == 1)

    def check_intercept(self, y: Any) -> None:
        require_two_classes(y)

    def mean(self, z: Array) -> Array:
        return jax.nn.softmax(z)

    def values(self, z: Array, y: Array) -> Array:
        return -jnp.sum(y * jax.nn.log_softmax(z), 1, keepdims=True)

    def best_constant(self, y: Array, weights: Array) -> Array:
        shares = weighted_sum(weights, y)
        return log_share(shares) - jnp.mean(log_share(shares), where=shares > 0)

    def canonical_intercept(self, intercept: Array, y: Array) -> Array:
        # Adding a constant to every class changes nothing, so fix it as scikit-learn does.
        return intercept - jnp.mean(intercept, where=jnp.any(y > 0, axis=0))

    def divergence(self, z: Array, y: Array, shift: Array) -> Array:
        return relative_entropy(self.mean(z), jax.nn.log_softmax(z), shift)
