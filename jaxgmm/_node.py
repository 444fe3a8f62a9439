"""Immutable pytrees whose constructors may check their arguments."""

import copy
from typing import Any, ClassVar, Self

import jax


class Node:
    """An immutable pytree. Attributes named in `_leaves` are children, and the rest are static.

    JAX rebuilds pytrees around tracers and placeholders, so unflattening skips `__init__`.
    """

    _leaves: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def _set(self, **fields: Any) -> None:
        self.__dict__.update(fields)

    def _replace(self, **fields: Any) -> Self:
        twin = copy.copy(self)
        twin._set(**fields)
        return twin

    def _flatten(self) -> tuple[list[Any], tuple[tuple[str, Any], ...]]:
        fields, leaves = self.__dict__, self._leaves
        static = tuple((name, fields[name]) for name in sorted(fields) if name not in leaves)
        return [fields[name] for name in leaves], static

    @classmethod
    def _unflatten(cls, static: Any, children: Any) -> Self:
        node = object.__new__(cls)
        node.__dict__.update(zip(cls._leaves, children, strict=True))
        node.__dict__.update(static)
        return node

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name.lstrip('_')}={value}" for name, value in self.__dict__.items())
        return f"{type(self).__name__}({fields})"
