"""`Solution.state`: saving a solve, and going on from it.

The entries `version`, `method`, `x`, `lipschitz`, `num_steps` and `num_grads` are the lasting
format, which every release reads. `run`, `witness` and `seal` belong to one version and one method,
and any other ignores them. `witness` is a fingerprint, which detects a changed problem, and `seal`
is a checksum, which detects a damaged state.
"""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxgmm._certify.verdict import has_failed
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.numerics import real_dtype, unit_for
from jaxgmm._objective.problem import Iterate, epsilon
from jaxgmm._solver.checksum import checksum
from jaxgmm._solver.loop import LoopState, Solver
from jaxgmm._solver.start import cold_start
from jaxgmm.methods import Method
from jaxgmm.methods._line_search import prox_gradient

# Raise this whenever a field of `LoopState` changes its meaning.
VERSION = 2
_LASTING = ("version", "method", "x", "lipschitz", "num_steps", "num_grads")
_SCALARS = ("version", "method", "lipschitz", "num_steps", "num_grads", "seal")
_NUMBERED = ("x", "run", "witness")
# A short step barely feels the penalty, so a fingerprint also takes one that is this much longer.
_LONG_STEP = 2.0**10
# Two compiled programs may round the same figure differently.
_SAME_ROUNDINGS = 4


class _Fingerprint(NamedTuple):
    """F, ∇f and two prox steps at x. If any of them has changed, the stored cuts may be false."""

    value: Array
    gradient: ArrayTree
    short_step: ArrayTree
    long_step: ArrayTree
    settings: list[Array]


def save(solver: Solver, carry: LoopState) -> dict[str, Any]:
    x = solver.method._answer(carry.state).point.x
    lipschitz = carry.state.search.lipschitz
    measured = solver.criterion.curvature(carry.stopping, jnp.ones_like(lipschitz))
    lipschitz = jnp.where(jnp.isfinite(lipschitz), lipschitz, measured)
    run = carry._replace(history=None)
    return {
        "version": jnp.int32(VERSION),
        "method": jnp.int32(_tag(solver.method)),
        "x": numbered(x),
        "lipschitz": lipschitz,
        "num_steps": carry.steps,
        "num_grads": carry.grads,
        "run": numbered(run),
        "witness": numbered(_fingerprint(solver, x, lipschitz)),
        "seal": checksum((x, run)),
    }


def checked(state: Any, x0: ArrayTree) -> dict[str, Any]:
    if not isinstance(state, Mapping) or not set(_LASTING) <= set(state):
        raise TypeError("state must be the `state` of a solve that had keep_state=True")
    entries = {name: state[name] for name in (*_SCALARS, *_NUMBERED) if name in state}
    for name, entry in entries.items():
        if name in _NUMBERED and not _is_numbered(entry):
            raise TypeError(f"state[{name!r}] must be the dict of arrays that the solve returned")
        if name in _SCALARS and not _is_real_scalar(entry):
            raise ValueError(f"state[{name!r}] must be one real number, got {entry!r}")
    stored = [np.shape(leaf) for leaf in _ordered(state["x"])]
    wanted = [np.shape(leaf) for leaf in jax.tree.leaves(x0)]
    if stored != wanted:
        raise ValueError(f"state belongs to an x of shapes {stored}, but x0 has shapes {wanted}")
    for leaf, model in zip(_ordered(state["x"]), jax.tree.leaves(x0), strict=True):
        if jnp.iscomplexobj(leaf) and not jnp.iscomplexobj(model):
            raise TypeError("state belongs to a complex x, but x0 is real")
    return entries


