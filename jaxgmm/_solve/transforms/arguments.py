"""Passing functions and arbitrary arguments through `jit`, so that new numbers compile nothing."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgmm._node import Node


class _ByIdentity:
    """Makes any object fit to be part of a compilation key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Bound(Node):
    """`function(x, *args)` as a pytree. The numbers in both are its leaves, and all else is static."""

    _leaves = ("numbers",)
    numbers: list[Any]
    constants: tuple[Any, ...]
    structure: Any

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        leaves, structure = jax.tree.flatten((function, args))
        leaves = [np.asarray(leaf) if _is_table(leaf) else leaf for leaf in leaves]
        self._set(
            numbers=[leaf for leaf in leaves if _is_number(leaf)],
            constants=tuple(None if _is_number(leaf) else _hashable(leaf) for leaf in leaves),
            structure=structure,
        )

    def __call__(self, x: Any) -> Any:
        numbers = iter(self.numbers)
        leaves = [
            next(numbers) if c is None else c.value if isinstance(c, _ByIdentity) else c
            for c in self.constants
        ]
        function, args = self.structure.unflatten(leaves)
        return function(x, *args)


def _is_table(leaf: Any) -> bool:
    return (
        not isinstance(leaf, jax.Array | np.ndarray | type)
        and hasattr(leaf, "__array__")
        and not callable(leaf)
    )


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in "OUSMm"
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def _hashable(leaf: Any) -> Any:
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


def at_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Accelerators round float32 products to 10 bits or fewer unless told not to, as we do by default."""

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return wrapped
