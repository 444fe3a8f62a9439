"""Arithmetic that keeps its range, and finite derivatives at zero."""

import math
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array, lax
from jax.flatten_util import ravel_pytree


@jax.custom_jvp
def with_derivatives_of(value: Array, formula: Array) -> Array:
    """`value` with the derivatives of `formula`, which equals it but for rounding."""
    return value


@with_derivatives_of.defjvp
def _(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


def real_dtype(x: ArrayTree) -> Any:
    """The real type in the precision of the widest leaf."""
    return jnp.finfo(jnp.result_type(*jax.tree.leaves(x))).dtype


def take_rows(parameter: Array, rows: Array, x: Array) -> Array:
    """The part of a scalar, or of an array that broadcasts to x, that goes with `x[rows]`."""
    return jnp.broadcast_to(parameter, x.shape)[rows] if jnp.ndim(parameter) else parameter


def unit_for(size: Array) -> Array:
    """A constant power of two near `size`. Dividing by it is exact, and keeps squares in range."""
    info = jnp.finfo(size.dtype)
    bits = lax.bitcast_convert_type(lax.stop_gradient(size), jnp.dtype(f"uint{info.bits}"))
    power = lax.bitcast_convert_type(bits >> info.nmant << info.nmant, size.dtype)
    return jnp.where(power > 0, jnp.minimum(power, 1 / info.tiny), 1)


def modulus(x: Array) -> Array:
    """|x|. In JAX 0.12, nested derivatives of `abs` are NaN at a complex zero."""
    return jnp.where(x == 0, 0, jnp.abs(nonzero(x))) if jnp.iscomplexobj(x) else jnp.abs(x)


def largest(x: Array) -> Array:
    return jnp.max(modulus(x), initial=0)


def products(a: Array, b: Array) -> Array:
    """The terms of the real inner product Re⟨a, b⟩."""
    return jnp.real(jnp.conj(a) * b)


def nonzero(divisor: Array) -> Array:
    """`divisor` with 1 for 0, for quotients whose value there is not used."""
    return jnp.where(divisor == 0, 1, divisor)


def root(square: Array) -> Array:
    return jnp.where(square == 0, 0, jnp.sqrt(nonzero(square)))


def norm(x: ArrayTree) -> Array:
    flat, _ = ravel_pytree(x)
    unit = unit_for(largest(flat))
    return unit * root(jnp.sum(products(flat / unit, flat / unit)))


def direction(x: Array) -> Array:
    """x/|x|, and 0 with finite derivatives at 0."""
    if not jnp.iscomplexobj(x):
        return jnp.sign(x)
    scaled = nonzero(x) / unit_for(jnp.abs(x))
    return jnp.where(x == 0, 0, scaled / jnp.abs(scaled))


def soft_threshold(v: Array, threshold: Array) -> Array:
    """Moves each entry towards zero by `threshold`, keeping its sign or phase."""
    dead = (jnp.abs(v) <= threshold) & (threshold != 0)  # False for a NaN, which is passed on
    if not jnp.iscomplexobj(v):
        return jnp.where(dead, 0, v - jnp.where(v < 0, -threshold, threshold))
    return jnp.where(dead, 0, v - jnp.where(dead, 0, threshold) * direction(v))


def modulus_change(old: Array, new: Array) -> Array:
    """|new| − |old|, without subtracting the rounded moduli of complex numbers."""
    before, after = modulus(old), modulus(new)
    if not jnp.iscomplexobj(new):
        return after - before
    unit = unit_for(before + after)
    return products(new - old, (new + old) / unit / nonzero((before + after) / unit))


def run_means(values: Array, starts: Array) -> Array:
    """Each entry of a vector replaced by the mean of its run. `starts` is True where a run begins."""
    run = jnp.cumsum(starts) - 1

    def totals(terms: Array) -> Array:
        return jax.ops.segment_sum(terms, run, values.size, indices_are_sorted=True)[run]

    lengths = totals(jnp.ones_like(run)).astype(values.dtype)
    # A long running sum drifts, so a second pass averages what the first one left.
    rough = lax.stop_gradient(totals(values) / lengths)
    return rough + totals(values - rough) / lengths


def allowance(epsilon: float, terms: int) -> float:
    """The relative error that rounding may leave in a few sums of so many terms."""
    return float(epsilon) * (16 + math.sqrt(terms))


def rounding(x: ArrayTree) -> float:
    """The `allowance` for sums over x."""
    return allowance(resolution(x), sum(leaf.size for leaf in jax.tree.leaves(x)))


def resolution(x: ArrayTree) -> float:
    """The machine epsilon of the coarsest leaf."""
    return max(float(jnp.finfo(leaf.dtype).eps) for leaf in jax.tree.leaves(x))
