"""What the device can do, measured: the rates that give each problem its floor."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from bench.common import report

FLOAT_BYTES = 4
_PATIENCE = 0.2  # seconds, for each rate


class Work(NamedTuple):
    flops: float
    bytes: float


class Rates(NamedTuple):
    bytes_per_second: float  # read and written
    flops_per_second: float  # in float32 at the highest precision
    static_pass_seconds: float  # of a loop over one scalar, with a static count
    tested_pass_seconds: float  # of the same loop, when it tests the scalar at each pass

    def floor_seconds(self, work: Work) -> float:
        """The roofline bound."""
        return max(work.bytes / self.bytes_per_second, work.flops / self.flops_per_second)


def measure(tiny: bool) -> Rates:
    # At full size the vector is 1 GB, far more than any cache.
    vector = jnp.ones(2**16 if tiny else 2**28, jnp.float32)
    side = 128 if tiny else 4096
    # Random entries, since a card draws less power on zeros and so runs faster.
    matrix = jax.random.normal(jax.random.key(0), (side, side), jnp.float32)
    passes = 1000

    def static_loop(x: Array) -> Array:
        return lax.fori_loop(0, passes, lambda _, x: x + 1, x)

    def tested_loop(x: Array) -> Array:
        return lax.while_loop(lambda x: x < passes, lambda x: x + 1, x)

    def seconds(function: Callable[[Array], Array], operand: Array) -> float:
        program = jax.jit(function)
        jax.block_until_ready(program(operand))
        return report.best_seconds(lambda: program(operand), _PATIENCE)

    copy = seconds(lambda x: x + 1, vector)
    product = seconds(lambda x: jnp.matmul(x, x, precision="highest"), matrix)
    return Rates(
        bytes_per_second=2 * vector.nbytes / copy,
        flops_per_second=2 * side**3 / product,
        static_pass_seconds=seconds(static_loop, jnp.float32(0)) / passes,
        tested_pass_seconds=seconds(tested_loop, jnp.float32(0)) / passes,
    )