def resume(solver: Solver, state: dict[str, Any], like: ArrayTree, valid: Array) -> LoopState:
    """The stored solve if it is still true, or else a new one with its point, L and counters."""
    x = restore(state["x"], like)
    # The line search mends any positive L, but could never leave a blank state's 0.
    guess = jnp.asarray(state["lipschitz"], real_dtype(x))
    guess = jnp.where((guess > 0) & jnp.isfinite(guess), guess, 1)
    fresh = cold_start(solver, x, guess, valid)
    fresh = fresh._replace(
        steps=jnp.asarray(state["num_steps"], jnp.int32),
        grads=jnp.asarray(state["num_grads"], jnp.int32) + fresh.grads,
    )
    lipschitz = fresh.state.search.lipschitz
    now = _fingerprint(solver, x, lipschitz)
    if not ("seal" in state and fits(state.get("run"), fresh) and fits(state.get("witness"), now)):
        return fresh
    stored = restore(state["run"], fresh)
    is_ours = (state["version"] == VERSION) & (state["method"] == _tag(solver.method))
    is_whole = jnp.asarray(state["seal"]).astype(jnp.int32) == checksum((x, stored))
    is_true = is_ours & is_whole & _agree(restore(state["witness"], now), now, x, lipschitz)
    is_sound = ~has_failed(fresh.status) & ~has_failed(stored.status)
    return tree.select(is_true & is_sound, stored, fresh)


def numbered(pytree: Any) -> dict[str, Array]:
    """The leaves in a plain dict, which can be stored without naming any class of ours."""
    return {f"{index:04}": leaf for index, leaf in enumerate(jax.tree.leaves(pytree))}


def fits(leaves: Mapping[str, Any] | None, like: Any) -> bool:
    """Whether `numbered` leaves have the shapes and the dtypes of those of `like`."""

    def kinds(arrays: list[Any]) -> list[Any]:
        return [(jnp.shape(array), jnp.result_type(array)) for array in arrays]

    return leaves is not None and kinds(_ordered(leaves)) == kinds(jax.tree.leaves(like))


def restore(leaves: Mapping[str, Any], like: Any) -> Any:
    """The inverse of `numbered`."""
    stored = jax.tree.unflatten(jax.tree.structure(like), _ordered(leaves))
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), stored, like)


def _ordered(leaves: Mapping[str, Any]) -> list[Any]:
    return [leaves[key] for key in sorted(leaves, key=int)]


def _is_numbered(leaves: Any) -> bool:
    return isinstance(leaves, Mapping) and all(
        str(key).isdecimal() and _is_numeric(leaf) for key, leaf in leaves.items()
    )


def _is_real_scalar(entry: Any) -> bool:
    return _is_numeric(entry) and np.ndim(entry) == 0 and not jnp.iscomplexobj(entry)


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind not in "OUSMm"
    return isinstance(leaf, jax.Array | int | float | complex)


def _fingerprint(solver: Solver, x: ArrayTree, lipschitz: Array) -> _Fingerprint:
    problem = solver.problem
    at_x = problem.linearize(problem.embed(x))
    # Products with a power of two are exact, however the compiler fuses them.
    lipschitz = unit_for(lipschitz)
    value = problem.value(Iterate(at_x.point, at_x.smooth, None))
    return _Fingerprint(
        value=at_x.smooth if value is None else value,
        gradient=at_x.gradient,
        short_step=prox_gradient(problem, x, at_x.gradient, lipschitz)[0],
        long_step=prox_gradient(problem, x, at_x.gradient, lipschitz / _LONG_STEP)[0],
        settings=[jnp.asarray(leaf) for leaf in jax.tree.leaves((problem, solver.method))],
    )


def _agree(then: _Fingerprint, now: _Fingerprint, x: ArrayTree, lipschitz: Array) -> Array:
    """Whether they are equal but for rounding."""

    def is_close(a: ArrayTree, b: ArrayTree, scale: Array) -> Array:
        return tree.norm(tree.sub(a, b)) <= _SAME_ROUNDINGS * epsilon(scale) * scale

    length = tree.norm(x) + tree.norm(now.gradient) / lipschitz
    tests = [
        is_close(then.value, now.value, jnp.abs(now.value) + lipschitz * length * length),
        is_close(then.gradient, now.gradient, lipschitz * length),
        is_close(then.short_step, now.short_step, length),
        is_close(then.long_step, now.long_step, length * _LONG_STEP),
        *(jnp.all(a == b) for a, b in zip(then.settings, now.settings, strict=True)),
    ]
    return jnp.all(jnp.stack(tests))


def _tag(method: Method) -> int:
    """A number that tells one method and its static settings from another."""
    return zlib.crc32(str(jax.tree.structure(method)).encode()) >> 1
