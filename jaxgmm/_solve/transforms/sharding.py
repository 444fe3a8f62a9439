"""Solving on a mesh. The compiler places the collectives; this file only keeps JAX's types out of its way."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.sharding import (
    AbstractMesh,
    AxisType,
    NamedSharding,
    PartitionSpec,
    reshard,
    use_abstract_mesh,
)

from jaxgmm._node import Node
from jaxgmm._solve.transforms.closure import Hoisted

T = TypeVar("T")


def explicit_mesh(arrays: Any) -> AbstractMesh | None:
    """The mesh, if any of the arrays is split over an explicit axis of it."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays))
    return next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)


def on_automatic_axes(
    function: Callable[..., T], *args: Any, like: Any = (), lanes: bool = True
) -> T:
    """`function(*args)`, with explicit mesh axes left to the compiler while it runs.

    Every sharded array must come in through `args`. A leaf of the result is laid out as the array in
    `like` whose shape its own ends in, and is otherwise replicated.

    No type shows that an enclosing `vmap` runs over an explicit axis. With `lanes`, any such axis of the
    current mesh is taken to be in use. Pass False if `function` calls one from `portable`.
    """
    mesh, current = explicit_mesh(args), jax.sharding.get_abstract_mesh()
    if mesh is None and lanes and current.explicit_axes:
        mesh = current
    if mesh is None:
        return function(*args)
    models = [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]

    def layout(leaf: Any) -> PartitionSpec:
        for model in models:
            extra = leaf.ndim - model.ndim
            if extra >= 0 and leaf.shape[extra:] == model.shape and any(model.sharding.spec):
                return PartitionSpec(*[None] * extra, *model.sharding.spec)
        return PartitionSpec()

    with use_abstract_mesh(
        mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    ):
        result = function(*reshard(args, PartitionSpec()))
    with use_abstract_mesh(mesh):
        return reshard(result, jax.tree.map(layout, result))


def matched(array: Array, like: Array) -> Array:
    """`array` with the dtype and the layout of `like`."""
    array = array.astype(like.dtype)
    mesh = explicit_mesh((array, like))
    return (
        array
        if mesh is None
        else reshard(array, NamedSharding(mesh, jax.typeof(like).sharding.spec))
    )


def per_device(x: T, function: Callable[[T], Any], others: Any) -> T:
    """The start x, marked as differing between the devices of a `shard_map` wherever the problem does.

    Otherwise autodiff would sum the gradients of problems that have nothing to do with each other.
    """
    if not jax.sharding.get_abstract_mesh().manual_axes:
        return x
    value = _varying(function(x))
    if _varying(x) - value:
        raise ValueError(
            "x0 differs between the devices of this shard_map but fun does not, so x0 seems to be split over them. "
            "Shard the parameters outside shard_map, on automatic or explicit axes"
        )
    return _marked(x, value | _varying(others))


def averaged(arrays: T, like: T) -> T:
    """The mean of each leaf along the axes of a `shard_map` on which its match in `like` does not vary."""

    def mean(leaf: Array, model: Any) -> Array:
        axes = tuple(sorted(_varying(leaf) - _varying(model)))
        reduce = jax.lax.pmean if jnp.issubdtype(leaf.dtype, jnp.inexact) else jax.lax.pmax
        return reduce(leaf, axes) if axes else leaf

    return jax.tree.map(mean, arrays, like)


def linear_solve(rhs: T, *functions: Callable[[T], T]) -> T:
    """`custom_linear_solve` with a product, a solve and a transposed solve, each a function of one vector.

    Inside `shard_map` it wants all of its operands to vary alike, which split data and a shared x do not.
    """
    axes: set[str] = set()
    if jax.sharding.get_abstract_mesh().manual_axes:
        hoisted = [Hoisted(function, rhs) for function in functions]
        axes = _varying(hoisted) - _varying(rhs)

    def retyped(original: Hoisted) -> Callable[[T], T]:
        marked = _marked(original, axes)
        return lambda vector: _marked(averaged(marked, original)(averaged(vector, rhs)), axes)

    product, forward, backward = map(retyped, hoisted) if axes else functions
    solved = jax.lax.custom_linear_solve(
        product, _marked(rhs, axes), lambda _, b: forward(b), lambda _, b: backward(b)
    )
    return averaged(solved, rhs)


def _marked(arrays: T, axes: set[str]) -> T:
    def mark(leaf: Array) -> Array:
        missing = tuple(sorted(axes - _varying(leaf)))
        return jax.lax.pcast(leaf, missing, to="varying") if missing else leaf

    return jax.tree.map(mark, arrays)


def _varying(arrays: Any) -> set[str]:
    return {
        axis
        for leaf in jax.tree.leaves(arrays)
        for axis in jax.typeof(leaf).manual_axis_type.varying
    }


def portable(function: Callable[[Any], Any], x: Any) -> Callable[[Any], Any]:
    """A user's `function(x)`, itself a pytree, made fit to be an argument of `on_automatic_axes`.

    It is traced once, on the axes that its author saw, and what it closes over becomes leaves.
    """
    try:
        hoisted = Hoisted(lambda x: function(x), x)
    except Exception:
        if explicit_mesh((function, x)) is None:
            raise
        # It may leave a layout open, which explicit axes forbid. Any other error comes again on automatic ones.
        return function
    mesh = explicit_mesh((hoisted, x))
    return hoisted if mesh is None else _OnExplicitAxes(hoisted, x, mesh)


class _OnExplicitAxes(Node):
    _leaves = ("function",)
    function: Hoisted
    mesh: AbstractMesh
    layouts: tuple[PartitionSpec, ...]

    def __init__(self, function: Hoisted, x: Any, mesh: AbstractMesh) -> None:
        layouts = tuple(jax.typeof(leaf).sharding.spec for leaf in jax.tree.leaves((function, x)))
        self._set(function=function, mesh=mesh, layouts=layouts)

    def __call__(self, x: Any) -> Any:
        layouts = jax.tree.unflatten(jax.tree.structure((self.function, x)), self.layouts)
        call = jax.sharding.explicit_axes(
            lambda f, x: f(x), axes=self.mesh.explicit_axes, in_sharding=layouts
        )
        return call(self.function, x)
