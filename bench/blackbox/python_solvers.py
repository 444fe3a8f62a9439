"""The black-box peers whose loop is in Python. Each runs a task until F is at most a goal."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.optimize
from jax import Array

from bench.blackbox.problems import Task
from bench.blackbox.solvers import Cost

# A solver that runs out of these is charged only what it has used, which flatters it.
_MOST_GRADIENTS = 2_000
_NO_LIMIT = 10**6


class _Finished(Exception):
    pass


@functools.partial(jax.jit, static_argnums=(0, 1))
def _flat_value_and_grad(fun: Any, shape: Any, x: Array, args: Any) -> tuple[Array, Array]:
    return jax.value_and_grad(lambda flat: fun(flat.reshape(shape), *args))(x)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _flat_value(fun: Any, shape: Any, x: Array, args: Any) -> Array:
    return fun(x.reshape(shape), *args)


@functools.partial(jax.jit, static_argnums=0)
def _flat_prox(shape: Any, penalty: Any, v: Array, step: float) -> Array:
    return penalty.prox(v.reshape(shape), step).ravel()


class _Oracle:
    """Jitted f, ∇f and prox. Its clock stops while the benchmark looks at F."""

    def __init__(self, task: Task, goal: float) -> None:
        self.task = task
        self.goal = goal
        self.x0 = task.x0.ravel().copy()
        self.penalty, self.args = jax.device_put((task.penalty, task.args))
        self.grads = self.values = 0
        self.lowest = np.inf
        self.paused = 0.0
        # Compiles them, off the clock and the count.
        self.value_and_grad(self.x0)
        self.value(self.x0)
        self.prox(self.x0, 1.0)
        self.grads = self.values = 0

    def value(self, x: np.ndarray) -> float:
        self.values += 1
        return float(_flat_value(self.task.fun, self.task.x0.shape, x, self.args))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.grads += 1
        self.values += 1
        value, gradient = _flat_value_and_grad(self.task.fun, self.task.x0.shape, x, self.args)
        return float(value), np.asarray(gradient)

    def prox(self, v: np.ndarray, step: Any) -> np.ndarray:
        return np.array(_flat_prox(self.task.x0.shape, self.penalty, v, float(np.squeeze(step))))

    def look(self, x: np.ndarray) -> None:
        start = time.perf_counter()
        self.lowest = float(np.fmin(self.lowest, self.task.objective(x)))
        self.paused += time.perf_counter() - start
        if self.lowest <= self.goal or self.grads >= _MOST_GRADIENTS:
            raise _Finished

    def cost(self, solve: Callable[[], Any]) -> Cost:
        start = time.perf_counter()
        with contextlib.suppress(_Finished, np.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solve()
        seconds = time.perf_counter() - start - self.paused
        return Cost(
            reached=self.lowest <= self.goal,
            lowest=self.lowest,
            grads=self.grads,
            values=self.values,
            seconds=seconds,
        )


def _better(*costs: Cost) -> Cost:
    return min(costs, key=lambda cost: (not cost.reached, cost.grads))


def by_copt(task: Task, goal: float) -> Cost:
    """The better of its plain and its accelerated method, both with backtracking."""
    import copt

    def cost(accelerated: bool) -> Cost:
        oracle = _Oracle(task, goal)
        options = {"jac": True, "tol": 0, "max_iter": _NO_LIMIT, "accelerated": accelerated}
        solve = functools.partial(
            copt.minimize_proximal_gradient, oracle.value_and_grad, oracle.x0, oracle.prox
        )
        return oracle.cost(lambda: solve(callback=lambda scope: oracle.look(scope["x"]), **options))

    return _better(cost(False), cost(True))


def by_anderson(task: Task, goal: float) -> Cost:
    """pyproximal's Anderson acceleration, told L: the better of with and without its safeguard."""
    from pyproximal.optimization.primal import AndersonProximalGradient

    def cost(safeguard: bool) -> Cost:
        oracle = _Oracle(task, goal)

        class Smooth:
            def __call__(self, x: np.ndarray) -> float:
                return oracle.value(x)

            def grad(self, x: np.ndarray) -> np.ndarray:
                return oracle.value_and_grad(x)[1]

        class Penalty:
            prox = oracle.prox

            def __call__(self, x: np.ndarray) -> float:
                return 0.0

        options = {
            "tau": 1 / task.lipschitz,
            "niter": _NO_LIMIT,
            "safeguard": safeguard,
            "callback": oracle.look,
        }
        return oracle.cost(
            lambda: AndersonProximalGradient(Smooth(), Penalty(), oracle.x0, **options)
        )

    return _better(cost(False), cost(True))


def by_lbfgsb(task: Task, goal: float) -> Cost | None:
    """SciPy's L-BFGS-B. An L1 term is linear in the positive and negative parts of x."""
    if task.l1 is None and task.bounds is None:
        return None
    oracle = _Oracle(task, goal)
    size = oracle.x0.size
    split = task.l1 is not None and bool(np.any(task.l1))
    weights = np.tile(np.broadcast_to(np.ravel(task.l1), size), 2) if split else np.zeros(size)

    def joined(z: np.ndarray) -> np.ndarray:
        return z[:size] - z[size:] if split else z

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        x = joined(z)
        value, gradient = oracle.value_and_grad(x)
        gradient = gradient + task.l2 * x
        if split:
            gradient = np.r_[gradient, -gradient]
        return value + task.l2 * x @ x / 2 + weights @ z, weights + gradient

    start = np.maximum(np.r_[oracle.x0, -oracle.x0], 0) if split else oracle.x0
    bounds = scipy.optimize.Bounds(*((0, np.inf) if split else task.bounds or ()))
    solve = functools.partial(
        scipy.optimize.minimize, objective, start, method="L-BFGS-B", jac=True, bounds=bounds
    )
    return oracle.cost(
        lambda: solve(callback=lambda z: oracle.look(joined(z)), options={"ftol": 0, "gtol": 0})
    )
