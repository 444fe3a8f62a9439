"""The user's start and functions: their checks, and the precision in which a solve takes them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core.checks import is_traced, require
from jaxgmm._jax.arguments import Bound
from jaxgmm._solve.blackbox import BlackBox


def checked_start(x0: Any) -> ArrayTree:
    def check(leaf: Any) -> Any:
        array = leaf if isinstance(leaf, jax.Array | float) else np.asarray(leaf)
        if isinstance(array, np.ndarray) and array.dtype.kind in "OUSMm":
            raise TypeError(f"x0 must hold numbers, got {leaf!r}")
        # A start that is spread over devices is not fetched. The status tells if it is not finite.
        if is_traced(array) or not isinstance(array, jax.Array) or array.is_fully_replicated:
            require("x0", array, np.isfinite, "finite")
        return array

    x0 = jax.tree.map(check, x0)
    if not any(np.size(leaf) for leaf in jax.tree.leaves(x0)):
        raise ValueError("x0 holds no numbers")
    return x0


def inexact(x: ArrayTree) -> ArrayTree:
    return jax.tree.map(
        lambda leaf: leaf if jnp.issubdtype(leaf.dtype, jnp.inexact) else leaf.astype(float), x
    )


def working(x: ArrayTree) -> ArrayTree:
    """x in one precision throughout: the widest of its leaves, and float32 at least."""
    leaves = jax.tree.leaves(x)
    strong = [leaf for leaf in leaves if not leaf.weak_type] or leaves
    wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in strong)
    real, complex_ = (jnp.float64, jnp.complex128) if wide else (jnp.float32, jnp.complex64)
    return jax.tree.map(lambda leaf: leaf.astype(complex_ if jnp.iscomplexobj(leaf) else real), x)


def value_and_aux(x: ArrayTree, fun: Bound, has_aux: bool) -> tuple[Array, Any]:
    """What `fun` returns, once that is seen to be what it should."""
    result = fun(x)
    if (isinstance(result, tuple | list) and len(result) == 2) != has_aux:
        wanted = (
            "a pair (value, aux) when has_aux=True"
            if has_aux
            else "a scalar; set has_aux=True for a pair"
        )
        raise TypeError(f"fun must return {wanted}")
    value, aux = result if has_aux else (result, None)
    if not isinstance(value, jax.Array | np.ndarray | np.generic | float | int) or jnp.iscomplexobj(
        value
    ):
        raise TypeError(f"fun must return a real scalar, got {value!r}")
    if jnp.ndim(value):
        raise ValueError(f"fun must return a scalar, got shape {jnp.shape(value)}")
    return jnp.asarray(value), aux


def gradient(x: ArrayTree, grad: Bound) -> ArrayTree:
    result = grad(x)
    given, wanted = jax.tree.map(jnp.shape, result), jax.tree.map(jnp.shape, x)
    if given != wanted:
        raise ValueError(f"grad must return the shapes of x0, {wanted}, got {given}")
    return result


def black_box(
    paired: Callable[..., Any], grad: Callable[..., Any] | None, penalty: Composite
) -> BlackBox:
    """The problem whose f is the first of what `paired` returns."""
    return BlackBox(lambda x: paired(x)[0], grad, penalty)
