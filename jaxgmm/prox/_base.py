"""What every penalty is, and the private capabilities that solvers may ask of it."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxgmm._core.checks import is_traced, real_array, real_scalar, require
from jaxgmm._core.numerics import (
    norm,
    real_dtype,
    resolution,
    rounding,
    take_rows,
    with_derivatives_of,
)
from jaxgmm._node import Node
from jaxgmm.prox._capabilities import Difference, Dual, Face, Faces, Path, Screening, Traits


class Rule(NamedTuple):
    """A condition on a parameter, written with operators so that NumPy and JAX can both test it."""

    holds: Callable[[Any], Any]
    words: str


NON_NEGATIVE = Rule(lambda value: value >= 0, "non-negative")
FRACTION = Rule(lambda value: (value >= 0) & (value <= 1), "between 0 and 1")
FINITE = Rule(lambda value: abs(value) < np.inf, "finite")


class Penalty(Node):
    """A function Ψ with a proximal operator. Build your own with `Custom`, not by subclassing.

    A penalty is an immutable pytree whose strengths are leaves, so they can be traced and batched.
    It treats all of a pytree `x` as one long vector.
    """

    # A subclass needs only `_value` and `_prox`. Each capability below them has a fallback, and all
    # of them act on one piece of `_split`.

    _rules: ClassVar[
        dict[str, Rule]
    ] = {}  # by attribute; enforced by `_store`, reported by `_valid`
    _by_coordinate: ClassVar[
        tuple[str, ...]
    ] = ()  # attributes that may hold an entry per coordinate

    def value(self, x: ArrayTree) -> Array:
        """Ψ(x), which is `inf` outside a constraint."""
        x = _as_inexact(x)
        pieces, _ = self._split(_widened(x))
        if resolution(x) > resolution(pieces):  # the prox rounded its output to the narrower leaves
            slack = (resolution(x) + rounding(pieces)) * norm(pieces)
            pieces = [self._admit(piece, slack) for piece in pieces]
        return sum((self._value(piece) for piece in pieces[1:]), self._value(pieces[0]))

    def prox(self, v: ArrayTree, step: ArrayLike) -> ArrayTree:
        """The x that minimises Ψ(x) + ‖x − v‖² / (2·step)."""
        step = real_scalar("step", step, *NON_NEGATIVE)
        v = _as_inexact(v)
        pieces, join = self._split(_widened(v))
        x = join([self._prox(piece, jnp.asarray(step, real_dtype(piece))) for piece in pieces])
        return jax.tree.map(lambda new, old: new.astype(old.dtype), x, v)

    def _value(self, x: Array) -> Array:
        raise NotImplementedError

    def _prox(self, v: Array, step: Array) -> Array:
        """`step` is a scalar, or an array that broadcasts to `v` and that `_pool` leaves unchanged."""
        raise NotImplementedError

    @property
    def _traits(self) -> Traits:
        return Traits(*(getattr(self, f"_{name}") for name in Traits._fields))

    def _strong_convexity(self, x: Array) -> Array:
        return self._modulus(x)

    def _answers(self, hook: str) -> bool:
        """Whether the hook is overridden all the way down."""
        inner = getattr(self, "_penalty", None)
        own = getattr(type(self), hook) is not getattr(Penalty, hook)
        return own and (inner is None or inner._answers(hook))

    @property
    def _difference(self) -> Difference[Any] | None:
        return _Difference(self) if self._answers("_changes") else None

    @property
    def _dual(self) -> Dual[Any] | None:
        return _Dual(self) if self._answers("_has_dual") else None

    @property
    def _faces(self) -> Faces[Any] | None:
        return _Faces(self) if self._answers("_face") else None

    @property
    def _screening(self) -> Screening[Any] | None:
        return _Screening(self) if self._answers("_surplus") else None

    @property
    def _path(self) -> Path[Any] | None:
        if hasattr(self, "_penalty"):
            return None if self._penalty._path is None else _Path(self)
        return _Path(self) if {"_alpha", "_alphas"} & {*self._leaves} else None

    def _require_path(self) -> Path[Any]:
        """`_path`, or the error for a user who asks for the path of a penalty that has none."""
        if self._path is None:
            self._with_alpha(jnp.ones(()))
        return _Path(self)

    @property
    def _convex(self) -> bool:
        return True

    @property
    def _has_value(self) -> bool:
        return True

    @property
    def _separable(self) -> bool:
        """Whether Ψ is a sum over coordinates."""
        return False

    @property
    def _indicator(self) -> bool:
        """Whether Ψ is known to be 0 wherever it is finite."""
        return False

    @property
    def _polyhedral(self) -> bool:
        """Whether Ψ is known to be piecewise linear, so that a fit needs no more free coordinates than rows."""
        return False

    @property
    def _has_jacobian(self) -> bool:
        """Whether autodiff is known to give the right Jacobian of the prox."""
        return True

    @property
    def _calls_user(self) -> bool:
        """Whether a function of the user's takes part, which may close over traced values."""
        return False

    @property
    def _needs_one_array(self) -> bool:
        """Whether Ψ depends on a shape, which a long vector of several leaves would not have."""
        return False

    def _check(self, x: Array) -> None:
        """Raises if Ψ has no meaning for the shape or dtype of `x`."""
        for name in self._by_coordinate:
            spread(name.lstrip("_"), getattr(self, name), x)

    def _valid(self) -> Array:
        """False where a traced parameter would have been refused, had it been concrete."""
        tests = [jnp.all(rule.holds(getattr(self, name))) for name, rule in self._rules.items()]
        return jnp.all(jnp.array(tests, bool))

    def _modulus(self, x: Array) -> Array:
        """The strong convexity of Ψ: a scalar, or a bound for each coordinate."""
        return jnp.zeros((), real_dtype(x))

    def _pool(self, curvature: Array) -> Array:
        """The largest `curvature` (shaped like x) in each block of coordinates that must share a step."""
        return curvature if self._separable else jnp.max(curvature)

    def _changes(self, old: Array, new: Array) -> Array | None:
        """Terms that sum to Ψ(new) − Ψ(old) for feasible points, each accurate relative to its size."""
        return None

    def _face(self, x: Array) -> Face | None:
        """For a Ψ whose kinks and bounds pin whole coordinates."""
        return None

    def _cell(self, x: Array) -> tuple[Array, Array]:
        """For a Ψ with a face: how low and how high each free coordinate can go before it is pinned."""
        raise NotImplementedError

    def _restricted(self, rows: Array, x: Array) -> Self:
        """For a Ψ with a face: Ψ of `x[rows]`, with zeros elsewhere."""
        fields = {name: spread(name, getattr(self, name), x) for name in self._by_coordinate}
        return self._replace(
            **{name: take_rows(parameter, rows, x) for name, parameter in fields.items()}
        )

    def _surplus(self, z: Array) -> Array | None:
        """For a Ψ that holds coordinates at 0: by how much the pull z exceeds what each can withstand."""
        return None

    def _has_dual(self, x: Array) -> Array | bool:
        """Whether a small enough multiple of any z has a finite conjugate Ψ*(z).

        The Python constant False says that `_dual_scale` and `_dual_gap` do not exist.
        """
        return False

    def _dual_scale(self, z: Array) -> Array:
        """A t in [0, 1] with Ψ*(t·z) finite, which tends to 1 as z tends to a subgradient."""
        raise NotImplementedError

    def _dual_gap(self, x: Array, z: Array) -> Array:
        """Ψ(x) + Ψ*(z) − ⟨x, z⟩ for a feasible x and a z that `_dual_scale` has scaled."""
        raise NotImplementedError

    def _with_alpha(self, alpha: Array) -> Self:
        """This penalty at the scalar strength `alpha`, with a vector of strengths kept as weights.

        At `alpha = inf` its prox pins to zero just the coordinates that are penalised.
        """
        if "_alpha" not in self._leaves:
            raise TypeError(f"penalty {type(self).__name__} has no alpha to vary")
        own = self.__dict__["_alpha"]
        return self._replace(_alpha=times(own, alpha) if jnp.ndim(own) else alpha)

    @property
    def _may_spare(self) -> bool:
        """Whether some coordinates might have a strength of 0 while others do not."""
        return any(
            jnp.ndim(leaf) and jnp.issubdtype(leaf.dtype, jnp.floating)
            for leaf in jax.tree.leaves(self)
        )

    def _alpha_max(self, z: Array) -> Array:
        """The least `alpha` for `_with_alpha` whose subgradients at zero hold the penalised part of z."""
        raise TypeError(
            f"penalty {type(self).__name__} has no alpha at which every coefficient is zero"
        )

    def _along_rows(self, rows: int) -> Self:
        """For a matrix x: reads a parameter with one entry per row as such, whatever the columns."""
        fields = {name: getattr(self, name) for name in self._by_coordinate}
        return self._replace(
            **{n: p[:, None] for n, p in fields.items() if jnp.shape(p) == (rows,)}
        )

    def _admit(self, x: Any, slack: Array) -> Any:
        """x, moved into the domain of Ψ if rounding has left it outside by no more than `slack`."""

        def nudge(outside: Any) -> Any:
            inside = self._prox(outside, jnp.asarray(1e-30, real_dtype(outside)))
            near = norm(jax.tree.map(jnp.subtract, inside, outside)) <= slack
            return jax.tree.map(lambda new, old: jnp.where(near, new, old), inside, outside)

        frozen = lax.stop_gradient(x)
        moved = lax.cond(jnp.isinf(self._value(frozen)), nudge, lambda same: same, frozen)
        return jax.tree.map(with_derivatives_of, lax.stop_gradient(moved), x)

    def _store(self, **parameters: Any) -> None:
        """Keeps real parameters as leaves under a leading underscore, after checking their rules."""
        for name, value in parameters.items():
            field = f"_{name}"
            rule = self._rules[field]
            if field in self._by_coordinate:
                array = real_array(name, value)
                require(name, array, *rule)
            else:
                array = real_scalar(name, value, *rule)
            self._set(**{field: array})

    def _split(self, x: ArrayTree) -> tuple[list[Any], Callable[[list[Any]], ArrayTree]]:
        """Pieces of `x` over which Ψ is a sum, and the way back to its structure."""
        leaves, structure = jax.tree.flatten(x)
        if len(leaves) > 1 and self._needs_one_array:
            raise ValueError(
                f"penalty {type(self).__name__} needs a single array, got a pytree of {len(leaves)} leaves. "
                'Give each leaf its own penalty, as in {"w": penalty, "b": None}'
            )
        uniform = all(jnp.ndim(getattr(self, name)) == 0 for name in self._by_coordinate)
        if len(leaves) == 1 or (self._separable and uniform):
            pieces, join = leaves, lambda parts: jax.tree.unflatten(structure, parts)
        else:
            flat, unravel = ravel_pytree(x)
            pieces, join = [flat], lambda flats: unravel(flats[0])
        for piece in pieces:
            self._check(piece)
        return pieces, join


