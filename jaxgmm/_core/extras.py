"""Importing what only some features need."""

import importlib
from types import ModuleType

_PACKAGES = {"plot": "matplotlib", "progress": "tqdm", "sklearn": "scikit-learn"}


def optional(module: str, extra: str, feature: str) -> ModuleType:
    """Imports a module, or raises an ImportError that says what to install."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = _PACKAGES[extra]
        raise ImportError(
            f"{feature} needs {package}: install {package}, the extra [{extra}] of jaxgmm"
        ) from error
