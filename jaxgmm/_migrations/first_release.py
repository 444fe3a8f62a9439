"""What the pickles of the first release name, and what that has become.

They name each class by the private module that held it, and hold its private attributes. Later
pickles name public classes and hold keywords, so nothing here grows when code moves.
"""

import types
from typing import Any

from jaxgmm import linear, methods, prox
from jaxgmm._core.status import ConvergenceWarning, Status
from jaxgmm._core.storable import Arguments, Storable
from jaxgmm._solver.history import History
from jaxgmm._solver.result import Solution

Attributes = dict[str, Any]


class _Holder(types.SimpleNamespace):
    """Stands in for a private object until its attributes have been read."""


class _Identity(_Holder):
    """Stands in for the wrapper that made a function hashable."""


class _Record:
    """Stands in for a private named tuple, and unpickles as a plain one."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


# The classes of each module. The states of `jaxgmm.optax` and `jaxgmm.compat` have not moved.
_CLASSES: dict[str, list[type]] = {
    "_status": [Status, ConvergenceWarning],
    "_solve.history": [History],
    "_solve.result": [Solution],
    "linear._operator": [linear.Operator],
    "linear._result": [linear.Fit, linear.Path, linear.CrossValidation],
    "methods._agmm": [methods.AGMM],
    "methods._amgs": [methods.AMGS],
    "methods._fista": [methods.FISTA],
    "methods._gmm": [methods.GMM],
    "methods._original": [methods.OriginalGMM],
    "methods._quasi_newton": [methods.QuasiNewton],
    "methods._restarted": [methods.Restarted],
    "prox._ball": [prox.L1Ball, prox.L2Ball, prox.Simplex],
    "prox._box": [prox.Box, prox.NonNegative],
    "prox._concave": [prox.MCP, prox.SCAD],
    "prox._coordinate": [prox.L1, prox.Ridge, prox.ElasticNet],
    "prox._custom": [prox.Custom],
    "prox._group": [prox.L2Norm, prox.GroupLasso, prox.SparseGroupLasso],
    "prox._linear": [prox.Affine, prox.Halfspace],
    "prox._nuclear": [prox.Nuclear],
    "prox._shifted": [prox.Shifted],
    "prox._slope": [prox.Slope],
    "prox._total_variation": [prox.TotalVariation],
    "prox._transformed": [prox.Transformed],
}
_HOLDERS: dict[str, dict[str, type]] = {
    "_solve.arguments": {"Bound": _Holder, "_ByIdentity": _Identity},
    "prox._grouping": {"ByAxis": _Holder, "ByLabel": _Holder},
}
# Any other name is that of a named tuple: a method's settings, or a part of the `memory` of an
# optax or compat state, which the next update drops. These modules held nothing else.
_WITH_RECORDS = {
    *("_bundle", "_bundle.buffer", "_bundle.pairs", "_bundle.simplex", "_problem"),
    *("_solve", "_solve.loop", "_solve.patience", "_solve.stationarity", "_solve.stepwise"),
    *("methods._base", "methods._face", "methods._schedule", "methods._search"),
}
MODULES = {*_CLASSES, *_HOLDERS, *_WITH_RECORDS}


def contents(module: str) -> dict[str, Any]:
    """The attributes of one of the `MODULES`."""
    classes = {cls.__name__: _stand_in(cls) for cls in _CLASSES.get(module, [])}
    return classes | _HOLDERS.get(module, {}) | {"__getattr__": _record}


def _record(name: str) -> type:
    if not name[0].isupper():
        raise AttributeError(name)
    return _Record


def _stand_in(cls: type) -> type:
    """A class whose instances turn into a `cls` as pickle hands them their old attributes."""
    if not issubclass(cls, Storable):
        return cls
    keywords = _method if issubclass(cls, methods.Method) else _penalty
    keywords = {prox.Custom: _custom, linear.Operator: _operator}.get(cls, keywords)

    class Old:
        def __setstate__(self, attributes: Attributes) -> None:
            self.__class__ = cls
            self.__setstate__(keywords(attributes))

    # Pickle stores no state for an object without attributes.
    return cls if cls is prox.NonNegative else Old


def _penalty(attributes: Attributes) -> Arguments:
    arguments = {name.removeprefix("_"): value for name, value in attributes.items()}
    if "groups" not in arguments:
        return arguments
    groups = arguments["groups"]
    arguments["weights"] = groups._weights
    if hasattr(groups, "_axis"):
        return arguments | {"groups": None, "axis": groups._axis}
    return arguments | {"groups": groups._ranks, "num_groups": groups._count}


def _custom(attributes: Attributes) -> Arguments:
    return {
        "prox": attributes["_prox_function"],
        "value": attributes["_value_function"],
        "params": attributes["_params"],
        "convex": attributes["_is_convex"],
        "separable": attributes["_is_separable"],
    }


# The attributes of methods that held a keyword as it was given.
_METHOD_KEYWORDS = {
    "_backoff": "backoff",
    "_capacity": "memory",
    "_decrease": "decrease",
    "_lower_bound": "lower_bound",
    "_method": "method",
    "_mu": "mu",
    "_newton_steps": "newton_steps",
    "_replacement": "replace",
    "_rule": "rule",
    "_safeguard": "safeguard",
    "_soft": "soft",
}


def _method(attributes: Attributes) -> Arguments:
    arguments = {
        keyword: attributes[name]
        for name, keyword in _METHOD_KEYWORDS.items()
        if name in attributes
    }
    if "_line_search" in attributes:
        up, down, *_ = attributes["_line_search"]
        arguments.update(lipschitz_up=up, lipschitz_down=down)
    if "_inner" in attributes:
        name, steps, tol, *_ = attributes["_inner"]
        arguments.update(inner=name, inner_steps=steps, inner_tol=tol)
    # A strong convexity of 0 was held as None. As a keyword, None asks the penalty.
    if "_mu_f" in attributes:
        arguments["mu_f"] = _zero_if_none(attributes["_mu_f"])
    if "_mu_psi" in attributes and not attributes["_reads_penalty"]:
        arguments["mu_psi"] = _zero_if_none(attributes["_mu_psi"])
    return arguments


def _zero_if_none(value: Any) -> Any:
    return 0.0 if value is None else value


def _operator(attributes: Attributes) -> Arguments:
    """The function was held as the leaves of a pytree, with the numbers among them kept apart."""
    bound = attributes["_matvec"]
    numbers = iter(bound.numbers)
    leaves = [next(numbers) if leaf is None else leaf for leaf in bound.constants]
    leaves = [leaf.value if isinstance(leaf, _Identity) else leaf for leaf in leaves]
    matvec, _ = bound.structure.unflatten(leaves)
    return {"matvec": matvec, "shape": attributes["_shape"]}
