"""The parameters of penalties: how they are declared and checked, and how they meet x."""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.checks import real_array, require
from jaxgmm._core.numerics import real_dtype
from jaxgmm._jax.tracing import is_traced


class Rule(NamedTuple):
    """A condition on a parameter, written with operators so that NumPy and JAX can both test it."""

    holds: Callable[[Any], Any]
    words: str


NON_NEGATIVE = Rule(lambda value: value >= 0, "non-negative")
FRACTION = Rule(lambda value: (value >= 0) & (value <= 1), "between 0 and 1")
FINITE = Rule(lambda value: abs(value) < np.inf, "finite")
UPPER_BOUND = Rule(lambda bound: bound > -np.inf, "a number above -inf")
LOWER_BOUND = Rule(lambda bound: bound < np.inf, "a number below inf")


def parameter(rule: Rule, *, by_coordinate: bool = False) -> Any:
    """Declares a leaf of a penalty. `Penalty._store` enforces its rule, and `_valid` reports it.

    It is a scalar, unless `by_coordinate` lets it hold an entry for each coordinate too.
    """
    return dataclasses.field(metadata={"rule": rule, "by_coordinate": by_coordinate})


def finite_array(name: str, value: Any) -> Any:
    """As `real_array`, for a parameter that must be finite and may be complex."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError as error:
        raise TypeError(f"{name} must be a number or an array of them: {error}") from None
    array = array.astype(complex) if jnp.iscomplexobj(array) else real_array(name, value)
    require(name, array, *FINITE)
    return array


def static_axes(axis: Any) -> tuple[int, ...]:
    """A user's `axis`, as a tuple."""
    axes = axis if isinstance(axis, tuple) else (axis,)
    if any(isinstance(one, bool) or not isinstance(one, numbers.Integral) for one in axes):
        raise TypeError(f"axis must be a Python integer or a tuple of them, got {axis!r}")
    return tuple(map(int, axes))


def axes_of(given: tuple[int, ...], x: Array) -> list[int]:
    """The given axes of x, counted from the first and in order."""
    axes = {axis % x.ndim for axis in given if -x.ndim <= axis < x.ndim}
    if len(axes) != len(given):
        raise ValueError(f"axis must name distinct axes of x, got {given} for shape {x.shape}")
    return sorted(axes)


def in_precision(name: str, value: Any, x: Array) -> Array:
    """A parameter in the precision of `x`. A real one stays real."""
    if not jnp.iscomplexobj(value):
        return jnp.asarray(value, real_dtype(x))
    if not jnp.iscomplexobj(x):
        raise TypeError(f"{name} is complex, so x must be complex too, got {x.dtype}")
    return jnp.asarray(value, x.dtype)


def aligned(name: str, value: Any, x: Array) -> Array:
    """A parameter in the precision of `x` and in a shape that broadcasts to it."""
    array = in_precision(name, value, x)
    if array.ndim == 0:
        return array
    if array.shape == (x.size,):
        return array.reshape(x.shape)
    padded = (1,) * (x.ndim - array.ndim) + array.shape
    broadcasts = len(padded) == x.ndim and all(
        length in (1, full) for length, full in zip(padded, x.shape, strict=True)
    )
    if not broadcasts:
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit coordinates of shape {x.shape}"
        )
    return array.reshape(padded)


# A solve calls these many times. Jitted, they are traced and lowered once.
@jax.jit
def times(strength: ArrayLike, amount: ArrayLike) -> Array:
    """Their product, with inf·0 = 0: an infinite strength costs nothing where nothing is spent."""
    infinite = jnp.isinf(strength) | jnp.isinf(amount)
    vanishes = (strength == 0) | (amount == 0)
    limit = jnp.where(vanishes, 0, lax.stop_gradient(jnp.multiply(strength, amount)))
    # Infinities stay out of the product that is differentiated, where they would meet zeros.
    product = jnp.where(infinite, 0, strength) * jnp.where(infinite, 0, amount)
    return jnp.where(infinite, limit, product)


@jax.jit
def times_step(strength: Array, step: Array) -> Array:
    """strength·step, where an infinite strength is a constraint at any step."""
    infinite = jnp.isinf(strength)
    finite_step = jnp.minimum(jnp.asarray(step, strength.dtype), jnp.finfo(strength.dtype).max)
    return jnp.where(infinite, jnp.inf, jnp.where(infinite, 0, strength) * finite_step)
