"""Argument checks that raise on concrete values and let traced ones through."""

import numbers
from collections.abc import Callable, Collection
from typing import Any

import jax
import numpy as np

from jaxgmm._jax.tracing import is_hidden, is_traced

_REAL_KINDS = (np.floating, np.integer, np.bool_)


def real_array(name: str, value: Any) -> Any:
    """`value` as floats, in a form for which 1, 1.0 and `np.float64(1)` compile alike."""
    if is_hidden(value):
        array = jax.numpy.asarray(value)
    else:
        try:
            array = np.array(value)  # type: ignore[assignment]
        except ValueError as error:
            raise TypeError(f"{name} must be a real number or an array of them: {error}") from None
    if not any(jax.numpy.issubdtype(array.dtype, kind) for kind in _REAL_KINDS):
        raise TypeError(f"{name} must be a real number or an array of them, got {value!r}")
    return array.astype(float)


def require(name: str, value: Any, holds: Callable[[Any], Any], rule: str) -> None:
    """Raises unless `holds(value)` everywhere. A traced value is left to the solve's status."""
    if is_hidden(value):
        return
    array = np.asarray(value)
    good = np.asarray(holds(array))
    if not good.all():
        first_bad = np.broadcast_to(array, good.shape)[~good].flat[0]
        raise ValueError(f"{name} must be {rule}, got {first_bad}")


def real_scalar(name: str, value: Any, holds: Callable[[Any], Any], rule: str) -> Any:
    array = real_array(name, value)
    if array.ndim:
        raise ValueError(
            f"{name} must be a scalar, got shape {array.shape}; use jax.vmap for a batch"
        )
    require(name, array, holds, rule)
    return array


def static_real(name: str, value: Any, holds: Callable[[Any], Any], rule: str) -> float:
    if is_traced(value):
        raise TypeError(f"{name} is a static setting and cannot be traced")
    return float(real_scalar(name, value, holds, rule))


def static_int(name: str, value: Any, least: int, most: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be a Python integer, got {value!r}")
    if not least <= int(value) <= most:
        raise ValueError(f"{name} must be between {least} and {most:,}, got {value}")
    return int(value)


def as_flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, got {value!r}")
    return bool(value)


def one_of(name: str, value: Any, choices: Collection[str]) -> str:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")
    return value
