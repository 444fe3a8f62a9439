"""What the indicators of sets share."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import real_dtype
from jaxgmm._objective.capabilities import Difference, Dual, Traits
from jaxgmm.prox._base import Penalty

C = TypeVar("C", bound="Constraint")


class Constraint(Penalty):
    """0 on a closed set and `inf` outside. Its prox is a projection, whatever the step."""

    def _contains(self, x: Array) -> Array:
        """Whether x is in the set, up to the rounding of its projection."""
        raise NotImplementedError

    def _value(self, x: Array) -> Array:
        return jnp.where(self._contains(x), 0, jnp.inf).astype(real_dtype(x))

    @property
    def _traits(self) -> Traits:
        return Traits(indicator=True)

    @property
    def _difference(self) -> Difference[Any]:
        return NoDifference(self)


class NoDifference(Difference[Penalty]):
    """An indicator has the same value at all feasible points."""

    def terms(self, old: Array, new: Array) -> Array:
        return jnp.zeros((), real_dtype(new))


class SupportFunction(Dual[C]):
    """The conjugate of the indicator of a bounded set, which is finite everywhere."""

    def scale(self, z: Array) -> Array:
        return jnp.ones((), real_dtype(z))


def refuse_mixed_leaves(penalty: Constraint, x: ArrayTree) -> None:
    """For a projection that would give real leaves an imaginary part."""
    if len({jnp.iscomplexobj(leaf) for leaf in jax.tree.leaves(x)}) > 1:
        raise TypeError(
            f"penalty {type(penalty).__name__} needs leaves that are all real or all complex"
        )
