"""Data frames, whose columns have names and types of their own."""

import numbers
from collections.abc import Hashable
from typing import Any

Names = tuple[Hashable, ...]

# What to do with each kind of column that holds no numbers.
_REMEDIES = {
    "categories": "encode them, as pandas.get_dummies does",
    "text": "convert it, or encode it as pandas.get_dummies does",
    "durations": "divide them by a unit, such as a day",
    "dates": "subtract a date from them, and divide by a unit such as a day",
}


def column_names(X: Any) -> Names | None:
    return tuple(X.columns) if _is_frame(X) else None


def check_columns(X: Any) -> None:
    """Raises for a column that NumPy would misread as numbers, or refuse without its name."""
    if not (_is_frame(X) and hasattr(X, "iloc")):
        return
    for position, (name, dtype) in enumerate(zip(X.columns, X.dtypes, strict=True)):
        if dtype.kind in "biufc":
            continue
        kind = _contents(X.iloc[:, position])
        if kind is not None:
            remedy = _REMEDIES.get(kind, "convert or drop it")
            raise TypeError(f"column {name!r} of X holds {kind}, and must hold numbers: {remedy}")


def with_columns(X: Any, names: Names | None) -> Any:
    """The columns of a frame that have these names, in their order. Other data stay as they are."""
    given = column_names(X)
    if names is None or given is None or given == names:
        return X
    known = set(given)
    missing = [name for name in names if name not in known]
    if missing and (_are_positions(given) or _are_positions(names)):
        return X
    if missing:
        raise ValueError(f"X has no column {missing[0]!r}, which the model was fitted with")
    chosen = X[list(names)]
    if len(set(names)) < len(names) or len(chosen.columns) > len(names):
        raise ValueError("X has columns that share a name, so they must be in the order of the fit")
    return chosen


def _is_frame(X: Any) -> bool:
    return hasattr(X, "columns") and hasattr(X, "dtypes")


def _are_positions(names: Names) -> bool:
    """As in a frame that was given no names."""
    return names == tuple(range(len(names)))


def _contents(column: Any) -> str | None:
    """What a pandas column holds, or None for numbers."""
    if column.dtype.name == "category":
        return "categories"
    if column.dtype.kind in "mM":
        return "durations" if column.dtype.kind == "m" else "dates"
    for entry in column.dropna():
        if isinstance(entry, str | bytes):
            return "text"
        if not (isinstance(entry, numbers.Number) or hasattr(entry, "__float__")):
            return f"objects of type {type(entry).__name__}"
    return None
