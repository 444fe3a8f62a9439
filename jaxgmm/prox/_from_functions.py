"""Penalties that users define by their own functions."""

import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import ArrayTree, static
from jaxgmm._core.numerics import real_dtype
from jaxgmm._core.storable import Arguments
from jaxgmm._objective.capabilities import Traits
from jaxgmm._objective.composite import Composite, is_part
from jaxgmm._objective.penalty import Pieces, as_one_piece
from jaxgmm.prox._base import Penalty

# The second parameters of the projections of optax and of the proxes of jaxopt.
_FOREIGN_STRENGTHS = ("scale", "hyperparams", "l1reg", "l2reg")


class Custom(Penalty):
    """A penalty given by its prox and, if known, its value.

    Args:
        prox: `prox(v, step, *params)`, the minimiser of Ψ(x) + ‖x − v‖² / (2·step). `v` has the
            structure of the part of x that the penalty covers.
        value: `value(x, *params)`. Without it, a solve reports no `value`.
        params: Arrays for both functions. They can be traced and batched, and new ones compile
            nothing.
        convex: Whether Ψ is convex. One that is not needs its `value`.
        separable: Whether Ψ is a sum over coordinates and `prox` accepts one step for each, which
            lets a linear model rescale its columns.
    """

    _params: tuple[Any, ...]
    _prox_function: Callable[..., ArrayTree] = static()
    _value_function: Callable[..., Array] | None = static()
    _is_convex: bool = static()
    _is_separable: bool = static()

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
        self._set(
            _prox_function=prox,
            _value_function=value,
            _params=tuple(params) if isinstance(params, tuple | list) else (params,),
            _is_convex=bool(convex),
            _is_separable=bool(separable),
        )

    def _value(self, x: Any) -> Array:
        if self._value_function is None:
            raise ValueError("this penalty's value is unknown: pass value= to prox.Custom")
        value = jnp.asarray(self._value_function(x, *self._params))
        if value.shape != ():
            raise ValueError(f"the penalty's value must be a scalar, got shape {value.shape}")
        return value.astype(real_dtype(x))

    def _prox(self, v: Any, step: Array) -> Any:
        x = self._prox_function(v, step, *self._params)
        given = jax.tree.map(jnp.shape, v)
        returned = jax.tree.map(jnp.shape, x)
        if given != returned:
            raise ValueError(f"the penalty's prox was given shapes {given} and returned {returned}")
        return jax.tree.map(lambda new, old: jnp.asarray(new, old.dtype), x, v)

    @property
    def _traits(self) -> Traits:
        return Traits(
            convex=self._is_convex,
            has_value=self._value_function is not None,
            separable=self._is_separable,
            has_jacobian=False,
            calls_user=True,
        )

    def _split(self, x: ArrayTree) -> Pieces:
        return as_one_piece(x)

    def _arguments(self) -> Arguments:
        return {
            "prox": self._prox_function,
            "value": self._value_function,
            "params": self._params,
            "convex": self._is_convex,
            "separable": self._is_separable,
        }

    def _rebuild(self, arguments: Arguments) -> None:
        Custom.__init__(self, **arguments)


def as_composite(penalty: Any, x: ArrayTree) -> Composite:
    """A user's `penalty` argument, in which a bare function stands for a `Custom`."""
    return Composite(jax.tree.map(_as_penalty, penalty, is_leaf=is_part), x)


def _as_penalty(leaf: Any) -> Penalty | None:
    if is_part(leaf):
        return leaf
    if isinstance(leaf, type):
        raise TypeError(f"penalty must be an instance, got the class {leaf.__name__}; call it")
    if callable(leaf):
        return Custom(leaf)
    raise TypeError(
        "penalty must hold penalties from jaxgmm.prox, functions prox(v, step) or None, "
        f"got {leaf!r}"
    )


def _refuse_foreign(prox: Callable[..., ArrayTree]) -> None:
    try:
        names = list(inspect.signature(prox).parameters)
    except (TypeError, ValueError):
        return
    if len(names) > 1 and names[1] in _FOREIGN_STRENGTHS:
        wrapped = "prox(v, strength)" if names[1] == "scale" else "prox(v, strength, step)"
        raise TypeError(
            f"the penalty's prox has the second parameter {names[1]!r}, as those of optax and "
            "jaxopt do, so it would take the step for its strength. "
            f"Wrap it: lambda v, step: {wrapped}"
        )
