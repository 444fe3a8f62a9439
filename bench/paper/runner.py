"""Runs a method on one of the paper's problems until its relative error is below 1e-9.

The paper stops on the true error, which `minimize` cannot know, so the methods are stepped directly.
The five problems are padded to one size and share one program: else compiling would take most of the time.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from bench.paper import synthetic
from jaxgmm import methods, prox
from jaxgmm._composite import Composite
from jaxgmm._solve.blackbox import BlackBox
from jaxgmm.methods._search import start_search

ACCURACY = 1e-9
MAX_STEPS = 6000
_SIZE = 1000
_DENSE_SHAPES = ((500, 500), (200, 1000), (1000, 1000))
_WIDEST = 32  # entries in a row or column of the sparse matrix


class Task(NamedTuple):
    """A padded instance. Only the matrix at `layout` is its own, and the sparse one comes last."""

    layout: Any
    dense: Any
    sparse: Any  # (indices, entries) of the rows, then of the columns
    b: Any
    is_row: Any
    is_logistic: Any
    x0: Any
    lipschitz: Any
    l1: Any
    l2: Any
    lower: Any
    optimum: Any


class Result(NamedTuple):
    steps: Any
    grads: Any
    inner_steps: Any
    error: Any
    errors: Any  # after each step

    @property
    def needed(self) -> float:
        """Steps to the accuracy, or inf if there were too many."""
        return int(self.steps) if self.error <= ACCURACY else math.inf


def paper_method(name: str, memory: int, mu: Any) -> methods.Method:
    """A method by the paper's short name, with the paper's settings."""
    if name in ("FISTA", "AMGS"):
        return getattr(methods, name)()
    bundle: dict[str, Any] = {
        "replace": "max_norm" if name[-1] == "M" else "cyclic",
        "inner": "fgm",
        "inner_tol": 1e-9,
    }
    if name.startswith("GMM"):
        return methods.GMM(memory, mu_psi=mu, inner_steps=1000, **bundle)
    if name.startswith("AGMM"):
        return methods.AGMM(memory, mu_psi=mu, **bundle)
    return methods.Restarted(methods.AGMM(memory, **bundle), rule="adaptive", soft=name[1] == "S")


def run_paper(name: str, memory: int, task: Task) -> Result:
    # With one cut to replace or none to keep, some names are one method and need one program.
    if name not in ("FISTA", "AMGS") and memory <= (1 if name.startswith("GMM") else 2):
        name = name[:-1].replace("H", "S" if memory == 1 else "H") + "C"
    return jax.device_get(_run_paper(name, memory, task))


@functools.cache
def timed(name: str, memory: int, problem: str) -> tuple[Result, float]:
    """The result on the problem's first instance, and the seconds of that one warm run."""
    case = task(problem, 0)
    # An infinite optimum ends the run at once, so this call only compiles.
    run_paper(name, memory, case._replace(optimum=case.optimum + np.inf))
    start = time.perf_counter()
    return run_paper(name, memory, case), time.perf_counter() - start


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run_paper(name: str, memory: int, task: Task) -> Result:
    return solve(paper_method(name, memory, task.l2), task, False)


@functools.partial(jax.jit, static_argnums=2)
def solve(method: methods.Method, task: Task, bare: bool) -> Result:
    """With `bare`, the method is not told Ψ's value."""
    penalty = _Elastic(_prox, None if bare else _value, params=(task.l1, task.l2, task.lower))
    problem = BlackBox(_smooth(task), None, Composite(penalty, task.x0))
    state = method._init(
        problem, problem.linearize(problem.embed(task.x0)), start_search(task.lipschitz)
    )

    def excess(state: Any) -> Array:
        return (
            state.iterate.smooth
            + _value(state.iterate.point.x, task.l1, task.l2, task.lower)
            - task.optimum
        )

    def one_pass(carry: Any) -> Any:
        state, done = carry
        state, report = method._step(problem, state, jnp.bool_(True))
        error = excess(state) / first
        counts = (
            done.steps + report.accepted,
            done.grads + report.grads,
            done.inner_steps + report.inner_steps,
        )
        return state, Result(*counts, error, done.errors.at[done.steps].set(error))

    def unfinished(carry: Any) -> Array:
        return (
            (carry[1].error > ACCURACY)
            & (carry[1].steps < MAX_STEPS)
            & (carry[1].grads < 4 * MAX_STEPS)
        )

    first, zero = excess(state), jnp.int32(0)
    return jax.lax.while_loop(
        unfinished, one_pass, (state, Result(zero, zero, zero, 1.0, jnp.zeros(MAX_STEPS)))
    )[1]


