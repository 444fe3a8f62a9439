"""Each solver of the black-box benchmark, as a function that runs a task until F is at most a goal."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array
from jax.experimental import io_callback

import jaxgmm
from bench.blackbox.problems import Task
from bench.common import report

# A solver that runs out of these is charged only what it has used, which flatters it.
JAXGMM_STEPS = 20_000
PYTHON_GRADIENTS = 2_000
JAXOPT_STEPS, JAXOPT_WORK = (
    (2_000, 50_000),
    5 * 10**8,
)  # the steps are the work over the size of the data
# Counting values calls the host for each, which is too slow for a longer solve.
_MOST_TALLIED = 2_000


class Cost(NamedTuple):
    reached: bool
    lowest: float  # of F
    grads: int
    values: int | None  # of f, with a gradient or without
    seconds: float


class _Tally:
    """Counts the evaluations that a compiled program really makes, while its `counting` argument is true."""

    def __init__(self) -> None:
        self.values = 0
        self.values_by_gradient: list[int] = []

    def reset(self) -> None:
        self.values, self.values_by_gradient = 0, []

    def value(self) -> None:
        self.values += 1

    def gradient(self) -> None:
        self.values_by_gradient.append(self.values)


_TALLY = _Tally()


@functools.cache
def _tallied(fun: Callable[..., Array]) -> Callable[..., Array]:
    def tap(counting: Array, event: Callable[[], None]) -> None:
        jax.lax.cond(counting > 0, lambda: io_callback(event, None, ordered=True), lambda: None)

    def forward(x: Array, counting: Array) -> tuple[Array, Array]:
        tap(counting, _TALLY.value)
        return x, counting

    def backward(counting: Array, cotangent: Array) -> tuple[Array, None]:
        tap(counting, _TALLY.gradient)
        return cotangent, None

    watched = jax.custom_vjp(lambda x, counting: forward(x, counting)[0])
    watched.defvjp(forward, backward)
    return lambda x, counting, *args: fun(watched(x, counting), *args)


@functools.partial(jax.jit, static_argnums=0)
def _jaxgmm_steps(fun: Any, method: Any, x0: Array, penalty: Any, args: Any, steps: int) -> Array:
    return jaxgmm.minimize(fun, x0, penalty, args=args, method=method, tol=0.0, max_steps=steps).x


def _jaxgmm_history(method: Any, task: Task, tol: float, counting: float) -> tuple[Any, int, int]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
        options: dict[str, Any] = {
            "method": method,
            "tol": tol,
            "max_steps": JAXGMM_STEPS,
            "history": True,
        }
        sol = jaxgmm.minimize(
            _tallied(task.fun), task.x0, task.penalty, args=(counting, *task.args), **options
        )
    return jax.device_get(sol.history), int(sol.num_steps), int(sol.num_grads)


def lowest_by_jaxgmm(task: Task) -> float:
    history, steps, _ = _jaxgmm_history(None, task, 1e-12, 0.0)
    return float(history.value[:steps].min())


def by_jaxgmm(method: Any, task: Task, goal: float) -> Cost:
    history, steps, _ = _jaxgmm_history(method, task, 1e-9, 0.0)
    good = np.flatnonzero(history.value[:steps] <= goal)
    last, values = int(good[0]) if good.size else steps - 1, None
    grads = int(history.num_grads[last])
    if good.size and grads <= _MOST_TALLIED:
        _TALLY.reset()
        _, _, claimed = _jaxgmm_history(
            method, task, max(float(history.residual[: last + 1].min()) / 2, 1e-9), 1.0
        )
        jax.effects_barrier()
        if len(_TALLY.values_by_gradient) != claimed:
            raise AssertionError(
                f"{task.name}: num_grads is not the number of gradients that were taken"
            )
        values = [*_TALLY.values_by_gradient, _TALLY.values][grads] - 1
    call = functools.partial(
        _jaxgmm_steps, task.fun, *jax.device_put((method, task.x0, task.penalty, task.args))
    )
    # Another program rounds differently, so the one that is timed has to show its own accuracy.
    needed = last + 1
    while (
        (value := task.objective(call(needed))) > goal and good.size and needed < 2 * JAXGMM_STEPS
    ):
        needed += 1 + needed // 20
    return Cost(
        value <= goal, value, grads, values, report.best_seconds(lambda: call(needed), 0.15)
    )


@functools.partial(jax.jit, static_argnums=0)
def _jaxopt_steps(
    fun: Any, step: Any, x0: Array, penalty: Any, args: Any, steps: int, goal: Any
) -> Any:
    """FISTA, with backtracking if there is no `step`. Without a `goal` it is spared every stopping test."""
    import jaxopt

    stepsize = 0.0 if step is None else lambda _: step
    solver = jaxopt.ProximalGradient(
        fun, lambda v, _, t: penalty.prox(v, t), stepsize=stepsize, maxls=60
    )

    def update(carry: Any) -> Any:
        x, state = solver.update(*carry[:2], None, *args)
        return (
            x,
            state,
            carry[2] if goal is None else jnp.fmin(carry[2], fun(x, *args) + penalty.value(x)),
        )

    def going(carry: Any) -> Array:
        return (carry[1].iter_num < steps) & (goal is None or carry[2] > goal)

    x, state, lowest = jax.lax.while_loop(
        going, update, (x0, solver.init_state(x0, None, *args), jnp.inf)
    )
    return x, state.iter_num, lowest


def by_jaxopt(told_l: bool, task: Task, goal: float) -> Cost:
    """With backtracking, or with the fixed step 1/L. Finding L is not charged to it."""
    x0, penalty, args = jax.device_put((task.x0, task.penalty, task.args))
    most = int(
        np.clip(JAXOPT_WORK // (task.work or sum(np.size(arg) for arg in task.args)), *JAXOPT_STEPS)
    )
    step = 1 / task.lipschitz if told_l else None
    search = functools.partial(_jaxopt_steps, _tallied(task.fun), step, x0, penalty)
    _, steps, lowest = jax.device_get(search((0.0, *args), most, goal))
    values = int(steps) if told_l else None
    if lowest <= goal and not told_l and steps <= _MOST_TALLIED:
        _TALLY.reset()
        jax.block_until_ready(search((1.0, *args), int(steps), -np.inf))
        jax.effects_barrier()
        values = _TALLY.values - int(steps)  # less the benchmark's own look at F
    call = functools.partial(_jaxopt_steps, task.fun, step, x0, penalty, args)
    call(1, None)
    seconds = report.best_seconds(lambda: call(int(steps), None), 0.15)
    return Cost(bool(lowest <= goal), float(lowest), int(steps), values, seconds)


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
    """Jitted f, ∇f and prox for a solver written in Python. Its clock stops while the benchmark looks at F."""

    def __init__(self, task: Task, goal: float) -> None:
        self.task, self.goal, self.x0 = task, goal, task.x0.ravel().copy()
        self.penalty, self.args = jax.device_put((task.penalty, task.args))
        self.grads = self.values = 0
        self.lowest, self.paused = np.inf, 0.0
        self.value_and_grad(self.x0), self.value(self.x0), self.prox(self.x0, 1.0)
        self.grads = self.values = 0

    def value(self, x: np.ndarray) -> float:
        self.values += 1
        return float(_flat_value(self.task.fun, self.task.x0.shape, x, self.args))

    def value_and_grad(self, x: np.ndarray) -> tuple[float, np.ndarray]:
        self.grads, self.values = self.grads + 1, self.values + 1
        value, gradient = _flat_value_and_grad(self.task.fun, self.task.x0.shape, x, self.args)
        return float(value), np.asarray(gradient)

    def prox(self, v: np.ndarray, step: Any) -> np.ndarray:
        return np.array(_flat_prox(self.task.x0.shape, self.penalty, v, float(np.squeeze(step))))

    def look(self, x: np.ndarray) -> None:
        start = time.perf_counter()
        self.lowest = float(np.fmin(self.lowest, self.task.objective(x)))
        self.paused += time.perf_counter() - start
        if self.lowest <= self.goal or self.grads >= PYTHON_GRADIENTS:
            raise _Finished

    def cost(self, solve: Callable[[], Any]) -> Cost:
        start = time.perf_counter()
        with contextlib.suppress(_Finished, np.linalg.LinAlgError), warnings.catch_warnings():
            warnings.simplefilter("ignore")
            solve()
        seconds = time.perf_counter() - start - self.paused
        return Cost(self.lowest <= self.goal, self.lowest, self.grads, self.values, seconds)


def by_copt(task: Task, goal: float) -> Cost:
    """The better of its plain and its accelerated method, both with backtracking."""
    import copt

    def cost(accelerated: bool) -> Cost:
        oracle = _Oracle(task, goal)
        options = {"jac": True, "tol": 0, "max_iter": 10**6, "accelerated": accelerated}
        solve = functools.partial(
            copt.minimize_proximal_gradient, oracle.value_and_grad, oracle.x0, oracle.prox
        )
        return oracle.cost(lambda: solve(callback=lambda scope: oracle.look(scope["x"]), **options))

    return min(cost(False), cost(True), key=lambda cost: (not cost.reached, cost.grads))


def by_anderson(task: Task, goal: float) -> Cost:
    """pyproximal's Anderson acceleration, told L: the better of with and without its safeguard."""
    from pyproximal.optimization.primal import AndersonProximalGradient

    def cost(safeguard: bool) -> Cost:
        oracle = _Oracle(task, goal)
        smooth = type(
            "Smooth",
            (),
            {"__call__": oracle.value, "grad": lambda _, x: oracle.value_and_grad(x)[1]},
        )()
        penalty = type("Penalty", (), {"__call__": lambda _, x: 0.0, "prox": oracle.prox})()
        options = {
            "tau": 1 / task.lipschitz,
            "niter": 10**6,
            "safeguard": safeguard,
            "callback": oracle.look,
        }
        return oracle.cost(lambda: AndersonProximalGradient(smooth, penalty, oracle.x0, **options))

    return min(cost(False), cost(True), key=lambda cost: (not cost.reached, cost.grads))


