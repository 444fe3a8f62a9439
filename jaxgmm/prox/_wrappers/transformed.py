"""A penalty on the coefficients of x in another orthonormal basis."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial

from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import chirp, norm, real_dtype, rounding
from jaxgmm._jax.tracing import is_traced
from jaxgmm._objective.capabilities import Difference, Dual, Path, Splitting, Term, Traits, present
from jaxgmm._objective.penalty import Pieces, as_one_piece
from jaxgmm._objective.terms import splitting_of
from jaxgmm.prox._base import Penalty, admit
from jaxgmm.prox._constraints.base import NoDifference
from jaxgmm.prox._wrappers.base import Wrapper, WrapperPath

# A map that is further than this from orthogonal is a mistake, and not the work of rounding.
_MOST_DISTORTION = 1e-3


class Transformed(Wrapper):
    """Ψ(forward(x)), for any penalty Ψ and an orthogonal or unitary map.

    A real x may have complex coefficients, as under `fft(x, norm="ortho")`, provided that the prox
    of Ψ keeps the symmetry that makes their inverse real.

    Args:
        penalty: Ψ.
        forward: A linear function from x to an array or pytree of as many coefficients, with the
            same norm. Arrays bound by `jax.tree_util.Partial` are leaves, so they can be traced and
            batched.
        inverse: The function that undoes it.
    """

    _forward: Partial
    _inverse: Partial

    def __init__(
        self,
        penalty: Penalty,
        forward: Callable[[Any], ArrayTree],
        inverse: Callable[[Any], ArrayTree],
    ) -> None:
        self._wrap(penalty)
        self._set(_forward=_as_pytree("forward", forward), _inverse=_as_pytree("inverse", inverse))

    def _value(self, x: Any) -> Array:
        values = [self._penalty._value(piece) for piece in self._feasible_pieces(x)]
        return _reduce(jnp.add, values, x)

    def _prox(self, v: Any, step: Array) -> Any:
        inner = self._penalty
        pieces, join = inner._split(_apply(self._forward, v))
        moved = [inner._prox(piece, jnp.asarray(step, real_dtype(piece))) for piece in pieces]
        return self._synthesise(join(moved), v)

    @property
    def _traits(self) -> Traits:
        return super()._traits._replace(separable=False, calls_user=True)

    @property
    def _difference(self) -> Difference[Any] | None:
        # The map rounds each coefficient relative to all of x, which would drown a small move.
        return NoDifference(self) if self._traits.indicator else None

    @property
    def _dual(self) -> Dual["Transformed"] | None:
        return self._penalty._dual and _Dual(self)

    @property
    def _path(self) -> Path["Transformed"] | None:
        return self._penalty._path and _Path(self)

    def _split(self, x: ArrayTree) -> Pieces:
        self._check(x)
        return as_one_piece(x)

    def _check(self, x: Any) -> None:
        """Under a trace only the sizes show, and a solve asks `_suits` for the rest."""
        if is_traced(x):
            self._round_trip(x)
        else:
            self._is_orthogonal(x)

    def _suits(self, x: Any) -> Array | bool:
        suits = self._is_orthogonal(x)
        for piece in self._pieces(x):
            suits &= self._penalty._suits(piece)
        return suits

    def _round_trip(self, x: Any) -> tuple[ArrayTree, Any]:
        """The coefficients of x, and what `inverse` makes of them. Raises if a size is wrong."""
        coefficients = _apply(self._forward, x)
        if _size(coefficients) != _size(x) and _real_size(coefficients) != _real_size(x):
            raise ValueError(
                f"forward must be orthogonal, but maps {_size(x)} numbers to {_size(coefficients)}"
            )
        return coefficients, self._synthesise(coefficients, x)

    def _is_orthogonal(self, x: Any) -> Array:
        """Tries the maps on a fixed point, as x is often zero. Raises if it can see them fail."""
        probe = jax.tree.map(chirp, x)
        coefficients, back = self._round_trip(probe)
        length = norm(probe)
        mapped_length = norm(coefficients).astype(length.dtype)
        tolerance = max(_MOST_DISTORTION, rounding(x)) * length
        keeps_norms = jnp.abs(mapped_length - length) <= tolerance
        is_undone = norm(jax.tree.map(jnp.subtract, back, probe)) <= tolerance
        if not is_traced(keeps_norms) and not keeps_norms:
            raise ValueError(
                f"forward must be orthogonal, but scales a norm by {mapped_length / length:.3g}; "
                'try norm="ortho"'
            )
        if not is_traced(is_undone) and not is_undone:
            raise ValueError("inverse must undo forward, but inverse(forward(x)) differs from x")
        return keeps_norms & is_undone

    def _has_closed_form(self, x: Any) -> bool:
        return all(map(self._penalty._has_closed_form, jax.eval_shape(self._pieces, x)))

    def _inner_splitting(self, x: Any) -> Splitting:
        return splitting_of(self._penalty, _apply(self._forward, x))

    def _outer_term(self, term: Term, x: Any) -> Term:
        return term.after(functools.partial(_apply, self._forward), norm=1.0)

    def _strong_convexity(self, x: Array) -> Array:
        bounds = [jnp.min(self._penalty._strong_convexity(piece)) for piece in self._pieces(x)]
        return _reduce(jnp.minimum, bounds, x)

    def _on_support(self, x: Any) -> Penalty:
        (coefficients,) = self._pieces(x)
        return self._replace(_penalty=self._penalty._on_support(coefficients))

    def _pieces(self, x: Any) -> list[Any]:
        """The coefficients of x, as the inner penalty splits them."""
        pieces, _ = self._penalty._split(_apply(self._forward, x))
        return pieces

    def _feasible_pieces(self, x: Any) -> list[Any]:
        """The pieces of an output of the prox. Two maps have rounded it since it was feasible."""
        slack = 2 * rounding(x) * norm(x)
        return [admit(self._penalty, piece, slack) for piece in self._pieces(x)]

    def _synthesise(self, coefficients: ArrayTree, like: Any) -> Any:
        """The x with these coefficients, in the types of `like`."""
        x = _apply(self._inverse, coefficients)
        given = jax.tree.map(jnp.shape, like)
        returned = jax.tree.map(jnp.shape, x)
        if given != returned:
            raise ValueError(f"inverse must return the shapes of x, {given}, got {returned}")

        def cast(new: Array, old: Array) -> Array:
            return (new if jnp.iscomplexobj(old) else jnp.real(new)).astype(old.dtype)

        return jax.tree.map(cast, x, like)


class _Dual(Dual[Transformed]):
    """An orthogonal map keeps inner products, so the conjugate is Ψ*(forward(z))."""

    @property
    def inner(self) -> Dual[Penalty]:
        return present(self.penalty._penalty._dual)

    def exists(self, x: Array) -> Array:
        return jnp.all(jnp.array([self.inner.exists(piece) for piece in self.penalty._pieces(x)]))

    def scale(self, z: Array) -> Array:
        scales = [self.inner.scale(piece) for piece in self.penalty._pieces(z)]
        return _reduce(jnp.minimum, scales, z)

    def gap(self, x: Array, z: Array) -> Array:
        gaps = map(self.inner.gap, self.penalty._feasible_pieces(x), self.penalty._pieces(z))
        return _reduce(jnp.add, list(gaps), x)


class _Path(WrapperPath[Transformed]):
    def alpha_max(self, z: Array) -> Array:
        inner = present(self.penalty._penalty._path)
        alphas = [inner.alpha_max(piece) for piece in self.penalty._pieces(z)]
        return _reduce(jnp.maximum, alphas, z)


def _as_pytree(name: str, function: Any) -> Partial:
    if not callable(function):
        raise TypeError(f"{name} must be a function of one argument, got {function!r}")
    return function if isinstance(function, Partial) else Partial(function)


def _apply(function: Partial, x: ArrayTree) -> ArrayTree:
    with jax.default_matmul_precision("highest"):  # at a lower one the map would not be orthogonal
        return jax.tree.map(jnp.asarray, function(x))


def _reduce(combine: Callable[[Array, Array], Array], parts: list[Array], x: ArrayTree) -> Array:
    with jax.numpy_dtype_promotion("standard"):  # pieces may differ in precision
        return functools.reduce(combine, parts).astype(real_dtype(x))


def _size(x: ArrayTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(x))


def _real_size(x: ArrayTree) -> int:
    """A complex number counts as two."""
    return sum(leaf.size * (2 if jnp.iscomplexobj(leaf) else 1) for leaf in jax.tree.leaves(x))