def _prox(v: Array, step: Array, l1: Array, l2: Array, lower: Array) -> Array:
    return jnp.maximum((v - jnp.clip(v, -step * l1, step * l1)) / (1 + step * l2), lower)


def _value(x: Array, l1: Array, l2: Array, lower: Array) -> Array:
    return jnp.sum(jnp.where(x >= lower, l1 * jnp.abs(x) + l2 * x * x / 2, jnp.inf))


class _Elastic(prox.Custom):
    """All five penalties in one, which tells AMGS its strong convexity as the built-in ones would."""

    def _modulus(self, x: Any) -> Array:
        return self._params[1]


def _smooth(task: Task) -> Callable[[Array], Array]:
    def product(transposed: bool, v: Array) -> Array:
        def dense(A: Array, v: Array) -> Array:
            image = v[: A.shape[0]] @ A if transposed else A @ v[: A.shape[1]]
            return jnp.pad(image, (0, _SIZE - image.size))

        indices, entries = task.sparse[transposed]
        layouts: list[Callable[[Array], Array]] = [functools.partial(dense, A) for A in task.dense]
        return jax.lax.switch(
            task.layout, [*layouts, lambda v: jnp.sum(entries * v[indices], axis=1)], v
        )

    apply = jax.custom_vjp(lambda x: product(False, x))
    apply.defvjp(lambda x: (product(False, x), None), lambda _, r: (product(True, r),))

    def smooth(x: Array) -> Array:
        z = apply(x)
        return jnp.sum(
            task.is_row
            * jnp.where(task.is_logistic, jnp.logaddexp(0, z) - task.b * z, (z - task.b) ** 2 / 2)
        )

    return smooth


@functools.cache
def _blank(shape: tuple[int, int]) -> Array:
    return jnp.zeros(shape)


@functools.cache
def task(name: str, seed: int) -> Task:
    def padded(v: np.ndarray) -> np.ndarray:
        return np.pad(v, (0, _SIZE - v.size))

    def by_rows(A: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert np.count_nonzero(A, axis=1).max() <= _WIDEST
        indices = np.argsort(A == 0, axis=1, kind="stable")[:, :_WIDEST]
        return indices.astype(np.int32), np.take_along_axis(A, indices, axis=1)

    case, is_sparse = synthetic.instance(name, seed), name == "NNLS"
    layout = len(_DENSE_SHAPES) if is_sparse else _DENSE_SHAPES.index(case.A.shape)
    sparse = case.A if is_sparse else np.zeros((_SIZE, _SIZE))
    return jax.device_put(
        Task(
            layout,
            [
                case.A if index == layout else _blank(shape)
                for index, shape in enumerate(_DENSE_SHAPES)
            ],
            (by_rows(sparse), by_rows(sparse.T)),
            padded(case.b),
            padded(np.ones_like(case.b)),
            case.fun is synthetic.logistic,
            padded(case.x0),
            *np.array(
                [case.lipschitz, case.l1, case.l2, 0 if is_sparse else -np.inf, optimum(case)]
            ),
        )
    )


def optimum(case: synthetic.Instance) -> float:
    """F*, from SciPy's active-set method or from a restarted FISTA in NumPy."""
    if case.name == "NNLS":
        return case.objective(scipy.optimize.nnls(case.A, case.b, maxiter=100_000)[0])[0]
    x, y, age, step = case.x0, case.x0, 0, 1 / case.lipschitz
    for _ in range(100_000):
        v = y - step * case.objective(y)[1]
        new = (v - np.clip(v, -step * case.l1, step * case.l1)) / (1 + step * case.l2)
        if np.linalg.norm(new - y) <= 1e-11 * np.linalg.norm(new):
            return case.objective(new)[0]
        age = 0 if (y - new) @ (new - x) > 0 else age + 1
        x, y = new, new + age / (age + 3) * (new - x)
    raise RuntimeError(f"no reference solution for {case.name}")
