"""Losses of a prediction z and a target y. The named ones are 0 at a perfect fit."""

from collections.abc import Callable
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._node import Node
from jaxgmm._solve.transforms.arguments import Bound
from jaxgmm.linear._design import by_row, weighted_sum
from jaxgmm.prox._numerics import nonzero

# The logit of an outcome that never occurs. Its exponential is exactly 0 in both precisions.
_NEVER = -1000.0


class Loss(Node):
    """Terms come back shaped like z, or with one column where the targets of a sample are coupled."""

    name: ClassVar[str]
    has_conjugate: ClassVar[bool] = True
    targets: ClassVar[str] = "finite"  # what `allows`, in words

    def allows(self, y: Any) -> Any:
        """Written with operators, so that NumPy and JAX can both test it."""
        return abs(y) < float("inf")

    def values(self, z: Array, y: Array) -> Array:
        raise NotImplementedError

    def slopes(self, z: Array, y: Array) -> Array:
        return self.mean(z) - y

    def mean(self, z: Array) -> Array:
        return z

    def curve(self, z: Array, y: Array, move: Array) -> Array:
        """The Hessian in z, times `move`."""
        return jax.jvp(lambda z: self.slopes(z, y), (z,), (move,))[1]

    def best_constant(self, y: Array, weights: Array) -> Array:
        raise NotImplementedError

    def floor(self, y: Array) -> Array | None:
        """The loss of a perfect fit, unless it is 0."""
        return None

    def divergence(self, z: Array, shift: Array) -> Array:
        """A bound on the Fenchel-Young gap between z and the dual point `slopes + shift`."""
        raise NotImplementedError

    def blend(self, mean: Array, surplus: Array) -> Array:
        """The share of a constant that means must be blended with to lose `surplus` of their average."""
        return jnp.max(jnp.maximum(surplus, 0) / nonzero(mean))

    def excess(self, z: Array, y: Array, move: Array, after: Array) -> Array:
        """How far the values `after` the move lie above the tangent at z, to a few digits however small."""
        before, slopes = self.values(z, y), self.slopes(z, y)

        def per_term(products: Array) -> Array:
            return (
                products if products.shape == before.shape else jnp.sum(products, 1, keepdims=True)
            )

        by_values = after - before - per_term(slopes * move)
        doubt = float(jnp.finfo(z.dtype).eps) ** 0.5 * (
            jnp.abs(before) + per_term(jnp.abs(slopes * z))
        )
        # The curvature a third of the way along is exact to third order.
        by_curvature = per_term(self.curve(z + move / 3, y, move) * move) / 2
        return jnp.where(by_values <= doubt, jnp.minimum(by_curvature, 2 * doubt), by_values)


class Squared(Loss):
    name = "squared"

    def values(self, z: Array, y: Array) -> Array:
        return (z - y) ** 2 / 2

    def excess(self, z: Array, y: Array, move: Array, after: Array) -> Array:
        return move**2 / 2

    def divergence(self, z: Array, shift: Array) -> Array:
        return shift**2 / 2


class Logistic(Loss):
    name = "logistic"
    targets = "0 or 1 for the logistic loss"

    def allows(self, y: Any) -> Any:
        return (y == 0) | (y == 1)

    def values(self, z: Array, y: Array) -> Array:
        return jax.nn.softplus((1 - 2 * y) * z)

    def slopes(self, z: Array, y: Array) -> Array:
        return (1 - 2 * y) * jax.nn.sigmoid((1 - 2 * y) * z)

    def mean(self, z: Array) -> Array:
        return jax.nn.sigmoid(z)

    def curve(self, z: Array, y: Array, move: Array) -> Array:
        odds = jnp.exp(-jnp.minimum(jnp.abs(z), 80))
        return move * odds / (1 + odds) ** 2

    def best_constant(self, y: Array, weights: Array) -> Array:
        return _log(weighted_sum(weights, y)) - _log(weighted_sum(weights, 1 - y))

    def divergence(self, z: Array, shift: Array) -> Array:
        log_mean = jax.nn.log_sigmoid(z)
        return _relative_entropy(self.mean(z), log_mean, shift) + _relative_entropy(
            self.mean(-z), log_mean - z, -shift
        )

    def blend(self, mean: Array, surplus: Array) -> Array:
        return jnp.maximum(super().blend(mean, surplus), super().blend(1 - mean, -surplus))


