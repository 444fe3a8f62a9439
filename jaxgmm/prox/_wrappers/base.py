"""What penalties that move another one share."""

from typing import Any, Self, TypeVar

from jax import Array
from jax.typing import ArrayLike

from jaxgmm._objective.capabilities import Path, Splitting, Term, Traits, present
from jaxgmm._objective.penalty import no_alpha_max
from jaxgmm.prox._base import Penalty

W = TypeVar("W", bound="Wrapper")


class Wrapper(Penalty):
    """Another penalty, seen through a change of variables."""

    _penalty: Penalty

    def _wrap(self, penalty: Penalty) -> None:
        if not isinstance(penalty, Penalty):
            raise TypeError(
                f"penalty must be a prox.Penalty, got {penalty!r}; prox.Custom wraps a function"
            )
        self._set(_penalty=penalty)

    @property
    def _traits(self) -> Traits:
        # The inner penalty says what it needs when it splits its own argument.
        inner = self._penalty._traits
        return inner._replace(needs_one_array=False, on_moduli=False, on_differences=False)

    @property
    def _path(self) -> Path[Any] | None:
        return self._penalty._path and WrapperPath(self)

    def _valid(self) -> Array:
        return self._penalty._valid()

    def _suits(self, x: Any) -> Array | bool:
        return self._penalty._suits(x)

    def _has_closed_form(self, x: Any) -> bool:
        return self._penalty._has_closed_form(x)

    def _splitting(self, x: Any) -> Splitting:
        on_x, terms = self._inner_splitting(x)
        return Splitting(
            on_x=tuple(self._replace(_penalty=part) for part in on_x),
            terms=tuple(self._outer_term(term, x) for term in terms),
        )

    def _inner_splitting(self, x: Any) -> Splitting:
        return self._penalty._splitting(x)

    def _outer_term(self, term: Term, x: Any) -> Term:
        """A term of the inner penalty, as a function of x."""
        raise NotImplementedError

    def _along_rows(self, rows: int) -> Self:
        return self._replace(_penalty=self._penalty._along_rows(rows))

    def _require_path(self) -> Path[Any]:
        self._penalty._require_path()  # so that the error names the penalty that lacks an alpha
        return super()._require_path()


class WrapperPath(Path[W]):
    """Varies the strength of the inner penalty."""

    @property
    def alpha(self) -> ArrayLike:
        return present(self.penalty._penalty._path).alpha

    def at(self, alpha: ArrayLike) -> W:
        return self.penalty._replace(_penalty=present(self.penalty._penalty._path).at(alpha))

    def alpha_max(self, z: Array) -> Array:
        raise no_alpha_max(self.penalty)

    @property
    def may_spare(self) -> bool:
        return present(self.penalty._penalty._path).may_spare
