"""Running sums whose earlier terms decay, which keep any range of scales without logarithms."""

import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._jax.platform import by_platform
from jaxgmm.linear._rows import by_row


def running_sums(decays: Array, terms: Array) -> Array:
    """sᵢ = decaysᵢ·sᵢ₋₁ + termsᵢ along the rows, in O(n). A decay of 0 begins a new sum."""

    def sums(in_parallel: bool, decays: Array, terms: Array) -> Array:
        if in_parallel:
            return lax.associative_scan(_joined, (by_row(decays, terms), terms))[1]
        return lax.scan(_added, jnp.zeros_like(terms[0] * decays[0]), (decays, terms))[1]

    return by_platform(sums, decays, terms)


def running_maxima(values: Array) -> Array:
    """On a CPU a loop is quicker than `lax.cummax`, to compile and to run."""

    def maxima(in_parallel: bool, values: Array) -> Array:
        return lax.cummax(values) if in_parallel else lax.scan(_raised, values[0], values)[1]

    return by_platform(maxima, values)


def _raised(highest: Array, value: Array) -> tuple[Array, Array]:
    highest = jnp.maximum(highest, value)
    return highest, highest


def _added(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
    decay, term = row
    total = decay * total + term
    return total, total


def _joined(earlier: tuple[Array, Array], later: tuple[Array, Array]) -> tuple[Array, Array]:
    return earlier[0] * later[0], later[0] * earlier[1] + later[1]
