"""`Solution.state`: saving a run, and going on from it.

The entries `version`, `method`, `x`, `lipschitz`, `num_steps` and `num_grads` are the lasting format,
which every release reads. `run` and `witness` belong to one version and method; any other ignores them.
"""

import zlib
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._node import Node
from jaxgmm._problem import Problem, epsilon
from jaxgmm._solve.loop import Run, has_failed
from jaxgmm.methods import Method
from jaxgmm.methods._search import prox_step

# Raise this whenever a field of `Run` changes its meaning.
VERSION = 1
_LASTING = ("version", "method", "x", "lipschitz", "num_steps", "num_grads")


def save(run: Run, problem: Problem, method: Method) -> dict[str, Any]:
    x, lipschitz = method._answer(run.state).point.x, run.state.search.lipschitz
    lipschitz = jnp.where(jnp.isfinite(lipschitz), lipschitz, run.origin.curvature)
    return {
        "version": jnp.int32(VERSION),
        "method": jnp.int32(_tag(method)),
        "x": _numbered(x),
        "lipschitz": lipschitz,
        "num_steps": run.steps,
        "num_grads": run.grads,
        "run": _numbered(run._replace(history=None)),
        "witness": _numbered(_witness(problem, method, x, lipschitz)),
    }


def checked(state: Any, x0: ArrayTree) -> dict[str, Any]:
    if not isinstance(state, Mapping) or not set(_LASTING) <= set(state):
        raise TypeError("state must be the `state` of a solve that had keep_state=True")
    stored, wanted = _shapes(_ordered(state["x"])), _shapes(jax.tree.leaves(x0))
    if stored != wanted:
        raise ValueError(f"state belongs to an x of shapes {stored}, but x0 has shapes {wanted}")
    return dict(state)


def resume(
    state: dict[str, Any],
    like: ArrayTree,
    problem: Problem,
    method: Method,
    start: Callable[..., Run],
) -> Run:
    """The stored run if it is still true, or else a new one with its point, its L and its counters."""
    x = _restore(state["x"], like)
    fresh = start(problem, method, x, state["lipschitz"])
    steps, grads = (jnp.asarray(state[name], jnp.int32) for name in ("num_steps", "num_grads"))
    fresh = fresh._replace(
        steps=steps, grads=grads + fresh.grads, patience=fresh.patience._replace(last_sign=steps)
    )

    lipschitz = fresh.state.search.lipschitz
    now = _witness(problem, method, x, lipschitz)
    if not (_fits(state.get("run"), fresh) and _fits(state.get("witness"), now)):
        return fresh
    stored, then = _restore(state["run"], fresh), _restore(state["witness"], now)
    same = (
        (state["version"] == VERSION)
        & (state["method"] == _tag(method))
        & _agree(then, now, x, lipschitz)
    )
    return tree.select(same & ~has_failed(fresh) & ~has_failed(stored), stored, fresh)


def _witness(problem: Problem, method: Method, x: ArrayTree, lipschitz: Array) -> tuple[Any, ...]:
    """What the problem looks like from x. If any of it differs, the stored cuts may be false."""
    slope = problem.linearize(problem.embed(x))
    # A long step as well, since a short one barely feels the penalty.
    ends = [
        prox_step(problem, x, slope.gradient, lipschitz * factor)[0] for factor in (1, 2.0**-10)
    ]
    value = problem.penalty.value(x) if problem.penalty.has_value else 0
    settings = [jnp.asarray(leaf) for leaf in jax.tree.leaves((problem.penalty, method))]
    return slope.smooth + value, slope.gradient, *ends, settings


def _agree(then: tuple[Any, ...], now: tuple[Any, ...], x: ArrayTree, lipschitz: Array) -> Array:
    """Equal but for rounding, which may differ between two compiled programs."""
    length = tree.norm(x) + tree.norm(now[1]) / lipschitz
    scales = (
        jnp.abs(now[0]) + lipschitz * length * length,
        lipschitz * length,
        length,
        length * 2.0**10,
    )
    close = [
        tree.norm(tree.sub(a, b)) <= 4 * epsilon(length) * s
        for a, b, s in zip(then, now, scales, strict=False)
    ]
    equal = [jnp.all(a == b) for a, b in zip(then[-1], now[-1], strict=True)]
    return jnp.all(jnp.stack(close + equal))


def _tag(method: Method) -> int:
    def describe(node: Any) -> Any:
        if not isinstance(node, Node):
            return node is None
        children, static = node._flatten()
        return type(node).__name__, static, [describe(child) for child in children]

    return zlib.crc32(repr(describe(method)).encode()) >> 1


def _numbered(pytree: Any) -> dict[str, Array]:
    return {f"{index:04}": leaf for index, leaf in enumerate(jax.tree.leaves(pytree))}


def _ordered(numbered: Mapping[str, Any]) -> list[Any]:
    return [numbered[key] for key in sorted(numbered, key=int)]


def _shapes(leaves: list[Any]) -> list[tuple[int, ...]]:
    return [np.shape(leaf) for leaf in leaves]


def _fits(numbered: Any, like: Any) -> bool:
    def kinds(leaves: list[Any]) -> list[Any]:
        return [(jnp.shape(leaf), jnp.result_type(leaf)) for leaf in leaves]

    return numbered is not None and kinds(_ordered(numbered)) == kinds(jax.tree.leaves(like))


def _restore(numbered: Mapping[str, Any], like: Any) -> Any:
    stored = jax.tree.unflatten(jax.tree.structure(like), _ordered(numbered))
    return jax.tree.map(lambda leaf, model: jnp.asarray(leaf, model.dtype), stored, like)
