"""Runs a method on one of the paper's problems until its relative error is below 1e-9.

The paper stops on the true error, which `minimize` cannot know, so the methods are stepped here.
The five problems are padded to one size and share one program, or compiling would dominate.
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
from jaxgmm._objective.blackbox import BlackBox
from jaxgmm._objective.composite import Composite

ACCURACY = 1e-9
MAX_STEPS = 6000
_SIZE = 1000
_DENSE_SHAPES = ((500, 500), (200, 1000), (1000, 1000))
_WIDEST = 32  # entries in a row or column of the sparse matrix
_MOST_GRADS = 4 * MAX_STEPS
_REFERENCE_STEPS = 100_000
_REFERENCE_TOLERANCE = 1e-11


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
    start = problem.linearize(problem.embed(task.x0))
    state = method._init(problem, start, task.lipschitz)

    def excess(state: Any) -> Array:
        x = state.iterate.point.x
        return state.iterate.smooth + _value(x, task.l1, task.l2, task.lower) - task.optimum

    first_excess = excess(state)

    def one_pass(carry: Any) -> Any:
        state, done = carry
        state, report = method._step(problem, state, jnp.bool_(True))
        error = excess(state) / first_excess
        return state, Result(
            steps=done.steps + report.accepted,
            grads=done.grads + report.grads,
            inner_steps=done.inner_steps + report.inner_steps,
            error=error,
            errors=done.errors.at[done.steps].set(error),
        )

    def unfinished(carry: Any) -> Array:
        _, done = carry
        return (done.error > ACCURACY) & (done.steps < MAX_STEPS) & (done.grads < _MOST_GRADS)

    zero = jnp.int32(0)
    done = Result(steps=zero, grads=zero, inner_steps=zero, error=1.0, errors=jnp.zeros(MAX_STEPS))
    return jax.lax.while_loop(unfinished, one_pass, (state, done))[1]


def _prox(v: Array, step: Array, l1: Array, l2: Array, lower: Array) -> Array:
    return jnp.maximum((v - jnp.clip(v, -step * l1, step * l1)) / (1 + step * l2), lower)


def _value(x: Array, l1: Array, l2: Array, lower: Array) -> Array:
    return jnp.sum(jnp.where(x >= lower, l1 * jnp.abs(x) + l2 * x * x / 2, jnp.inf))


class _Elastic(prox.Custom):
    """All five penalties in one. Like the built-in ones, it tells AMGS its strong convexity."""

    def _strong_convexity(self, x: Any) -> Array:
        _, l2, _ = self._params
        return l2


def _product(task: Task, v: Array, transposed: bool) -> Array:
    def dense(A: Array, v: Array) -> Array:
        image = v[: A.shape[0]] @ A if transposed else A @ v[: A.shape[1]]
        return jnp.pad(image, (0, _SIZE - image.size))

    def sparse(v: Array) -> Array:
        indices, entries = task.sparse[transposed]
        return jnp.sum(entries * v[indices], axis=1)

    layouts: list[Callable[[Array], Array]] = [functools.partial(dense, A) for A in task.dense]
    return jax.lax.switch(task.layout, [*layouts, sparse], v)


@jax.custom_vjp
def _image(task: Task, x: Array) -> Array:
    """Ax. Its derivative uses the sparse matrix by columns, where autodiff would scatter."""
    return _product(task, x, transposed=False)


_image.defvjp(
    lambda task, x: (_product(task, x, transposed=False), task),
    lambda task, residual: (None, _product(task, residual, transposed=True)),
)


def _smooth(task: Task) -> Callable[[Array], Array]:
    def smooth(x: Array) -> Array:
        z = _image(task, x)
        logistic = jnp.logaddexp(0, z) - task.b * z
        squared = (z - task.b) ** 2 / 2
        return jnp.sum(task.is_row * jnp.where(task.is_logistic, logistic, squared))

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

    case = synthetic.instance(name, seed)
    is_sparse = name == "NNLS"
    layout = len(_DENSE_SHAPES) if is_sparse else _DENSE_SHAPES.index(case.A.shape)
    sparse = case.A if is_sparse else np.zeros((_SIZE, _SIZE))
    dense = [
        case.A if shape == case.A.shape and not is_sparse else _blank(shape)
        for shape in _DENSE_SHAPES
    ]
    on_host = Task(
        layout=layout,
        dense=dense,
        sparse=(by_rows(sparse), by_rows(sparse.T)),
        b=padded(case.b),
        is_row=padded(np.ones_like(case.b)),
        is_logistic=case.fun is synthetic.logistic,
        x0=padded(case.x0),
        lipschitz=np.float64(case.lipschitz),
        l1=np.float64(case.l1),
        l2=np.float64(case.l2),
        lower=np.float64(0 if is_sparse else -np.inf),
        optimum=np.float64(optimum(case)),
    )
    return jax.device_put(on_host)


def optimum(case: synthetic.Instance) -> float:
    """F*, from SciPy's active-set method or from a restarted FISTA in NumPy."""
    if case.name == "NNLS":
        return case.objective(scipy.optimize.nnls(case.A, case.b, maxiter=_REFERENCE_STEPS)[0])[0]
    x = y = case.x0
    age = 0
    step = 1 / case.lipschitz
    for _ in range(_REFERENCE_STEPS):
        v = y - step * case.objective(y)[1]
        new = (v - np.clip(v, -step * case.l1, step * case.l1)) / (1 + step * case.l2)
        if np.linalg.norm(new - y) <= _REFERENCE_TOLERANCE * np.linalg.norm(new):
            return case.objective(new)[0]
        age = 0 if (y - new) @ (new - x) > 0 else age + 1
        y = new + age / (age + 3) * (new - x)
        x = new
    raise RuntimeError(f"no reference solution for {case.name}")
