"""Closure conversion: the values that a function closes over become leaves of a pytree.

A derivative rule or a change of mesh reaches only arguments. `jax.closure_convert` would miss
integers and the tracers of `vmap`.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxgmm._core.node import Node, static

T = TypeVar("T")


class Hoisted(Node):
    """A function traced at given arguments: a pytree whose leaves are the arrays it closed over."""

    closed: list[Any]
    jaxpr: Any = static()
    structure: Any = static()  # of the result

    def __init__(self, function: Callable[..., Any], *args: Any) -> None:
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        self._set(
            closed=list(traced.consts), jaxpr=traced.jaxpr, structure=jax.tree.structure(shapes)
        )

    def __call__(self, *args: Any) -> Any:
        leaves = jax.core.eval_jaxpr(self.jaxpr, self.closed, *jax.tree.leaves(args))
        return self.structure.unflatten(leaves)


def frozen(function: Callable[[], T]) -> T:
    """`function()` as a constant.

    Unlike `stop_gradient` on its result, this keeps autodiff out of its loops.
    """
    # Under `jit` it is one equation, so the call below does not replay the trace.
    hoisted = Hoisted(jax.jit(function))
    return jax.lax.stop_gradient(hoisted)()
