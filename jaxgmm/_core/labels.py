"""Arguments whose entries carry labels: a dict, or a pandas Series."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any


def is_labelled(values: Any) -> bool:
    return isinstance(values, Mapping) or _is_series(values)


def has_default_index(values: Any) -> bool:
    """Whether it is a Series that is indexed 0, 1, 2 and so on, as one without labels is."""
    return _is_series(values) and list(values.index) == list(range(len(values)))


def by_label(name: str, values: Any, labels: Sequence[Any]) -> list[Any]:
    """The entry for each label. Others are ignored, so one table can serve several models.

    A Series that was given no labels, and whose index lacks some of these, is taken in order.
    """
    entries = dict(values.items())
    if len(entries) < len(values):
        raise ValueError(f"{name} has a label more than once")
    missing = [label for label in labels if label not in entries]
    if not missing:
        return [entries[label] for label in labels]
    if has_default_index(values):
        return list(entries.values())
    raise ValueError(f"{name} is matched by label, but has no entry for '{missing[0]}'")


def _is_series(values: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(values, pandas.Series)
