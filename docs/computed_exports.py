"""An extension for Griffe, which reads our source for the reference without running it."""

import importlib
from typing import Any

import griffe


class ComputedExports(griffe.Extension):
    """Imports a module whose `__all__` is computed, which would otherwise seem to be empty."""

    def on_module_members(self, *, mod: griffe.Module, **_: Any) -> None:
        if "__all__" in mod.members and not mod.exports:
            mod.exports = list(importlib.import_module(mod.path).__all__)
