"""Opening pickles, stored or new, and comparing what comes out."""

import io
import pickle
from pathlib import Path

import chex
import jax
from numpy.testing import assert_array_equal

STORED = Path(__file__).parent / "f277406"


def load(name):
    with (STORED / f"{name}.pickle").open("rb") as file:
        return pickle.load(file)


def assert_same(found, expected):
    """The same classes, settings and leaves."""
    chex.assert_trees_all_equal_structs(found, expected)
    for leaf, other in zip(jax.tree.leaves(found), jax.tree.leaves(expected), strict=True):
        assert_array_equal(leaf, other, strict=True)


class PublicUnpickler(pickle.Unpickler):
    def find_class(self, module, name):
        if module.partition(".")[0] == "jaxgmm" and "._" in f"{module}.{name}":
            raise pickle.UnpicklingError(f"{module}.{name} is private")
        return super().find_class(module, name)


def through_pickle(item):
    return PublicUnpickler(io.BytesIO(pickle.dumps(item))).load()
