"""A penalty in the standardised coordinates in which a linear model is solved."""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxgmm.prox._base import Face, Penalty, take_rows
from jaxgmm.prox._wrapper import Wrapper


class Scaled(Wrapper):
    """Ψ(unit·u). Each unit is a power of two, so bounds and zeros survive the round trip exactly."""

    _leaves = ("_penalty", "_unit")
    _unit: Array

    def __init__(self, penalty: Penalty, unit: Array) -> None:
        """`unit` is a scalar, or an array that broadcasts to u and that `penalty._pool` leaves unchanged."""
        self._set(_penalty=penalty, _unit=unit)

    @property
    def _separable(self) -> bool:
        return self._penalty._separable

    def _value(self, x: Array) -> Array:
        return self._penalty._value(self._unit * x)

    def _prox(self, v: Array, step: Array) -> Array:
        return self._penalty._prox(self._unit * v, step * self._unit**2) * (1 / self._unit)

    def _modulus(self, x: Array) -> Array:
        return self._penalty._modulus(x) * self._unit**2

    def _changes(self, old: Array, new: Array) -> Array | None:
        return self._penalty._changes(self._unit * old, self._unit * new)

    def _face(self, x: Array) -> Face | None:
        face = self._penalty._face(self._unit * x)
        return face and Face(jnp.broadcast_to(face.free, x.shape), self._unit * face.gradient)

    def _cell(self, x: Array) -> tuple[Array, Array]:
        low, high = self._penalty._cell(self._unit * x)
        return low / self._unit, high / self._unit

    def _restricted(self, rows: Array, x: Array) -> Self:
        return self._replace(
            _penalty=self._penalty._restricted(rows, x), _unit=take_rows(self._unit, rows, x)
        )

    def _surplus(self, z: Array) -> Array | None:
        surplus = self._penalty._surplus(z / self._unit)
        return None if surplus is None else surplus * self._unit

    def _has_dual(self, x: Array) -> Array | bool:
        return self._penalty._has_dual(x)

    def _dual_scale(self, z: Array) -> Array:
        return self._penalty._dual_scale(z * (1 / self._unit))

    def _dual_gap(self, x: Array, z: Array) -> Array:
        return self._penalty._dual_gap(self._unit * x, z * (1 / self._unit))

    def _alpha_max(self, z: Array) -> Array:
        return self._penalty._alpha_max(z / self._unit)