class _Difference(Difference[Any]):
    def terms(self, old: Array, new: Array) -> Array:
        return self.penalty._changes(old, new)


class _Dual(Dual[Any]):
    def exists(self, x: Array) -> Array:
        return jnp.asarray(self.penalty._has_dual(x))

    def scale(self, z: Array) -> Array:
        return self.penalty._dual_scale(z)

    def gap(self, x: Array, z: Array) -> Array:
        return self.penalty._dual_gap(x, z)


class _Faces(Faces[Any]):
    def at(self, x: Array) -> Face:
        return self.penalty._face(x)

    def bounds(self, x: Array) -> tuple[Array, Array]:
        return self.penalty._cell(x)

    def restrict(self, rows: Array, x: Array) -> Any:
        return self.penalty._restricted(rows, x)


class _Screening(Screening[Any]):
    def kkt_violation(self, z: Array) -> Array:
        return self.penalty._surplus(z)


class _Path(Path[Any]):
    def at(self, alpha: Array) -> Any:
        return self.penalty._with_alpha(alpha)

    def alpha_max(self, z: Array) -> Array:
        return self.penalty._alpha_max(z)

    @property
    def may_spare(self) -> bool:
        return self.penalty._may_spare


class ShapedPenalty(Penalty):
    """A scalar strength times a function that depends on the shape of one array."""

    _leaves = ("_alpha",)
    _rules: ClassVar[dict[str, Rule]] = {"_alpha": NON_NEGATIVE}
    _alpha: Any

    def __init__(self, alpha: ArrayLike) -> None:
        self._store(alpha=alpha)

    @property
    def _needs_one_array(self) -> bool:
        return True


