"""The sorted L1 norm, which gives both zeros and clusters of equal size."""

from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxgmm._core.checks import real_array, require
from jaxgmm._core.numerics import direction, modulus, nonzero, products, run_means
from jaxgmm.prox._base import NON_NEGATIVE, Penalty, Rule, in_precision, reach, times


class Slope(Penalty):
    """Σ alphas[i]·|x|₍ᵢ₎, where |x|₍ᵢ₎ is the i-th largest modulus.

    Args:
        alphas: One strength per coordinate, non-negative and from largest to smallest.
    """

    _leaves = ("_alphas",)
    _rules: ClassVar[dict[str, Rule]] = {"_alphas": NON_NEGATIVE}
    _alphas: Any

    def __init__(self, alphas: ArrayLike) -> None:
        array = real_array("alphas", alphas)
        if array.ndim != 1 or array.size == 0:
            raise ValueError(
                f"alphas must be a vector with an entry per coordinate, got shape {array.shape}"
            )
        require("alphas", array, *NON_NEGATIVE)
        require(
            "alphas",
            array[1:],
            lambda later: later <= array[:-1],
            "sorted from largest to smallest",
        )
        self._set(_alphas=array)

    def _strengths(self, x: Array) -> Array:
        return in_precision("alphas", self._alphas, x)

    def _check(self, x: Array) -> None:
        if self._alphas.shape != (x.size,):
            raise ValueError(
                f"alphas has shape {self._alphas.shape}, but x has {x.size} coordinates"
            )

    def _valid(self) -> Array:
        return super()._valid() & jnp.all(self._alphas[1:] <= self._alphas[:-1])

    def _value(self, x: Array) -> Array:
        return jnp.sum(times(self._strengths(x), _ranked(x)))

    def _prox(self, v: Array, step: Array) -> Array:
        return _shrink(v.ravel(), reach(self._strengths(v), step)).reshape(v.shape)

    def _changes(self, old: Array, new: Array) -> Array | None:
        if jnp.iscomplexobj(new):
            return None  # rounded moduli cannot rank the members of a cluster
        return times(self._strengths(new), _ranked(new) - _ranked(old))

    def _has_dual(self, x: Array) -> Array:
        return jnp.asarray(self._alphas[0] > 0)

    def _dual_scale(self, z: Array) -> Array:
        return 1 / jnp.maximum(self._alpha_max(z), 1)

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return self._value(x) - jnp.sum(products(x, z))

    @property
    def _may_spare(self) -> bool:
        return False

    def _with_alpha(self, alpha: Array) -> Self:
        return self._replace(_alphas=times(self._alphas, alpha))

    def _alpha_max(self, z: Array) -> Array:
        budgets = jnp.cumsum(self._strengths(z))
        return jnp.max(jnp.where(budgets > 0, jnp.cumsum(_ranked(z)) / nonzero(budgets), 0))


def _ranked(x: Array) -> Array:
    return jnp.sort(modulus(x), axis=None)[::-1]


@jax.jit
def _shrink(v: Array, thresholds: Array) -> Array:
    """The nearest falling, non-negative sequence to the sorted moduli less their thresholds."""
    order = jnp.argsort(lax.stop_gradient(modulus(v)), descending=True)
    sizes = modulus(v)[order]
    # A threshold above the sum of all moduli gives zero, so capping it changes nothing and removes `inf`.
    cap = 2 * nonzero(lax.stop_gradient(jnp.sum(sizes)))
    thresholds = jnp.where(thresholds > cap, cap, thresholds)
    rest = sizes - thresholds
    means = run_means(rest, _cluster_starts(lax.stop_gradient(rest)))
    back = jnp.zeros_like(order).at[order].set(jnp.arange(v.size, dtype=order.dtype))
    x = jnp.where(means[back] <= 0, 0, direction(v) * means[back])
    unpenalised_zero = (
        (v == 0) & (means[back] == 0) & (thresholds[back] == 0)
    )  # its derivative is 1
    return jnp.where(jnp.all(jnp.isfinite(v)), jnp.where(unpenalised_zero, v, x), jnp.nan)


def _cluster_starts(y: Array) -> Array:
    """Where the runs of the falling isotonic regression of y begin, by pooling adjacent violators."""
    places = jnp.arange(y.size, dtype=jnp.int32)

    def append(runs: tuple[Array, Array], end: Array) -> tuple[tuple[Array, Array], None]:
        starts, means = runs  # of the run that ended at each place when it was the last

        def violates(run: tuple[Array, Array]) -> Array:
            start, mean = run
            return (start > 0) & (means[start - 1] < mean)

        def pool(run: tuple[Array, Array]) -> tuple[Array, Array]:
            start, mean = run
            earlier, previous = starts[start - 1], means[start - 1]
            share = (end + 1 - start).astype(y.dtype) / (end + 1 - earlier).astype(y.dtype)
            return earlier, previous + share * (mean - previous)

        start, mean = lax.while_loop(violates, pool, (starts[end], means[end]))
        return (starts.at[end].set(start), means.at[end].set(mean)), None

    (starts, _), _ = lax.scan(append, (jnp.zeros_like(y, jnp.int32) + places, y), places)
    # A place begins a run unless a run that ended later reached back past it.
    return lax.cummin(starts, reverse=True) == places
