"""Immutable pytrees with declared fields, whose constructors may check their arguments."""

import dataclasses
from typing import Any, ClassVar, Self, TypeAlias

import jax

# An array, or any nest of containers with arrays for leaves. No static type can say that.
ArrayTree: TypeAlias = Any


def static(**options: Any) -> Any:
    """Declares a field that is part of a pytree's structure, so that a new value compiles anew."""
    return dataclasses.field(metadata={"static": True}, **options)


class Node:
    """An immutable pytree. Each annotated field is a child, unless it is declared `static()`.

    JAX rebuilds pytrees around tracers and placeholders, which a constructor that checks its
    arguments would refuse. So unflattening skips `__init__`, unlike with `register_dataclass`.
    """

    _child_names: ClassVar[tuple[str, ...]] = ()
    _static_names: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        declared: Any = dataclasses.dataclass(init=False, repr=False, eq=False)(cls)
        fields = dataclasses.fields(declared)
        cls._static_names = tuple(field.name for field in fields if field.metadata.get("static"))
        cls._child_names = tuple(field.name for field in fields if not field.metadata.get("static"))
        jax.tree_util.register_pytree_node(cls, cls._flatten, cls._unflatten)

    def __init__(self, **fields: Any) -> None:
        self._set(**fields)

    def _set(self, **fields: Any) -> None:
        """For constructors only."""
        if undeclared := fields.keys() - {*self._child_names, *self._static_names}:
            raise TypeError(f"{type(self).__name__} declares no field {min(undeclared)}")
        self.__dict__.update(fields)

    def _replace(self, **fields: Any) -> Self:
        twin = object.__new__(type(self))
        twin._set(**(self.__dict__ | fields))
        return twin

    def _flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        children = [getattr(self, name) for name in self._child_names]
        return children, tuple(getattr(self, name) for name in self._static_names)

    @classmethod
    def _unflatten(cls, settings: Any, children: Any) -> Self:
        node = object.__new__(cls)
        node.__dict__.update(zip(cls._child_names, children, strict=True))
        node.__dict__.update(zip(cls._static_names, settings, strict=True))
        return node

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __delattr__(self, name: str) -> None:
        raise AttributeError(f"{type(self).__name__} is immutable; build a new one")

    def __repr__(self) -> str:
        fields = ", ".join(f"{name.lstrip('_')}={value}" for name, value in self.__dict__.items())
        return f"{type(self).__name__}({fields})"
