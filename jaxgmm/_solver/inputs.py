"""The user's start: its checks, and the precision in which a solve takes it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm._core.checks import require
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.tracing import is_traced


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
    x = inexact(x)
    leaves = jax.tree.leaves(x)
    strong = [leaf for leaf in leaves if not leaf.weak_type] or leaves
    wide = any(jnp.finfo(leaf.dtype).bits == 64 for leaf in strong)
    real, complex_ = (jnp.float64, jnp.complex128) if wide else (jnp.float32, jnp.complex64)
    return jax.tree.map(lambda leaf: leaf.astype(complex_ if jnp.iscomplexobj(leaf) else real), x)
