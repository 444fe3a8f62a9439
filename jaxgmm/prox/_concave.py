"""Penalties that start like α|x| and level off, so that large coefficients are not shrunk."""

from typing import Any, ClassVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.numerics import direction, modulus, modulus_change, nonzero, soft_threshold
from jaxgmm.prox._base import NON_NEGATIVE, Face, Penalty, Rule, orthant, reach, spread, times


def _gamma_above(least: int) -> Rule:
    return Rule(lambda gamma: (gamma > least) & (gamma < np.inf), f"finite and above {least}")


class _FoldedConcave(Penalty):
    """A sum over coordinates, whose slope in |x| is α up to knee·α and falls linearly to 0 at γ·α."""

    _leaves = ("_alpha", "_gamma")
    _by_coordinate = ("_alpha",)
    _knee: ClassVar[int]
    _alpha: Any
    _gamma: Any

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike) -> None:
        self._store(alpha=alpha, gamma=gamma)

    @property
    def _convex(self) -> bool:
        return False

    @property
    def _separable(self) -> bool:
        return True

    def _parameters(self, x: Array) -> tuple[Array, Array, Array]:
        """α with 0 for `inf`, γ, and where an infinite α holds x at 0."""
        alpha = spread("alpha", self._alpha, x)
        return (
            jnp.where(jnp.isinf(alpha), 0, alpha),
            spread("gamma", self._gamma, x),
            jnp.isinf(alpha),
        )

    def _value(self, x: Array) -> Array:
        _, _, held = self._parameters(x)
        return jnp.where(
            jnp.any(held & (x != 0)), jnp.inf, jnp.sum(self._changes(jnp.zeros_like(x), x))
        )

    def _prox(self, v: Array, step: Array) -> Array:
        alpha, gamma, _ = self._parameters(v)
        knee, size, step = self._knee, modulus(v), jnp.asarray(step, alpha.dtype)
        soft = soft_threshold(v, reach(spread("alpha", self._alpha, v), step))

        # A short step keeps the problem convex, and a ramp joins soft thresholding to the identity.
        short = step < gamma - knee
        ramp_step = jnp.where(short, step, 0)
        rise = size - alpha * (knee + ramp_step)
        ramp = direction(v) * (knee * alpha + rise * ((gamma - knee) / (gamma - knee - ramp_step)))

        # A long one leaves two local minima, `soft` and v, and the prox jumps where their costs are equal.
        span = gamma + knee
        jump = jnp.where(step < span, (span + step) / 2, jnp.sqrt(span) * jnp.sqrt(step))

        unshrunk = size > times(alpha, jnp.where(short, gamma, jump))
        x = jnp.where(unshrunk, v, jnp.where(short & (rise > 0), ramp, soft))
        return jnp.where(jnp.isinf(spread("alpha", self._alpha, v)), soft, x)

    def _changes(self, old: Array, new: Array) -> Array:
        alpha, gamma, _ = self._parameters(new)
        bend, flat = self._knee * alpha, gamma * alpha
        before, after, change = modulus(old), modulus(new), modulus_change(old, new)

        def stretch(low: Array, high: Array) -> tuple[Array, Array]:
            """The signed length and the middle of the part of the move that lies between two moduli."""
            start, end = jnp.clip(before, low, high), jnp.clip(after, low, high)
            within = (jnp.minimum(before, after) >= low) & (jnp.maximum(before, after) < high)
            return jnp.where(within, change, end - start), (start + end) / 2

        straight, _ = stretch(jnp.zeros_like(bend), bend)
        curved, middle = stretch(bend, flat)
        return alpha * straight + (flat - middle) / (gamma - self._knee) * curved

    def _face(self, x: Array) -> Face:
        alpha, gamma, held = self._parameters(x)
        slope = jnp.clip((gamma * alpha - modulus(x)) / (gamma - self._knee), 0, alpha)
        return Face(((x != 0) | (alpha == 0)) & ~held, slope * direction(x))

    def _cell(self, x: Array) -> tuple[Array, Array]:
        return orthant(x, self._parameters(x)[0] > 0)

    def _alpha_max(self, z: Array) -> Array:
        weights = spread("alpha", self._with_alpha(jnp.ones(()))._alpha, z)
        return jnp.max(jnp.where(weights > 0, modulus(z) / nonzero(weights), 0))


class MCP(_FoldedConcave):
    """The minimax concave penalty: α|x| − x²/(2γ) up to |x| = γα, and γα²/2 beyond. It is not convex.

    Args:
        alpha: A scalar, or one strength per coordinate. 0 leaves a coordinate free, and `inf` holds it at 0.
        gamma: A positive scalar; 3 is usual. The larger it is, the closer the penalty is to `L1`.
    """

    _knee = 0
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE, "_gamma": _gamma_above(0)}


class SCAD(_FoldedConcave):
    """The smoothly clipped absolute deviation. It is not convex.

    It is α|x| up to |x| = α, then (2γα|x| − x² − α²)/(2γ − 2) up to γα, and (γ + 1)α²/2 beyond.

    Args:
        alpha: A scalar, or one strength per coordinate. 0 leaves a coordinate free, and `inf` holds it at 0.
        gamma: A scalar above 1; 3.7 is usual. The larger it is, the closer the penalty is to `L1`.
    """

    _knee = 1
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE, "_gamma": _gamma_above(1)}
