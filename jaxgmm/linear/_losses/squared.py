"""Least squares."""

from jax import Array

from jaxgmm.linear._losses.base import Observations, Room
from jaxgmm.linear._losses.samplewise import Samplewise


class Squared(Samplewise):
    name = "squared"
    of_residuals = True
    least_squares = True
    has_dual = True
    zero_at_perfect_fit = True

    def values(self, z: Array, y: Array) -> Array:
        return (z - y) ** 2 / 2

    def derivatives(self, z: Array, y: Array) -> Array:
        return z - y

    def second_derivatives(self, z: Array, y: Array, move: Array) -> Array:
        return move

    def divergence(self, z: Array, y: Array, shift: Array) -> Array:
        return shift**2 / 2

    def room(self, z: Array, y: Array) -> Room:
        return Room()

    def bregman(self, z: Array, data: Observations, move: Array, end: Array) -> tuple[Array, Array]:
        return self.terms(end, data), data.weigh(move**2 / 2)
