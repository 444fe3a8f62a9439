"""Models of Equinox and Flax NNX, whose pytrees hold more than the weights.

Neither library is imported here: whoever has such a model has imported its library.
"""

import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm._core.node import ArrayTree, Node, static
from jaxgmm._jax.arguments import Bound, hashable, unwrapped
from jaxgmm._objective.penalty import BasePenalty


class Rest(Node):
    """All of a model but its weights. Arrays are traced, and the other leaves are static.

    Args:
        model: Any pytree.
        is_weight: A flag for each of its leaves.
    """

    arrays: list[Any]  # for each leaf of the model, itself or None
    settings: tuple[Any, ...] = static()  # likewise
    is_weight: tuple[bool, ...] = static()
    structure: Any = static()

    def __init__(self, model: Any, is_weight: list[bool]) -> None:
        leaves, structure = jax.tree.flatten(model)
        others = [None if flag else leaf for leaf, flag in zip(leaves, is_weight, strict=True)]
        self._set(
            arrays=[leaf if _is_array(leaf) else None for leaf in others],
            settings=tuple(None if _is_array(leaf) else hashable(leaf) for leaf in others),
            is_weight=tuple(is_weight),
            structure=structure,
        )

    def weights(self, model: Any) -> ArrayTree:
        """A tree like the model, with None in the place of each other leaf."""
        pairs = zip(self.structure.flatten_up_to(model), self.is_weight, strict=True)
        return self.structure.unflatten([leaf if flag else None for leaf, flag in pairs])

    def model(self, weights: ArrayTree) -> Any:
        """The inverse of `weights`."""
        given = iter(jax.tree.leaves(weights))
        return self.structure.unflatten(
            next(given) if flag else unwrapped(setting) if array is None else array
            for flag, array, setting in zip(self.is_weight, self.arrays, self.settings, strict=True)
        )

    def of_weights(self, function: Bound) -> Bound:
        """A function of the model, as one of its weights."""
        return Bound(_call, (self, function))

    def gradient_of_weights(self, grad: Bound) -> Bound:
        return Bound(_call_for_weights, (self, grad))


def _call(weights: ArrayTree, rest: Rest, function: Bound) -> Any:
    return function(rest.model(weights))


def _call_for_weights(weights: ArrayTree, rest: Rest, grad: Bound) -> ArrayTree:
    return rest.weights(grad(rest.model(weights)))


def rest_of(x: Any) -> Rest | None:
    """None if every leaf of x is a weight, as it is outside a module."""
    is_module = _instance_test(("equinox", "Module"), ("flax.nnx", "Module"))
    flags = []
    for node in jax.tree.leaves(x, is_leaf=is_module):
        flags += _weights_in(node) if is_module(node) else [True]
    return None if all(flags) else Rest(x, flags)


def rest_without_gradient(params: Any, grads: ArrayTree) -> Rest | None:
    """The leaves whose gradient is None, which is how Equinox marks them. None if there is none."""
    structure: Any = jax.tree.structure(params)
    if structure.num_leaves <= len(jax.tree.leaves(grads)):
        return None
    return Rest(params, [grad is not None for grad in structure.flatten_up_to(grads)])


def _weights_in(module: Any) -> list[bool]:
    """For each leaf of a module, whether it is solved for."""
    is_param = _instance_test(("flax.nnx", "Param"))
    nodes = jax.tree.leaves(module, is_leaf=is_param)
    if any(map(is_param, nodes)):
        return [is_param(node) for node in nodes for _ in jax.tree.leaves(node)]
    is_float_array = [_is_array(leaf) and jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in nodes]
    # A module that holds only floats, or no float array, is a plain record of numbers.
    others = [leaf for leaf, flag in zip(nodes, is_float_array, strict=True) if not flag]
    if not any(is_float_array) or all(isinstance(leaf, float | complex) for leaf in others):
        return [True] * len(nodes)
    return is_float_array


def matched(penalty: Any, x: ArrayTree) -> Any:
    """A tree of penalties for an NNX model, in the containers of x.

    NNX hands the same weights over as a module, as a state of variables and as a state of arrays.
    Their names are the same in all three, so the penalties are matched by name.
    """
    is_nnx = _instance_test(*(("flax.nnx", name) for name in ("Module", "State", "Variable")))
    if not any(map(is_nnx, jax.tree.leaves((penalty, x), is_leaf=is_nnx))):
        return penalty
    is_variable = _instance_test(("flax.nnx", "Variable"))

    def is_part(node: Any) -> bool:
        return node is None or isinstance(node, BasePenalty)

    parts = {}
    for path, node in jax.tree.leaves_with_path(penalty, lambda n: is_part(n) or is_variable(n)):
        parts[_names(path)] = node.get_value() if is_variable(node) else node
    unused = {names for names, part in parts.items() if part is not None}

    def is_named(path: tuple[Any, ...], node: Any) -> bool:
        return _names(path) in parts

    def part_at(path: tuple[Any, ...], node: Any) -> Any:
        if not is_named(path, node):
            raise ValueError(
                f"penalty must be a pytree prefix of x0, but lacks {jax.tree_util.keystr(path)}"
            )
        unused.discard(_names(path))
        return parts[_names(path)]

    tree = jax.tree.map_with_path(part_at, x, is_leaf=is_named, is_leaf_takes_path=True)
    if unused:
        raise ValueError(f"penalty must be a pytree prefix of x0, which lacks {min(unused)}")
    return tree


def _names(path: tuple[Any, ...]) -> tuple[str, ...]:
    """The names along a path, alike for an attribute, a key and an index."""
    return tuple(jax.tree_util.keystr((key,), simple=True) for key in path)


def _instance_test(*classes: tuple[str, str]) -> Callable[[Any], bool]:
    """A test for the classes of these modules and names."""
    loaded = tuple(
        getattr(sys.modules[module], name) for module, name in classes if module in sys.modules
    )
    return lambda node: isinstance(node, loaded)


def _is_array(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array | np.ndarray | np.generic)
