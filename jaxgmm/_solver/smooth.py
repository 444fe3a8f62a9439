"""The user's f and its gradient, as arguments of a compiled solve."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm._core.node import ArrayTree
from jaxgmm._jax import sharding
from jaxgmm._jax.arguments import Bound
from jaxgmm._jax.programs import recorded
from jaxgmm._jax.sharding import is_sharded
from jaxgmm._jax.tracing import is_eager, is_jit_disabled
from jaxgmm._objective.blackbox import BlackBox
from jaxgmm._objective.composite import Composite
from jaxgmm._solver import inputs


class Smooth(NamedTuple):
    """Each field is a function of x, and also a pytree whose leaves are its other arguments."""

    paired: Any  # the value and the aux
    grad: Any = None  # what `jax.grad` would return, if autodiff is not to be used
    value_and_grad: Any = None  # if it has been traced already

    @classmethod
    def checked(cls, fun: Bound, grad: Bound | None = None, has_aux: bool = False) -> "Smooth":
        """Functions that raise if the user's return what they should not."""
        return cls(Bound(_value_and_aux, (fun, has_aux)), grad and Bound(_gradient, (grad,)))

    @property
    def may_be_differentiated(self) -> bool:
        return self.value_and_grad is None

    def problem(self, penalty: Composite) -> BlackBox:
        return BlackBox(lambda x: self.paired(x)[0], self.grad, penalty, self.value_and_grad)

    def portable(self, x: ArrayTree) -> "Smooth":
        """See `sharding.portable`."""
        return Smooth(*(function and sharding.portable(function, x) for function in self))

    def reusable(self, x0: ArrayTree, *others: Any) -> "Smooth":
        """A form that equals that of any f with the same lowered program, and so shares its solve.

        Only a call outside all transformations has one: a later derivative needs f itself.
        """
        if not is_eager((self, x0, others)) or is_jit_disabled() or is_sharded((self, x0)):
            return self
        found = recorded((_paired, _value_and_grad), inputs.working, self, x0, others)
        return self if found is None else Smooth(paired=found[0], value_and_grad=found[1])


def _paired(smooth: Smooth, x: ArrayTree) -> tuple[Array, Any]:
    return smooth.paired(x)


def _value_and_grad(smooth: Smooth, x: ArrayTree) -> tuple[Array, ArrayTree]:
    return smooth.problem(Composite(None, x)).value_and_grad(x)


def _value_and_aux(x: ArrayTree, fun: Bound, has_aux: bool) -> tuple[Array, Any]:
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


def _gradient(x: ArrayTree, grad: Bound) -> ArrayTree:
    result = grad(x)
    given, wanted = jax.tree.map(jnp.shape, result), jax.tree.map(jnp.shape, x)
    if given != wanted:
        raise ValueError(f"grad must return the shapes of x0, {wanted}, got {given}")
    return result
