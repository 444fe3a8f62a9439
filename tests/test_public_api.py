"""Every public name and signature is pinned in stored/public_api.txt.

Add a line there for a new name. A released line may only gain an optional argument at its end.
"""

import dataclasses
import enum
import inspect
import pkgutil
from pathlib import Path

import jaxgmm
from docs import make_api

HERE = Path(__file__).parent


def fields(cls):
    names = (
        [field.name for field in dataclasses.fields(cls)] if dataclasses.is_dataclass(cls) else []
    )
    return [name for name in getattr(cls, "_fields", names) if not name.startswith("_")]


def public_lines():
    for module in make_api.MODULES:
        for name, item in make_api.exported(module).items():
            yield f"{module}.{name}{make_api.signature(item)}"
            if isinstance(item, enum.EnumType):
                yield from (f"{module}.{name}.{member.name} = {member.value}" for member in item)
            elif inspect.isclass(item):
                yield from (f"{module}.{name}.{field}" for field in fields(item))
                for key, member in make_api.members(item).items():
                    yield f"{module}.{name}.{key}{make_api.signature(member)}"


def test_the_public_interface_is_the_pinned_one():
    pinned, found = (
        set((HERE / "stored/public_api.txt").read_text(encoding="utf-8").splitlines()),
        set(public_lines()),
    )
    assert not pinned - found, "Withdrawn or changed:\n" + "\n".join(sorted(pinned - found))
    assert not found - pinned, "Make these private, or pin them:\n" + "\n".join(
        sorted(found - pinned)
    )


def test_penalties_and_methods_keep_their_settings_private():
    for item in (
        jaxgmm.prox.GroupLasso(1.0, axis=0),
        jaxgmm.methods.QuasiNewton(),
        jaxgmm.methods.AGMM(),
    ):
        assert {name for name in dir(item) if not name.startswith("_")} <= {"value", "prox"}


def test_there_is_no_other_public_module():
    names = [found.name for found in pkgutil.walk_packages(jaxgmm.__path__, "jaxgmm.")]
    assert {name for name in names if "._" not in name} == set(make_api.MODULES) - {"jaxgmm"}


def test_everything_exported_has_a_docstring():
    items = [item for module in make_api.MODULES for item in make_api.exported(module).values()]
    assert [item for item in items if not item.__doc__] == []


def test_the_reference_is_current():
    written = (HERE.parent / "docs/api.md").read_text(encoding="utf-8")
    assert written.splitlines() == make_api.page().splitlines(), "Run python docs/make_api.py"
