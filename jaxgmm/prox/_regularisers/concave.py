"""Penalties that start like α|x| and level off, so that large coefficients are not shrunk.

SCAD is from Fan and Li (2001), and MCP from Zhang (2010).
"""

from typing import TYPE_CHECKING, Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.numerics import direction, modulus, nonzero, promoted
from jaxgmm._objective.capabilities import Difference, Face, Faces, Path, Summand, Traits
from jaxgmm._objective.parameters import NON_NEGATIVE, Rule, aligned, parameter, times, times_step
from jaxgmm._objective.penalty import AlphaPath, restrict_parameters
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._regularisers.shrinkage import modulus_change, orthant, soft_threshold


class _Shape(NamedTuple):
    alpha: Array  # with 0 for `inf`
    gamma: Array
    held: Array  # where an infinite α holds x at 0


class _FoldedConcave(Penalty):
    """A sum over coordinates, whose derivative in |x| is α up to knee·α, and falls to 0 at γ·α."""

    _knee: ClassVar[int]
    _alpha: Any = parameter(NON_NEGATIVE, by_coordinate=True)
    if TYPE_CHECKING:
        _gamma: Any  # each subclass declares it, with its own rule

    def __init__(self, alpha: ArrayLike, gamma: ArrayLike) -> None:
        self._store(alpha=alpha, gamma=gamma)

    def _shape(self, x: Array) -> _Shape:
        alpha = aligned("alpha", self._alpha, x)
        held = jnp.isinf(alpha)
        gamma = aligned("gamma", self._gamma, x)
        return _Shape(alpha=jnp.where(held, 0, alpha), gamma=gamma, held=held)

    def _value(self, x: Array) -> Array:
        infeasible = jnp.any(self._shape(x).held & (x != 0))
        total = jnp.sum(self._difference.terms(jnp.zeros_like(x), x))
        return jnp.where(infeasible, jnp.inf, total)

    def _prox(self, v: Array, step: Array) -> Array:
        """Firm thresholding at a short step, and the better of two local minima at a long one."""
        alpha, gamma, held = self._shape(v)
        knee = self._knee
        size = modulus(v)
        step = jnp.asarray(step, alpha.dtype)
        soft, _ = self._local_minima(v, step)

        # A short step keeps the problem convex, and a ramp joins soft thresholding to the identity.
        width = gamma - knee
        short = step < width
        ramp_step = jnp.where(short, step, 0)
        rise = size - alpha * (knee + ramp_step)
        ramp_size = knee * alpha + rise * (width / (width - ramp_step))
        ramp = direction(v) * promoted(ramp_size, v)

        # A long one leaves two local minima, `soft` and v. The prox jumps where they cost the same.
        span = gamma + knee
        jump = jnp.where(step < span, (span + step) / 2, jnp.sqrt(span) * jnp.sqrt(step))

        unshrunk = size > times(alpha, jnp.where(short, gamma, jump))
        shrunk = jnp.where(short & (rise > 0), ramp, soft)
        return jnp.where(held, soft, jnp.where(unshrunk, v, shrunk))

    def _local_minima(self, v: Array, step: Array) -> tuple[Array, Array]:
        """Beside its answer, the problem of the prox has no local minimum but these."""
        return soft_threshold(v, times_step(aligned("alpha", self._alpha, v), step)), v

    @property
    def _traits(self) -> Traits:
        return Traits(convex=False, separable=True, without_bounds=True, on_moduli=True)

    @property
    def _summand(self) -> Summand:
        return Summand(has_local_minima=True)

    @property
    def _difference(self) -> Difference["_FoldedConcave"]:
        return _Difference(self)

    @property
    def _faces(self) -> Faces["_FoldedConcave"]:
        return _Faces(self)

    @property
    def _path(self) -> Path["_FoldedConcave"]:
        return _Path(self)


def _finite_above(least: int) -> Rule:
    return Rule(lambda gamma: (gamma > least) & (gamma < np.inf), f"finite and above {least}")


class MCP(_FoldedConcave):
    """The minimax concave penalty. It is not convex.

    It is α|x| − x²/(2γ) up to |x| = γα, and γα²/2 beyond.

    Args:
        alpha: A scalar, or one strength per coordinate. 0 leaves a coordinate free, and `inf` holds
            it at 0.
        gamma: A positive scalar; 3 is usual. The larger it is, the closer the penalty is to `L1`.
    """

    _knee = 0
    _gamma: Any = parameter(_finite_above(_knee))


class SCAD(_FoldedConcave):
    """The smoothly clipped absolute deviation. It is not convex.

    It is α|x| up to |x| = α, then (2γα|x| − x² − α²)/(2γ − 2) up to γα, and (γ + 1)α²/2 beyond.

    Args:
        alpha: A scalar, or one strength per coordinate. 0 leaves a coordinate free, and `inf` holds
            it at 0.
        gamma: A scalar above 1; 3.7 is usual. The larger it is, the closer the penalty is to `L1`.
    """

    _knee = 1
    _gamma: Any = parameter(_finite_above(_knee))


class _Difference(Difference[_FoldedConcave]):
    def terms(self, old: Array, new: Array) -> Array:
        """Integrates the derivative over each of its two pieces, by the midpoint rule."""
        alpha, gamma, _ = self.penalty._shape(new)
        knee = self.penalty._knee
        curved_from = knee * alpha
        flat_from = gamma * alpha
        before = modulus(old)
        after = modulus(new)
        change = modulus_change(old, new)

        def part_between(low: Array, high: Array) -> tuple[Array, Array]:
            """The signed length and the middle of the part of the move between two moduli."""
            start = jnp.clip(before, low, high)
            end = jnp.clip(after, low, high)
            within = (jnp.minimum(before, after) >= low) & (jnp.maximum(before, after) < high)
            return jnp.where(within, change, end - start), (start + end) / 2

        straight, _ = part_between(jnp.zeros_like(curved_from), curved_from)
        curved, middle = part_between(curved_from, flat_from)
        return alpha * straight + (flat_from - middle) / (gamma - knee) * curved


class _Faces(Faces[_FoldedConcave]):
    def at(self, x: Array) -> Face:
        alpha, gamma, held = self.penalty._shape(x)
        falling = (gamma * alpha - modulus(x)) / (gamma - self.penalty._knee)
        derivative = jnp.clip(falling, 0, alpha)
        free = ((x != 0) | (alpha == 0)) & ~held
        return Face(free=free, gradient=promoted(derivative, x) * direction(x))

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return orthant(x, self.penalty._shape(x).alpha > 0)

    def restrict(self, rows: Array, x: Array) -> _FoldedConcave:
        return restrict_parameters(self.penalty, rows, x)


class _Path(AlphaPath[_FoldedConcave]):
    def alpha_max(self, z: Array) -> Array:
        weights = aligned("alpha", self.at(jnp.ones(()))._alpha, z)
        return jnp.max(jnp.where(weights > 0, modulus(z) / nonzero(weights), 0))
