"""Total variation in one dimension, which makes a signal piecewise constant."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm.prox._base import Penalty
from jaxgmm.prox._capabilities import Difference, Traits
from jaxgmm.prox._parameters import NON_NEGATIVE, aligned, parameter, times, times_step
from jaxgmm.prox._regularisers.denoising import denoise


class TotalVariation(Penalty):
    """α·Σ|x[i+1] − x[i]| for a real vector. The prox is exact, and takes linear time.

    Args:
        alpha: A non-negative scalar. `inf` makes x constant.
    """

    _alpha: Any = parameter(NON_NEGATIVE)

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)

    def _value(self, x: Array) -> Array:
        return times(aligned("alpha", self._alpha, x), jnp.sum(jnp.abs(jnp.diff(x))))

    def _prox(self, v: Array, step: Array) -> Array:
        return denoise(v, times_step(aligned("alpha", self._alpha, v), step))

    @property
    def _traits(self) -> Traits:
        return Traits(needs_one_array=True, without_bounds=True, on_differences=True)

    @property
    def _difference(self) -> Difference["TotalVariation"]:
        return _Difference(self)

    def _check(self, x: Array) -> None:
        if jnp.iscomplexobj(x):
            raise TypeError(
                "penalty TotalVariation has an exact prox for real x only, got complex x"
            )
        if x.ndim != 1:
            raise ValueError(f"penalty TotalVariation needs a vector, got shape {x.shape}")


class _Difference(Difference[TotalVariation]):
    def terms(self, old: Array, new: Array) -> Array:
        before = jnp.diff(old)
        after = jnp.diff(new)
        # A jump that keeps its sign changes by the jump of the move, which is accurate.
        same_sign = jnp.sign(before) == jnp.sign(after)
        by_move = jnp.sign(after) * jnp.diff(new - old)
        terms = jnp.where(same_sign, by_move, jnp.abs(after) - jnp.abs(before))
        return times(aligned("alpha", self.penalty._alpha, new), terms)
