"""What penalties that move another one share."""

from typing import Self

from jax import Array

from jaxgmm.prox._base import Penalty


class Wrapper(Penalty):
    """Another penalty, seen through a change of variables that keeps distances."""

    _penalty: Penalty

    def _wrap(self, penalty: Penalty) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"penalty must be a prox.Penalty, got {penalty!r}; prox.Custom wraps a function"
            )
        self._set(_penalty=penalty)

    @property
    def _convex(self) -> bool:
        return self._penalty._convex

    @property
    def _has_value(self) -> bool:
        return self._penalty._has_value

    @property
    def _indicator(self) -> bool:
        return self._penalty._indicator

    @property
    def _polyhedral(self) -> bool:
        return self._penalty._polyhedral

    @property
    def _has_jacobian(self) -> bool:
        return self._penalty._has_jacobian

    @property
    def _calls_user(self) -> bool:
        return self._penalty._calls_user

    def _valid(self) -> Array:
        return self._penalty._valid()

    @property
    def _may_spare(self) -> bool:
        return self._penalty._may_spare

    def _with_alpha(self, alpha: Array) -> Self:
        return self._replace(_penalty=self._penalty._with_alpha(alpha))

    def _along_rows(self, rows: int) -> Self:
        return self._replace(_penalty=self._penalty._along_rows(rows))
