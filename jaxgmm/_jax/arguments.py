"""Passing functions and any arguments through `jit`, so that new numbers compile nothing."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgmm._core.node import Node, static

# NumPy's kinds for objects, text, bytes, dates and durations, none of which JAX can trace.
_UNTRACEABLE_KINDS = "OUSMm"


class _ByIdentity:
    """Makes any object fit to be part of a compilation key."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _ByIdentity) and other.value is self.value


class Bound(Node):
    """`function(x, *args)` as a pytree. The numbers in both are its leaves. All else is static."""

    numbers: list[Any]
    constants: tuple[Any, ...] = static()  # every leaf, with None in the place of each number
    structure: Any = static()

    def __init__(self, function: Callable[..., Any], args: tuple[Any, ...]) -> None:
        leaves, structure = jax.tree.flatten((function, args))
        leaves = [np.asarray(leaf) if _is_table(leaf) else leaf for leaf in leaves]
        self._set(
            numbers=[leaf for leaf in leaves if _is_number(leaf)],
            constants=tuple(None if _is_number(leaf) else hashable(leaf) for leaf in leaves),
            structure=structure,
        )

    def __call__(self, x: Any) -> Any:
        function, args = self.unbound()
        return function(x, *args)

    def unbound(self) -> tuple[Callable[..., Any], tuple[Any, ...]]:
        """The function and the arguments."""
        numbers = iter(self.numbers)
        leaves = [next(numbers) if leaf is None else unwrapped(leaf) for leaf in self.constants]
        return self.structure.unflatten(leaves)


def _is_table(leaf: Any) -> bool:
    """Whether it is data that NumPy can read but JAX cannot, such as a DataFrame."""
    if isinstance(leaf, jax.Array | np.ndarray) or callable(leaf):
        return False
    return hasattr(leaf, "__array__")


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray):
        return leaf.dtype.kind not in _UNTRACEABLE_KINDS
    return isinstance(leaf, jax.Array | int | float | complex) and not isinstance(leaf, bool)


def hashable(leaf: Any) -> Any:
    """The leaf, in a wrapper if it needs one to be static."""
    try:
        hash(leaf)
    except TypeError:
        return _ByIdentity(leaf)
    return leaf


def unwrapped(constant: Any) -> Any:
    """The inverse of `hashable`."""
    return constant.value if isinstance(constant, _ByIdentity) else constant


def at_full_precision(function: Callable[..., Any]) -> Callable[..., Any]:
    """Traces a function with the highest precision of products, unless the user has chosen one.

    By default, accelerators round the factors of a float32 product to 10 bits or fewer.
    """

    @functools.wraps(function)
    def wrapped(*args: Any, **kwargs: Any) -> Any:
        with jax.default_matmul_precision(jax.default_matmul_precision.value or "highest"):
            return function(*args, **kwargs)

    return wrapped
