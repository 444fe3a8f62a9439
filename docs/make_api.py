"""Writes docs/api.md from the docstrings: `python docs/make_api.py`."""

import enum
import importlib
import inspect
import re
import textwrap
from pathlib import Path
from typing import Any

from jaxgmm._solve.history import History
from jaxgmm._solve.result import Outcome
from jaxgmm.linear import CrossValidation

MODULES = [
    "jaxgmm",
    *(
        f"jaxgmm.{name}"
        for name in ("linear", "prox", "methods", "optax", "estimators", "compat", "plot")
    ),
]


def exported(module_name: str) -> dict[str, Any]:
    module = importlib.import_module(module_name)
    found = {
        name: getattr(module, name)
        for name in module.__all__
        if not inspect.ismodule(getattr(module, name))
    }
    # Its fields are public, though its name is not.
    return (
        dict(sorted((found | {"Solution.history": History}).items()))
        if module_name == "jaxgmm"
        else found
    )


def members(cls: type) -> dict[str, Any]:
    """The public methods and properties that a class gets from this package."""
    ours = [base for base in reversed(cls.__mro__) if base.__module__.startswith("jaxgmm")]
    found = {
        name: value
        for base in ours
        for name, value in vars(base).items()
        if not name.startswith("_")
    }
    return {
        name: value
        for name, value in found.items()
        if name not in getattr(cls, "__dataclass_fields__", ())
        and (
            isinstance(value, property | classmethod | staticmethod)
            or inspect.isfunction(inspect.unwrap(value))
        )
    }


def signature(item: Any) -> str:
    """Without annotations, whose text varies with the versions of Python and JAX. Empty if users don't call it."""
    if isinstance(item, property) or (inspect.isclass(item) and not _is_constructed(item)):
        return ""
    given = inspect.signature(getattr(item, "__func__", item)).parameters.values()
    bare = [one.replace(annotation=one.empty) for one in given if one.name not in ("self", "cls")]
    return re.sub(r"<function (\S+) at \w+>", r"\1", str(inspect.Signature(bare)))


def _is_constructed(cls: type) -> bool:
    is_result = issubclass(cls, tuple | Outcome | CrossValidation)
    return not is_result and getattr(cls.__init__, "__module__", "").startswith("jaxgmm")  # type: ignore[misc]


def markdown(docstring: str) -> str:
    """Turns the sections of a Google-style docstring into lists and code."""

    def section(match: re.Match[str]) -> str:
        title, body = match[1], textwrap.dedent(match[2]).strip()
        if title == "Examples":
            return f"```pycon\n{body}\n```\n\n"
        if title in ("Args", "Attributes"):
            body = re.sub(
                r"^(\S[^:\n]*):", r"- `\1`:", re.sub(r"\n +", " ", body), flags=re.MULTILINE
            )
        return f"**{'Arguments' if title == 'Args' else title}**\n\n{body}\n\n"

    return re.sub(
        r"^(\w+):\n((?: {4}.*\n|\n)+)",
        section,
        inspect.cleandoc(docstring) + "\n",
        flags=re.MULTILINE,
    ).strip()


def entry(module_name: str, name: str, item: Any) -> list[str]:
    parts = [f"### {module_name.rpartition('.')[2]}.{name}"]
    if signature(item):
        call = textwrap.fill(
            name + signature(item), 100, subsequent_indent="    ", break_on_hyphens=False
        )
        parts.append(f"```text\n{call}\n```")
    parts.append(markdown(item.__doc__ or ""))
    if isinstance(item, enum.EnumType):
        found = re.findall(r"(\w+) = (\d+)  #: (.*)", inspect.getsource(item))
        parts.append(
            "\n".join(f"- `{label}` ({value}): {meaning}" for label, value, meaning in found)
        )
    elif inspect.isclass(item):
        summaries = {
            key + signature(one): (one.__doc__ or "").split("\n")[0]
            for key, one in members(item).items()
        }
        lines = [f"- `{call}`: {summary}" for call, summary in summaries.items() if summary]
        # What every penalty has is listed once, under their base class.
        if lines and (module_name != "jaxgmm.prox" or name == "Penalty"):
            parts += ["**Methods**", "\n".join(lines)]
    return parts


def page() -> str:
    parts = ["# API reference", "`python docs/make_api.py` writes this page from the docstrings."]
    parts.append(" · ".join(f"[{name}](#{name.replace('.', '')})" for name in MODULES))
    for module_name in MODULES:
        parts += [f"## {module_name}", markdown(importlib.import_module(module_name).__doc__ or "")]
        for name, item in exported(module_name).items():
            parts += entry(module_name, name, item)
    return "\n\n".join(part for part in parts if part) + "\n"


if __name__ == "__main__":
    Path(__file__).with_name("api.md").write_text(page(), encoding="utf-8")
