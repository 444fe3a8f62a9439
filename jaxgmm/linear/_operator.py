"""Matrix-free designs."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.checks import static_int
from jaxgmm._node import Node
from jaxgmm._solve.transforms.arguments import Bound
from jaxgmm.linear._design import Design, Moments
from jaxgmm.prox._numerics import nonzero, root

_PROBES = 16


class Operator(Node):
    """A matrix-free design. Autodiff supplies the product with its transpose.

    Args:
        matvec: A linear function, written in JAX, from p coefficients to n predictions. Arrays bound by
            `jax.tree_util.Partial` are traced, so new ones compile nothing.
        shape: (n, p).
    """

    _leaves = ("_matvec",)
    _matvec: Bound
    _shape: tuple[int, int]

    def __init__(self, matvec: Callable[[Array], Array], shape: tuple[int, int]) -> None:
        if not callable(matvec):
            raise TypeError(f"matvec must be a function of one vector, got {matvec!r}")
        if not isinstance(shape, tuple | list) or len(shape) != 2:
            raise TypeError(f"shape must be a pair (n, p), got {shape!r}")
        self._set(
            _matvec=Bound(matvec, ()),
            _shape=tuple(static_int("shape", size, 1, 2**31 - 1) for size in shape),
        )

    @property
    def shape(self) -> tuple[int, int]:
        return self._shape


class MatrixFree(Design):
    _leaves = ("operator",)
    operator: Operator

    def __init__(self, operator: Operator) -> None:
        self._set(operator=operator)

    @property
    def shape(self) -> tuple[int, int]:
        return self.operator.shape

    def product(self, w: Array) -> Array:
        if w.ndim == 2:
            return jax.vmap(self.product, 1, 1)(w)
        image = jnp.asarray(self.operator._matvec(w))
        if image.shape != self.shape[:1] or jnp.iscomplexobj(image):
            raise ValueError(
                f"matvec must return a real vector of shape {self.shape[:1]}, got {jax.typeof(image)}"
            )
        return image.astype(w.dtype)

    def adjoint(self, r: Array) -> Array:
        return jax.vjp(self.product, jnp.zeros_like(r, shape=(self.shape[1], *r.shape[1:])))[1](r)[
            0
        ]

    def moments(self, weights: Array, intercept: bool) -> Moments:
        """The spreads only precondition, so an estimate from a few fixed probes is enough."""
        weights = jnp.broadcast_to(weights, self.shape[:1])
        zeros = jnp.zeros_like(weights, shape=self.shape[1:])
        probes = root(weights)[:, None] * jax.random.normal(
            jax.random.key(0), (len(weights), _PROBES), weights.dtype
        )
        if intercept:
            probes -= weights[:, None] * jnp.sum(probes, 0, keepdims=True)
        images = lax.map(self.adjoint, probes.T)
        unit = nonzero(jnp.max(jnp.abs(images), 0))
        spread = unit * root(jnp.mean((images / unit[None]) ** 2, 0))
        return Moments(zeros, self.adjoint(weights) if intercept else zeros, spread)
