"""A penalty on the coefficients of x in another orthonormal basis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.tree_util import Partial

from jaxgmm._core.checks import is_traced
from jaxgmm._core.numerics import norm, rounding
from jaxgmm.prox._base import Penalty, real_dtype
from jaxgmm.prox._wrapper import Wrapper


class Transformed(Wrapper):
    """Ψ(forward(x)), for any penalty Ψ and an orthogonal or unitary map.

    A real x may have complex coefficients, as under `fft(x, norm="ortho")`, provided that the prox of Ψ
    keeps the symmetry that makes their inverse real.

    Args:
        penalty: Ψ.
        forward: A linear function from x to an array or pytree of as many coefficients, with the same norm.
            Arrays bound by `jax.tree_util.Partial` are leaves, so they can be traced and batched.
        inverse: The function that undoes it.
    """

    _leaves = ("_penalty", "_forward", "_inverse")
    _forward: Partial
    _inverse: Partial

    def __init__(
        self,
        penalty: Penalty,
        forward: Callable[[Any], ArrayTree],
        inverse: Callable[[Any], ArrayTree],
    ) -> None:
        self._wrap(penalty)
        for name, function in (("forward", forward), ("inverse", inverse)):
            if not callable(function):
                raise TypeError(f"{name} must be a function of one argument, got {function!r}")
            self._set(
                **{f"_{name}": function if isinstance(function, Partial) else Partial(function)}
            )

    @property
    def _calls_user(self) -> bool:
        return True

    def _split(self, x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
        self._check(x)
        return [x], lambda pieces: pieces[0]

    def _check(self, x: Any) -> None:
        """Tries the maps on a fixed point, since x itself is often zero. Under a trace, only sizes show."""
        probe = x if is_traced(x) else jax.tree.map(_probe_like, x)
        coefficients = _apply(self._forward, probe)
        if _size(coefficients) != _size(x) and _size(coefficients, 2) != _size(x, 2):
            raise ValueError(
                f"forward must be orthogonal, but maps {_size(x)} numbers to {_size(coefficients)}"
            )
        back = self._restore(coefficients, probe)
        if is_traced(back):
            return
        tolerance = max(1e-3, rounding(x)) * norm(probe)
        if abs(norm(coefficients) - norm(probe)) > tolerance:
            ratio = float(norm(coefficients) / norm(probe))
            raise ValueError(
                f'forward must be orthogonal, but scales a norm by {ratio:.3g}; try norm="ortho"'
            )
        if norm(jax.tree.map(jnp.subtract, back, probe)) > tolerance:
            raise ValueError("inverse must undo forward, but inverse(forward(x)) differs from x")

    def _pieces(self, x: Any) -> list[Any]:
        return self._penalty._split(_apply(self._forward, x))[0]

    def _feasible_pieces(self, x: Any) -> list[Any]:
        return [self._penalty._admit(piece, 2 * rounding(x) * norm(x)) for piece in self._pieces(x)]

    def _restore(self, coefficients: ArrayTree, like: Any) -> Any:
        x = _apply(self._inverse, coefficients)
        given, returned = jax.tree.map(jnp.shape, like), jax.tree.map(jnp.shape, x)
        if given != returned:
            raise ValueError(f"inverse must return the shapes of x, {given}, got {returned}")
        return jax.tree.map(
            lambda new, old: (new if jnp.iscomplexobj(old) else jnp.real(new)).astype(old.dtype),
            x,
            like,
        )

    def _value(self, x: Any) -> Array:
        return _reduce(
            jnp.add, [self._penalty._value(piece) for piece in self._feasible_pieces(x)], x
        )

    def _prox(self, v: Any, step: Array) -> Any:
        pieces, join = self._penalty._split(_apply(self._forward, v))
        moved = [
            self._penalty._prox(piece, jnp.asarray(step, real_dtype(piece))) for piece in pieces
        ]
        return self._restore(join(moved), v)

    def _modulus(self, x: Array) -> Array:
        return _reduce(
            jnp.minimum, [jnp.min(self._penalty._modulus(piece)) for piece in self._pieces(x)], x
        )

    def _changes(self, old: Array, new: Array) -> Array | None:
        # The map rounds each coefficient relative to all of x, which would drown a small move.
        return jnp.zeros((), real_dtype(new)) if self._indicator else None

    def _has_dual(self, x: Array) -> Array | bool:
        answers = [self._penalty._has_dual(piece) for piece in self._pieces(x)]
        return False if any(answer is False for answer in answers) else jnp.all(jnp.array(answers))

    def _dual_scale(self, z: Array) -> Array:
        return _reduce(
            jnp.minimum, [self._penalty._dual_scale(piece) for piece in self._pieces(z)], z
        )

    def _dual_gap(self, x: Array, z: Array) -> Array:
        gaps = map(self._penalty._dual_gap, self._feasible_pieces(x), self._pieces(z))
        return _reduce(jnp.add, list(gaps), x)

    def _alpha_max(self, z: Array) -> Array:
        return _reduce(
            jnp.maximum, [self._penalty._alpha_max(piece) for piece in self._pieces(z)], z
        )


def _apply(function: Partial, x: ArrayTree) -> ArrayTree:
    with jax.default_matmul_precision("highest"):  # at a lower one the map would not be orthogonal
        return jax.tree.map(jnp.asarray, function(x))


def _reduce(combine: Callable[[Array, Array], Array], parts: list[Array], x: ArrayTree) -> Array:
    return functools.reduce(combine, parts).astype(real_dtype(x))


def _size(x: ArrayTree, per_complex: int = 1) -> int:
    return sum(
        leaf.size * (per_complex if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(x)
    )


def _probe_like(leaf: Array) -> Array:
    chirp = np.cos(np.arange(leaf.size, dtype=float) ** 2)
    return jnp.asarray(chirp.reshape(leaf.shape), leaf.dtype)