def in_precision(name: str, parameter: Any, x: Array) -> Array:
    """A parameter in the precision of `x`. A real one stays real."""
    if not jnp.iscomplexobj(parameter):
        return jnp.asarray(parameter, real_dtype(x))
    if not jnp.iscomplexobj(x):
        raise TypeError(f"{name} is complex, so x must be complex too, got {x.dtype}")
    return jnp.asarray(parameter, x.dtype)


def finite_array(name: str, value: Any) -> Any:
    """As `real_array`, for a parameter that must be finite and may be complex."""
    try:
        array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
    except ValueError as error:
        raise TypeError(f"{name} must be a number or an array of them: {error}") from None
    array = array.astype(complex) if jnp.iscomplexobj(array) else real_array(name, value)
    require(name, array, *FINITE)
    return array


def spread(name: str, parameter: Any, x: Array) -> Array:
    """A parameter in the precision of `x` and in a shape that broadcasts to it."""
    array = in_precision(name, parameter, x)
    if array.ndim == 0:
        return array
    if array.shape == (x.size,):
        return array.reshape(x.shape)
    padded = (1,) * (x.ndim - array.ndim) + array.shape
    if len(padded) != x.ndim or any(
        n not in (1, full) for n, full in zip(padded, x.shape, strict=True)
    ):
        raise ValueError(
            f"{name} has shape {array.shape}, which does not fit coordinates of shape {x.shape}"
        )
    return array.reshape(padded)