def by_lbfgsb(task: Task, goal: float) -> Cost | None:
    """SciPy's L-BFGS-B. An L1 term becomes linear once x is split into its positive and negative parts."""
    if task.l1 is None and task.bounds is None:
        return None
    oracle = _Oracle(task, goal)
    size, split = oracle.x0.size, task.l1 is not None and bool(np.any(task.l1))
    weights = np.tile(np.broadcast_to(np.ravel(task.l1), size), 2) if split else np.zeros(size)

    def joined(z: np.ndarray) -> np.ndarray:
        return z[:size] - z[size:] if split else z

    def objective(z: np.ndarray) -> tuple[float, np.ndarray]:
        x = joined(z)
        value, gradient = oracle.value_and_grad(x)
        gradient = gradient + task.l2 * x
        return value + task.l2 * x @ x / 2 + weights @ z, weights + (
            np.r_[gradient, -gradient] if split else gradient
        )

    start = np.maximum(np.r_[oracle.x0, -oracle.x0], 0) if split else oracle.x0
    bounds = scipy.optimize.Bounds(*((0, np.inf) if split else task.bounds or ()))
    solve = functools.partial(
        scipy.optimize.minimize, objective, start, method="L-BFGS-B", jac=True, bounds=bounds
    )
    return oracle.cost(
        lambda: solve(callback=lambda z: oracle.look(joined(z)), options={"ftol": 0, "gtol": 0})
    )
