"""Pickles that outlast a release: they hold a public class and its constructor's keywords."""

import copy
from typing import Any, Self

from jaxgmm._core.node import Node

Arguments = dict[str, Any]

# A value that every constructor accepts for a parameter that may be traced.
_STAND_IN = 1.0


class Storable(Node):
    """A pytree that users hold, and so may pickle. A subclass supplies `_arguments`."""

    # Users never name fields: each subclass has a constructor that checks its arguments.
    __init__ = object.__init__

    def _arguments(self) -> Arguments:
        """The keywords that build this object again. They hold no instance of a private class."""
        raise NotImplementedError

    def _rebuild(self, arguments: Arguments) -> None:
        """Fills a blank instance from what `_arguments` gave.

        After `vmap` a scalar parameter has a batch axis, which the constructor would refuse. So
        an array for the keyword `name` bypasses it, and goes straight to the child `_name`.
        """
        arrays = {
            name: value
            for name, value in arguments.items()
            if f"_{name}" in self._child_names and hasattr(value, "shape")
        }
        built = type(self)(**(arguments | dict.fromkeys(arrays, _STAND_IN)))
        self._set(**vars(built))
        self._set(**{f"_{name}": array for name, array in arrays.items()})

    def __getstate__(self) -> Arguments:
        return self._arguments()

    def __setstate__(self, state: Arguments) -> None:
        self._rebuild(state)

    # A copy keeps the fields as they are, even where JAX has put placeholders in them.

    def __copy__(self) -> Self:
        return self._replace()

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self._replace(**copy.deepcopy(self.__dict__, memo))


def publish(namespace: dict[str, Any]) -> None:
    """Moves the classes in a package's `__all__` to that package, whose name their pickles hold."""
    for name in namespace["__all__"]:
        if isinstance(namespace[name], type):
            namespace[name].__module__ = namespace["__name__"]
