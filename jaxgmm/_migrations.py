"""All that it takes to open the pickles of release 0.1.0.

They name each class by the private module that held it, and hold its private attributes. So
`install` keeps those names importable, and `upgrade` turns the attributes into keywords. Later
pickles name public classes and hold keywords, so nothing here grows when code moves.
"""

import importlib.machinery
import importlib.util
import sys
import types
from typing import Any

from jaxgmm import linear, methods, prox
from jaxgmm._core.status import ConvergenceWarning, Status
from jaxgmm._core.storable import Arguments, upgrade
from jaxgmm._solve.history import History
from jaxgmm._solve.result import Solution

Attributes = dict[str, Any]


class _Holder(types.SimpleNamespace):
    """Stands in for a private object until `upgrade` has read its attributes."""


class _Identity(_Holder):
    """Stands in for the wrapper that made a function hashable."""


class _Record:
    """Stands in for a private named tuple, and unpickles as a plain one."""

    def __new__(cls, *fields: Any) -> Any:
        return fields


# Where each class was. The states of `jaxgmm.optax` and `jaxgmm.compat` have not moved.
_CLASSES: dict[str, dict[str, type]] = {
    "_status": {"Status": Status, "ConvergenceWarning": ConvergenceWarning},
    "_solve.arguments": {"Bound": _Holder, "_ByIdentity": _Identity},
    "_solve.history": {"History": History},
    "_solve.result": {"Solution": Solution},
    "linear._operator": {"Operator": linear.Operator},
    "linear._result": {
        "Fit": linear.Fit,
        "Path": linear.Path,
        "CrossValidation": linear.CrossValidation,
    },
    "methods._agmm": {"AGMM": methods.AGMM},
    "methods._amgs": {"AMGS": methods.AMGS},
    "methods._fista": {"FISTA": methods.FISTA},
    "methods._gmm": {"GMM": methods.GMM},
    "methods._original": {"OriginalGMM": methods.OriginalGMM},
    "methods._quasi_newton": {"QuasiNewton": methods.QuasiNewton},
    "methods._restarted": {"Restarted": methods.Restarted},
    "prox._ball": {"L1Ball": prox.L1Ball, "L2Ball": prox.L2Ball, "Simplex": prox.Simplex},
    "prox._box": {"Box": prox.Box, "NonNegative": prox.NonNegative},
    "prox._concave": {"MCP": prox.MCP, "SCAD": prox.SCAD},
    "prox._coordinate": {"L1": prox.L1, "Ridge": prox.Ridge, "ElasticNet": prox.ElasticNet},
    "prox._custom": {"Custom": prox.Custom},
    "prox._group": {
        "L2Norm": prox.L2Norm,
        "GroupLasso": prox.GroupLasso,
        "SparseGroupLasso": prox.SparseGroupLasso,
    },
    "prox._grouping": {"ByAxis": _Holder, "ByLabel": _Holder},
    "prox._linear": {"Affine": prox.Affine, "Halfspace": prox.Halfspace},
    "prox._nuclear": {"Nuclear": prox.Nuclear},
    "prox._shifted": {"Shifted": prox.Shifted},
    "prox._slope": {"Slope": prox.Slope},
    "prox._total_variation": {"TotalVariation": prox.TotalVariation},
    "prox._transformed": {"Transformed": prox.Transformed},
}

# The private named tuples, each with its number of fields. Two held settings of a method. The rest
# made up the `memory` of an optax or compat state, which the next update drops.
_RECORDS: dict[str, dict[str, int]] = {
    "_bundle.buffer": {"Bundle": 6},
    "_bundle.pairs": {"Latest": 4, "Pairs": 4},
    "_bundle.simplex": {"InnerSolver": 3},
    "_problem": {"Iterate": 3, "Point": 2, "Slope": 3},
    "_solve.loop": {"Origin": 3, "Run": 9},
    "_solve.patience": {"Patience": 5},
    "_solve.stationarity": {"Stationarity": 10},
    "_solve.stepwise": {"Paused": 4},
    "methods._agmm": {"Estimate": 3},
    "methods._amgs": {"Averages": 2},
    "methods._base": {"State": 4},
    "methods._face": {"Base": 5},
    "methods._fista": {"Momentum": 2},
    "methods._gmm": {"Model": 4},
    "methods._original": {"Tangents": 2},
    "methods._quasi_newton": {"Curvature": 4, "Turns": 7},
    "methods._restarted": {"Runs": 5},
    "methods._schedule": {"Adaptive": 5, "Known": 3},
    "methods._search": {"LineSearch": 2, "Search": 3},
}


def install() -> None:
    """Makes the old names importable."""
    for path, classes in _CLASSES.items():
        vars(_module(path)).update(classes)
    for path, lengths in _RECORDS.items():
        for name, length in lengths.items():
            record = vars(_module(path)).setdefault(name, _Record)
            if record is not _Record and len(record._fields) != length:
                _accept_old_length(record, length)


def _module(path: str) -> types.ModuleType:
    """The module of that name, or an empty one in the place of one that is gone."""
    name = f"jaxgmm.{path}"
    if name not in sys.modules and importlib.util.find_spec(name) is None:
        spec = importlib.machinery.ModuleSpec(name, loader=None)
        sys.modules[name] = importlib.util.module_from_spec(spec)
    return importlib.import_module(name)


def _accept_old_length(record: Any, length: int) -> None:
    """For a named tuple that has kept its name and not its fields. Pickle calls `__new__`."""
    build = record.__new__

    def build_either(cls: type, *fields: Any, **named: Any) -> Any:
        try:
            return build(cls, *fields, **named)
        except TypeError:
            if named or len(fields) != length:
                raise
            return fields

    record.__new__ = staticmethod(build_either)


@upgrade.register
def _penalty(blank: prox.Penalty, attributes: Attributes) -> Arguments:
    arguments = {name.removeprefix("_"): value for name, value in attributes.items()}
    if "groups" not in arguments:
        return arguments
    groups = arguments["groups"]
    arguments["weights"] = groups._weights
    if hasattr(groups, "_axis"):
        return arguments | {"groups": None, "axis": groups._axis}
    return arguments | {"groups": groups._ranks, "num_groups": groups._count}


@upgrade.register
def _custom(blank: prox.Custom, attributes: Attributes) -> Arguments:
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


@upgrade.register
def _method(blank: methods.Method, attributes: Attributes) -> Arguments:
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


@upgrade.register
def _operator(blank: linear.Operator, attributes: Attributes) -> Arguments:
    """The function was held as the leaves of a pytree, with the numbers among them kept apart."""
    bound = attributes["_matvec"]
    numbers = iter(bound.numbers)
    leaves = [next(numbers) if leaf is None else leaf for leaf in bound.constants]
    leaves = [leaf.value if isinstance(leaf, _Identity) else leaf for leaf in leaves]
    matvec, _ = bound.structure.unflatten(leaves)
    return {"matvec": matvec, "shape": attributes["_shape"]}
