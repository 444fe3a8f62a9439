"""Hessian products of an f whose gradient has no forward mode, such as an ODE solve by adjoints."""

from collections.abc import Callable
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxgmm._core.node import ArrayTree
from jaxgmm._linalg.conjugate_gradients import Linear


def step_hessian(
    gradient: Callable[[ArrayTree], ArrayTree], x: ArrayTree, steps: ArrayTree
) -> Linear:
    """tH in reverse mode, which gives the transpose of H. That is H itself."""
    _, transposed = jax.vjp(gradient, x)

    def product(z: ArrayTree) -> ArrayTree:
        (image,) = transposed(optax.tree.conj(z))
        return optax.tree.mul(steps, optax.tree.conj(image))

    return product


def first_order_only(x: ArrayTree) -> Linear:
    """Stands in for the matrix of the linear system at the solution x.

    JAX uses that matrix only for the next derivative, but must be able to transpose and batch it
    beforehand, and neither form of such a Hessian allows both.
    """
    marks = jax.tree.map(_one_without_derivative, x)
    return lambda z: optax.tree.mul(marks, z)


@jax.custom_jvp
def _one_without_derivative(x: Array) -> Array:
    return jnp.ones_like(x)


@_one_without_derivative.defjvp
def _refuse(primals: Any, tangents: Any) -> NoReturn:
    raise TypeError(
        "the gradient of fun has no forward mode, so a solution has only first derivatives, "
        "in reverse mode"
    )
