"""One design for working sets of several sizes, so that they share one copy of a method."""

import functools

from jax import Array, lax

from jaxgmm.linear._designs.base import Design
from jaxgmm.linear._rows import padded


class Nested(Design):
    """The design `parts[level]`, padded with zeros to the shape of the last and largest part.

    Vectors then have one length at every level, and a product costs only what its part does.
    """

    parts: tuple[Design, ...]
    level: Array  # the same in every lane, or `vmap` would run all of the products

    @property
    def shape(self) -> tuple[int, int]:
        return self.parts[-1].shape

    def product(self, w: Array) -> Array:
        def of_part(part: Design, w: Array) -> Array:
            return padded(part.product(w[: part.shape[1]]), self.shape[0])

        return lax.switch(self.level, [functools.partial(of_part, part) for part in self.parts], w)

    def adjoint(self, r: Array) -> Array:
        def of_part(part: Design, r: Array) -> Array:
            return padded(part.adjoint(r), self.shape[1])

        return lax.switch(self.level, [functools.partial(of_part, part) for part in self.parts], r)
