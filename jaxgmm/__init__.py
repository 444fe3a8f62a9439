"""Gradient methods with memory for minimising f(x) + Ψ(x), in JAX."""

import importlib as _importlib
import typing as _typing

from jaxgmm import _migrations, linear, methods, prox
from jaxgmm._core.status import ConvergenceWarning, Status
from jaxgmm._core.storable import publish as _publish
from jaxgmm._minimize import minimize
from jaxgmm._solver.result import Solution
from jaxgmm.linear._fit import lasso

__all__ = [
    "ConvergenceWarning",
    "Solution",
    "Status",
    "lasso",
    "linear",
    "methods",
    "minimize",
    "prox",
]
_publish(globals())
_migrations.install()

# Imported on first use, since they bring in other libraries.
_ADAPTERS = ("compat", "estimators", "optax", "plot")

if _typing.TYPE_CHECKING:
    from jaxgmm import compat, estimators, optax, plot  # noqa: F401
else:

    def __getattr__(name: str) -> _typing.Any:
        if name in _ADAPTERS:
            return _importlib.import_module(f"jaxgmm.{name}")
        raise AttributeError(f"module 'jaxgmm' has no attribute {name!r}")
