"""Opening the pickles of the first release, which name private modules that are gone.

Python asks the finder below only for a module that it has found nowhere else. So nothing is loaded
until such a pickle is opened. No module of the package may take one of these names again.
"""

import importlib
import sys
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any


class _OldModules:
    """An import finder, and the loader of what it finds."""

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if not name.startswith("jaxgmm.") or "._" not in name:
            return None
        old = importlib.import_module("jaxgmm._migrations.first_release")
        if name.removeprefix("jaxgmm.") not in old.MODULES:
            return None
        contents = old.contents(name.removeprefix("jaxgmm."))
        return ModuleSpec(name, self, loader_state=contents, is_package=True)  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        assert module.__spec__ is not None
        vars(module).update(module.__spec__.loader_state)


def install() -> None:
    sys.meta_path.append(_OldModules())
