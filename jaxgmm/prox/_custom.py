"""Penalties that users define by their own functions."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm.prox._base import Penalty, real_dtype

_FOREIGN_STRENGTHS = ("scale", "hyperparams", "l1reg", "l2reg")


class Custom(Penalty):
    """A penalty given by its prox and, if known, its value.

    Args:
        prox: `prox(v, step, *params)`, the minimiser of Ψ(x) + ‖x − v‖² / (2·step). `v` has the
            structure of the part of x that the penalty covers.
        value: `value(x, *params)`. Without it, a solve reports no `value`.
        params: Arrays for both functions. They can be traced and batched, and new ones compile nothing.
        convex: Whether Ψ is convex. One that is not needs its `value`.
        separable: Whether Ψ is a sum over coordinates and `prox` accepts one step for each, which
            lets a linear model rescale its columns.
    """

    _leaves = ("_params",)
    _params: tuple[Any, ...]
    _prox_function: Callable[..., ArrayTree]
    _value_function: Callable[..., Array] | None
    _is_convex: bool
    _is_separable: bool

    def __init__(
        self,
        prox: Callable[..., ArrayTree],
        value: Callable[..., Array] | None = None,
        *,
        params: Any = (),
        convex: bool = True,
        separable: bool = False,
    ) -> None:
        if not callable(prox):
            raise TypeError(f"prox must be a function prox(v, step, *params), got {prox!r}")
        if value is not None and not callable(value):
            raise TypeError(f"value must be a function value(x, *params) or None, got {value!r}")
        if value is None and not convex:
            raise ValueError(
                "value is needed when convex=False: only a convex prox reveals how Ψ changes"
            )
        _refuse_foreign(prox)
        params = tuple(params) if isinstance(params, tuple | list) else (params,)
        self._set(_prox_function=prox, _value_function=value, _params=params)
        self._set(_is_convex=bool(convex), _is_separable=bool(separable))

    @property
    def _convex(self) -> bool:
        return self._is_convex

    @property
    def _has_value(self) -> bool:
        return self._value_function is not None

    @property
    def _separable(self) -> bool:
        return self._is_separable

    @property
    def _has_jacobian(self) -> bool:
        return False

    @property
    def _calls_user(self) -> bool:
        return True

    def _split(self, x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
        return [x], lambda pieces: pieces[0]

    def _value(self, x: Any) -> Array:
        if self._value_function is None:
            raise ValueError("this penalty's value is unknown: pass value= to prox.Custom")
        value = jnp.asarray(self._value_function(x, *self._params))
        if value.shape != ():
            raise ValueError(f"the penalty's value must be a scalar, got shape {value.shape}")
        return value.astype(real_dtype(x))

    def _prox(self, v: Any, step: Array) -> Any:
        x = self._prox_function(v, step, *self._params)
        given, returned = jax.tree.map(jnp.shape, v), jax.tree.map(jnp.shape, x)
        if given != returned:
            raise ValueError(f"the penalty's prox was given shapes {given} and returned {returned}")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), x, v)


def _refuse_foreign(prox: Callable[..., ArrayTree]) -> None:
    try:
        parameters = list(inspect.signature(prox).parameters.values())
    except (TypeError, ValueError):
        return
    if len(parameters) > 1 and parameters[1].name in _FOREIGN_STRENGTHS:
        name = parameters[1].name
        wrapped = "prox(v, strength)" if name == "scale" else "prox(v, strength, step)"
        raise TypeError(
            f"the penalty's prox has the second parameter {name!r}, as those of optax and jaxopt do, so it "
            f"would take the step for its strength. Wrap it: lambda v, step: {wrapped}"
        )
