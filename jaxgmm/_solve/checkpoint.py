"""`Solution.state`: saving a solve, and going on from it.

The entries `version`, `method`, `x`, `lipschitz`, `num_steps` and `num_grads` are the lasting
format, which every release reads. `run` and `witness` belong to one version and one method, and
any other ignores them.
"""

import zlib
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.numerics import unit_for
from jaxgmm._problem import epsilon
from jaxgmm._solve.loop import LoopState, Solver
from jaxgmm._solve.start import cold_start
from jaxgmm._solve.stopping.criterion import has_failed
from jaxgmm.methods import Method
from jaxgmm.methods._search import prox_gradient

# Raise this whenever a field of `LoopState` changes its meaning.
VERSION = 2
_LASTING = ("version", "method", "x", "lipschitz", "num_steps", "num_grads")
# A short step barely feels the penalty, so a witness also takes one that is this much longer.
_LONG_STEP = 2.0**10
# Two compiled programs may round the same figure differently.
_SAME_ROUNDINGS = 4


class _Witness(NamedTuple):
    """What the problem looks like from x. If any of it differs, the stored cuts may be false."""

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
    return {
        "version": jnp.int32(VERSION),
        "method": jnp.int32(_tag(solver.method)),
        "x": numbered(x),
        "lipschitz": lipschitz,
        "num_steps": carry.steps,
        "num_grads": carry.grads,
        "run": numbered(carry._replace(history=None)),
        "witness": numbered(_witness(solver, x, lipschitz)),
    }


def checked(state: Any, x0: ArrayTree) -> dict[str, Any]:
    if not isinstance(state, Mapping) or not set(_LASTING) <= set(state):
        raise TypeError("state must be the `state` of a solve that had keep_state=True")
    stored = [np.shape(leaf) for leaf in _ordered(state["x"])]
    wanted = [np.shape(leaf) for leaf in jax.tree.leaves(x0)]
    if stored != wanted:
        raise ValueError(f"state belongs to an x of shapes {stored}, but x0 has shapes {wanted}")
    return dict(state)


def resume(solver: Solver, state: dict[str, Any], like: ArrayTree, valid: Array) -> LoopState:
    """The stored solve if it is still true, or else a new one with its point, L and counters."""
    x = restore(state["x"], like)
    fresh = cold_start(solver, x, state["lipschitz"], valid)
    fresh = fresh._replace(
        steps=jnp.asarray(state["num_steps"], jnp.int32),
        grads=jnp.asarray(state["num_grads"], jnp.int32) + fresh.grads,
    )
    lipschitz = fresh.state.search.lipschitz
    now = _witness(solver, x, lipschitz)
    if not (fits(state.get("run"), fresh) and fits(state.get("witness"), now)):
        return fresh
    stored = restore(state["run"], fresh)
    is_ours = (state["version"] == VERSION) & (state["method"] == _tag(solver.method))
    is_true = is_ours & _agree(restore(state["witness"], now), now, x, lipschitz)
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


def _witness(solver: Solver, x: ArrayTree, lipschitz: Array) -> _Witness:
    problem = solver.problem
    at_x = problem.linearize(problem.embed(x))
    # Products with a power of two are exact, however the compiler fuses them.
    lipschitz = unit_for(lipschitz)
    return _Witness(
        value=at_x.smooth + (problem.penalty.value(x) if problem.penalty.has_value else 0),
        gradient=at_x.gradient,
        short_step=prox_gradient(problem, x, at_x.gradient, lipschitz)[0],
        long_step=prox_gradient(problem, x, at_x.gradient, lipschitz / _LONG_STEP)[0],
        settings=[jnp.asarray(leaf) for leaf in jax.tree.leaves((problem.penalty, solver.method))],
    )


def _agree(then: _Witness, now: _Witness, x: ArrayTree, lipschitz: Array) -> Array:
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
