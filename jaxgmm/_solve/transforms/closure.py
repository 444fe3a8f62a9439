"""Bringing the values that a function closes over into the open, where a transformation can reach them."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgmm._node import Node
from jaxgmm._solve.transforms.programs import make_room

T = TypeVar("T")


class Hoisted(Node):
    """A function traced at given arguments: a pytree whose leaves are the arrays that it closed over."""

    _leaves = ("closed",)
    closed: list[Any]
    jaxpr: Any
    structure: Any

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        self._set(
            closed=list(traced.consts), jaxpr=traced.jaxpr, structure=jax.tree.structure(shapes)
        )

    def __call__(self, *args: Any) -> Any:
        return self.structure.unflatten(
            jax.core.eval_jaxpr(self.jaxpr, self.closed, *jax.tree.leaves(args))
        )


def frozen(function: Callable[[], T]) -> T:
    """`function()` as a constant. Unlike `stop_gradient` on its result, this keeps autodiff out of its loops."""
    make_room()
    return jax.lax.stop_gradient(Hoisted(jax.jit(function)))()
