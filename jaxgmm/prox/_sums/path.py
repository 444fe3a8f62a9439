"""The regularisation path of a sum."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.numerics import largest, nonzero, real_dtype, with_derivatives_of
from jaxgmm._objective.capabilities import Path
from jaxgmm._objective.parameters import times
from jaxgmm._objective.penalty import no_alpha_max

# At so short a step, the prox of MCP or SCAD leaves 0 only if 0 is no local minimum.
_SHORT_STEP = 2.0**-20


class SumPath(Path[Any]):
    """`alpha` is the strength of the first term that has one. The others keep their ratio to it."""

    @property
    def _paths(self) -> list[Path[Any]]:
        return [term._path for term in self.penalty._terms if term._path is not None]

    @property
    def alpha(self) -> ArrayLike:
        return self._paths[0].alpha

    def at(self, alpha: ArrayLike) -> Any:
        dtype = jnp.result_type(alpha, float)
        first, *others = self._paths
        varied = [first.at(alpha)]
        for path in others:
            own = jnp.asarray(first.alpha, dtype)
            # No ratio to 0 or to `inf` can be kept.
            reference = jnp.where((own > 0) & jnp.isfinite(own), own, 1)
            varied.append(path.at(times(jnp.asarray(path.alpha, dtype), alpha / reference)))
        in_turn = iter(varied)
        terms = [term if term._path is None else next(in_turn) for term in self.penalty._terms]
        return self.penalty._replace(_terms=tuple(terms))

    def alpha_max(self, z: Array) -> Array:
        """The least strength at which a step from 0 along z stays at 0, by bisection."""
        if not self.penalty._has_closed_form(z):
            raise no_alpha_max(self.penalty)
        form = self.penalty._closed_form
        if not form.with_l1:
            if form.core is None or form.core._path is None:
                raise no_alpha_max(self.penalty)
            form.core._path.alpha_max(z)  # raises if the core has none

        step = jnp.asarray(_SHORT_STEP, real_dtype(z))
        strongest = self.at(jnp.asarray(jnp.inf, step.dtype))
        held = strongest._prox(_SHORT_STEP * z, step)

        def escape(alpha: Array) -> Array:
            # A ridge holds nothing at 0, but could make a move underflow.
            moved = self.at(alpha)._closed_form.prox_without_ridge(_SHORT_STEP * z, step)
            return largest(jnp.where(held == 0, moved, 0))

        below, top = _bracket(lambda alpha: lax.stop_gradient(escape(alpha)) > 0, step)
        # Newton's step for the root of `escape` carries the derivative.
        is_root = (top > 0) & jnp.isfinite(top)
        height, slope = jax.jvp(escape, (jnp.where(is_root, below, 1),), (jnp.ones_like(top),))
        newton = jnp.where(is_root, -height / nonzero(lax.stop_gradient(slope)), 0)
        # Bounds that exclude 0 leave no feasible point at an infinite strength.
        top = jnp.where(jnp.isinf(strongest._value(held)), jnp.inf, top)
        return with_derivatives_of(jnp.where(jnp.any(jnp.isnan(z)), jnp.nan, top), newton)

    @property
    def may_spare(self) -> bool:
        return any(path.may_spare for path in self._paths)


def _bracket(is_too_weak: Any, like: Array) -> tuple[Array, Array]:
    """The largest float that is too weak, and the next. Both are 0 if none is.

    Non-negative floats are ordered as their bits are, so this settles one bit after another.
    """
    info = jnp.finfo(like.dtype)
    unsigned = jnp.dtype(f"uint{info.bits}")

    def as_float(bits: Array) -> Array:
        return lax.bitcast_convert_type(bits, like.dtype)

    def settle(found: Array, bit: Array) -> tuple[Array, None]:
        trial = as_float(found | bit)
        return jnp.where(jnp.isfinite(trial) & is_too_weak(trial), found | bit, found), None

    bits = jnp.array([1 << place for place in reversed(range(info.bits - 1))], unsigned)
    found, _ = lax.scan(settle, jnp.zeros_like(like, unsigned), bits)
    return as_float(found), jnp.where(found == 0, 0, as_float(found + 1))
