"""What the active set is given for one lane, and what it gives back."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import Node, static
from jaxgmm.linear._proposers.active_set.buffers import Buffers
from jaxgmm.linear._proposers.active_set.support import Net


class Job(Node):
    """Elastic nets that differ only in their strengths, to be solved in order. See `Net`."""

    hessian: Any  # a `StoredGram` or an `ImplicitGram`
    gradient: Array  # at w = 0
    l1: Array  # a row for each strength
    l2: Array | None
    start: Array | None
    y: Array | None  # times the roots of the weights, if residuals are wanted
    size: Array
    tol: Array
    most_steps: Array  # at each strength
    positive: bool = static()

    def net(self, buffers: Buffers, strength: Array) -> Net:
        return Net(
            correlations=-self.gradient,
            l1=buffers.at(self.l1, strength),
            l2=None if self.l2 is None else buffers.at(self.l2, strength),
            size=self.size,
            tol=self.tol,
            most_steps=self.most_steps,
            positive=self.positive,
        )

    @property
    def needs_factoring(self) -> bool:
        """Whether a strength may begin on a support whose root is not yet known."""
        return self.start is not None or (self.l2 is not None and len(self.l2) > 1)


class Codes(NamedTuple):
    """The answer at one strength, or at several along leading axes."""

    w: Array
    # At a point that is more exact than w can be, times the roots of the weights.
    residuals: Array | None
    steps: Array
    has_ended: Array


def blank_codes(job: Job, count: int) -> Codes:
    def table(like: Array) -> Array:
        return jnp.zeros_like(like, shape=(count, len(like)))

    steps = jnp.zeros_like(job.gradient, jnp.int32, shape=count)
    residuals = None if job.y is None else table(job.y)
    return Codes(w=table(job.gradient), residuals=residuals, steps=steps, has_ended=steps > 0)
