"""The paper's rules for ending a run by the size of its guarantee."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._composite import Change
from jaxgmm._core import tree

# The first run is sampled this often while its guarantee grows by the backoff factor.
_SAMPLES = 8


class Known(NamedTuple):
    """A known growth μ, under which a run divides the error by μA."""

    fall: Array  # of F in this run
    start_error: Array  # a bound on F − F* at its start
    error: Array  # and at the iterate

    @classmethod
    def start(cls, zero: Array) -> "Known":
        return cls(zero, zero + jnp.inf, zero + jnp.inf)

    def update(self, gain: Array, change: Change, decrease: float) -> tuple["Known", Array]:
        """`gain` is μA."""
        fall = self.fall - change.estimate
        by_fall = jnp.where(gain > 1, (jnp.maximum(fall, 0) + change.noise) / (gain - 1), jnp.inf)
        proven = jnp.minimum(by_fall, self.start_error / jnp.maximum(gain, 1))
        error = jnp.maximum(proven, change.noise)
        due = gain * decrease >= 1
        return Known(jnp.where(due, 0, fall), jnp.where(due, error, self.start_error), error), due


class Adaptive(NamedTuple):
    """Algorithm 7, which raises the guarantee asked of a run until the runs' falls shrink geometrically."""

    fall: Array
    last_fall: Array
    threshold: Array  # the paper's Ū; inf during the first run
    guarantees: Array  # samples of the first run, newest first
    falls: Array

    @classmethod
    def start(cls, zero: Array) -> "Adaptive":
        samples = jnp.zeros(_SAMPLES + 1, zero.dtype)
        return cls(zero, zero, zero + jnp.inf, samples, samples)

    def update(
        self, guarantee: Array, change: Change, decrease: float, backoff: float
    ) -> tuple["Adaptive", Array]:
        fall, ratio = self.fall - change.estimate, decrease / (1 - decrease)

        # The first run looks back to the earliest sample whose guarantee was at least A/s.
        recent = self.guarantees * backoff >= guarantee
        then = self.falls[jnp.argmin(jnp.where(recent, self.guarantees, jnp.inf))]
        levelled = jnp.any(recent) & (fall - then <= ratio * then)
        sampled = self._replace(
            guarantees=jnp.append(guarantee, self.guarantees[:-1]),
            falls=jnp.append(fall, self.falls[:-1]),
        )
        going = tree.select(
            guarantee >= self.guarantees[0] * backoff ** (1 / _SAMPLES), sampled, self
        )

        first = jnp.isinf(self.threshold)
        due = jnp.where(first, levelled, guarantee >= self.threshold)
        too_short = fall > ratio * self.last_fall + change.noise
        threshold = jnp.where(first, guarantee, jnp.where(too_short, backoff, 1) * self.threshold)
        ended = going._replace(fall=jnp.zeros_like(fall), last_fall=fall, threshold=threshold)
        return tree.select(due, ended, going._replace(fall=fall)), due