class Multinomial(Loss):
    """y has a one-hot row for each sample."""

    name = "multinomial"
    targets = "labels 0, 1, …, k − 1 or one-hot rows for the multinomial loss"

    def allows(self, y: Any) -> Any:
        return ((y == 0) | (y == 1)) & (y.sum(axis=1, keepdims=True) == 1)

    def values(self, z: Array, y: Array) -> Array:
        return -jnp.sum(y * jax.nn.log_softmax(z), 1, keepdims=True)

    def mean(self, z: Array) -> Array:
        return jax.nn.softmax(z)

    def best_constant(self, y: Array, weights: Array) -> Array:
        shares = weighted_sum(weights, y)
        return _log(shares) - jnp.mean(_log(shares), where=shares > 0)

    def divergence(self, z: Array, shift: Array) -> Array:
        return _relative_entropy(self.mean(z), jax.nn.log_softmax(z), shift)


class Poisson(Loss):
    """Half the deviance, as in scikit-learn."""

    name = "poisson"
    targets = "finite and non-negative for the Poisson loss"

    def allows(self, y: Any) -> Any:
        return (y >= 0) & super().allows(y)

    def values(self, z: Array, y: Array) -> Array:
        miss = z - jnp.log(nonzero(y))
        return jnp.where(y > 0, y * (jnp.expm1(miss) - miss), jnp.exp(z) - y * z)

    def mean(self, z: Array) -> Array:
        return jnp.exp(z)

    def best_constant(self, y: Array, weights: Array) -> Array:
        return _log(weighted_sum(weights, y))

    def divergence(self, z: Array, shift: Array) -> Array:
        return _relative_entropy(self.mean(z), z, shift)


class UserLoss(Loss):
    _leaves = ("function",)
    name = "custom"
    has_conjugate = False
    function: Bound

    def __init__(self, function: Callable[[Array, Array], Array]) -> None:
        self._set(function=Bound(jax.tree_util.Partial(_call), (function,)))

    def values(self, z: Array, y: Array) -> Array:
        terms = jnp.asarray(self.function((z, y)))
        if terms.shape not in (z.shape, z.shape[:1]):
            raise ValueError(
                f"loss must return a value for each sample, shape {z.shape}, got {terms.shape}"
            )
        return by_row(terms.astype(z.dtype), z)

    def slopes(self, z: Array, y: Array) -> Array:
        return jax.grad(lambda z: jnp.sum(self.values(z, y)))(z)

    def best_constant(self, y: Array, weights: Array) -> Array:
        def slope(constant: Array) -> Array:
            slopes = self.slopes(jnp.broadcast_to(constant, y.shape), y)
            return weighted_sum(weights, jnp.where(by_row(weights, y) > 0, slopes, 0))

        return _root_of_rising(slope, y[0])

    def floor(self, y: Array) -> Array:
        return self.values(_root_of_rising(lambda z: self.slopes(z, y), y), y)


NAMED: dict[str, Loss] = {loss.name: loss() for loss in (Squared, Logistic, Multinomial, Poisson)}


def _call(pair: tuple[Array, Array], function: Callable[[Array, Array], Array]) -> Array:
    return function(*pair)


def _log(share: Array) -> Array:
    return jnp.where(share > 0, jnp.log(nonzero(share)), _NEVER)


def _relative_entropy(mean: Array, log_mean: Array, shift: Array) -> Array:
    """A bound on q·log(q/p) − q + p, for p = `mean` and q = p + `shift`, that keeps its digits near 0."""
    eps, moved, ratio = jnp.finfo(mean.dtype).eps, mean + shift, shift / nonzero(mean)
    far = jnp.where(moved > 0, moved * (jnp.log(nonzero(moved)) - log_mean), 0) - shift
    near = shift * ratio * (1 + jnp.abs(ratio)) / 2
    return jnp.where(moved < -eps, jnp.inf, jnp.where(jnp.abs(shift) < mean / 4, near, far))


def _root_of_rising(function: Callable[[Array], Array], like: Array) -> Array:
    """Entry by entry, where a function stops being negative, at any scale. Bisects the bits of a float."""
    limits = jnp.finfo(like.dtype)
    integer = jnp.dtype(f"int{limits.bits}")

    def number(bits: Array) -> Array:
        return jnp.sign(bits).astype(like.dtype) * lax.bitcast_convert_type(
            jnp.abs(bits), like.dtype
        )

    def halve(_: Any, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] >> 1) + (ends[1] >> 1) + (ends[0] & ends[1] & 1)
        slope = lax.stop_gradient(function(number(middle)))
        # Where the function is flat or has overflowed, the search turns towards 0.
        below = jnp.where((slope == 0) | jnp.isnan(slope), middle < 0, slope < 0)
        return jnp.where(below, middle, ends[0]), jnp.where(below, ends[1], middle)

    top = lax.bitcast_convert_type(jnp.full_like(like, float(limits.max) ** 0.45), integer)
    return number(lax.fori_loop(0, limits.bits, halve, (-top, top))[1])
