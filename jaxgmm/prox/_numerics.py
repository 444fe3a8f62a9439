"""Former names of `jaxgmm._core.numerics`."""

from jaxgmm._core.numerics import nonzero, root, unit_for
from jaxgmm._core.numerics import with_derivatives_of as pinned

__all__ = ["nonzero", "pinned", "root", "unit_for"]
