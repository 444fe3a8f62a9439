"""Solving on a mesh. The compiler places the collectives; this file only keeps JAX's types out of its way."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import AbstractMesh, AxisType, NamedSharding, PartitionSpec, reshard, use_abstract_mesh

from jaxgmm._node import Node
from jaxgmm._solve.closure import Hoisted

T = TypeVar("T")


def explicit_mesh(arrays: Any) -> AbstractMesh | None:
    """The mesh, if any of the arrays is split over an explicit axis of it."""
    shardings = (jax.typeof(leaf).sharding for leaf in jax.tree.leaves(arrays))
    return next((sharding.mesh for sharding in shardings if any(sharding.spec)), None)


def on_automatic_axes(function: Callable[..., T], *args: Any, like: Any = ()) -> T:
    """`function(*args)`, with explicit mesh axes left to the compiler while it runs.

    Every sharded array must come in through `args`. A leaf of the result is laid out as the array in
    `like` whose shape its own ends in, and is otherwise replicated.
    """
    mesh = explicit_mesh(args)
    if mesh is None:
        return function(*args)
    models = [jax.typeof(leaf) for leaf in jax.tree.leaves(like)]

    def layout(leaf: Any) -> PartitionSpec:
        for model in models:
            extra = leaf.ndim - model.ndim
            if extra >= 0 and leaf.shape[extra:] == model.shape and any(model.sharding.spec):
                return PartitionSpec(*[None] * extra, *model.sharding.spec)
        return PartitionSpec()

    with use_abstract_mesh(mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))):
        result = function(*reshard(args, PartitionSpec()))
    with use_abstract_mesh(mesh):
        return reshard(result, jax.tree.map(layout, result))


def matched(array: Array, like: Array) -> Array:
    """`array` with the dtype and the layout of `like`."""
    array = array.astype(like.dtype)
    mesh = explicit_mesh((array, like))
    return array if mesh is None else reshard(array, NamedSharding(mesh, jax.typeof(like).sharding.spec))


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
    problem = value | _varying(others)
    return jax.tree.map(lambda leaf: jax.lax.pcast(leaf, tuple(sorted(problem - _varying(leaf))), to="varying"), x)


def summed_as(scalar: Array, like: Any) -> Array:
    """`scalar`, summed over the devices of a `shard_map` on which `like` is the same."""
    axes = _varying(scalar) - _varying(like)
    return jax.lax.psum(scalar, tuple(sorted(axes))) if axes else scalar


def _varying(arrays: Any) -> set[str]:
    return {axis for leaf in jax.tree.leaves(arrays) for axis in jax.typeof(leaf).manual_axis_type.varying}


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
        call = jax.sharding.explicit_axes(lambda f, x: f(x), axes=self.mesh.explicit_axes, in_sharding=layouts)
        return call(self.function, x)