def orthant(x: Array, kink: Array | bool) -> tuple[Array, Array]:
    """The cell of a penalty that has a kink at 0."""
    return jnp.where(kink & (x > 0), 0, -jnp.inf).astype(x.dtype), jnp.where(
        kink & (x < 0), 0, jnp.inf
    ).astype(x.dtype)


def times(strength: ArrayLike, amount: ArrayLike) -> Array:
    """Their product, with inf·0 = 0: an infinite strength costs nothing where nothing is spent."""
    infinite = jnp.isinf(strength) | jnp.isinf(amount)
    limit = jnp.where(
        (strength == 0) | (amount == 0), 0, lax.stop_gradient(jnp.multiply(strength, amount))
    )
    # Infinities stay out of the product that is differentiated, where they would meet zero tangents.
    return jnp.where(
        infinite, limit, jnp.where(infinite, 0, strength) * jnp.where(infinite, 0, amount)
    )


def reach(strength: Array, step: Array) -> Array:
    """strength·step, where an infinite strength is a constraint at any step."""
    endless, step = (
        jnp.isinf(strength),
        jnp.minimum(jnp.asarray(step, strength.dtype), jnp.finfo(strength.dtype).max),
    )
    return jnp.where(endless, jnp.inf, jnp.where(endless, 0, strength) * step)


def require_real(penalty: Penalty, x: Array) -> None:
    if jnp.iscomplexobj(x):
        name = type(penalty).__name__
        raise TypeError(
            f"penalty {name} orders its coordinates, so it has no meaning for complex x"
        )


def _widened(x: ArrayTree) -> ArrayTree:
    """Half precision has no factorisations, and too few digits for sums."""
    return jax.tree.map(
        lambda leaf: leaf.astype(jnp.float32) if leaf.dtype.itemsize < 4 else leaf, x
    )


def _as_inexact(x: ArrayTree) -> ArrayTree:
    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return array if jnp.issubdtype(array.dtype, jnp.inexact) else array.astype(float)

    if not jax.tree.leaves(x):
        raise ValueError("x holds no arrays")
    return jax.tree.map(convert, x)
