"""The black-box solvers that are one compiled loop. Each runs a task until F is at most a goal."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxgmm
from bench.blackbox import tally
from bench.blackbox.problems import Task
from bench.common import report

# A solver that runs out of steps is charged only what it has used, which flatters it.
_JAXGMM_STEPS = 20_000
# jaxopt's steps are this much work over the size of the data, within the bounds below.
_JAXOPT_WORK = 5 * 10**8
_JAXOPT_STEPS = (2_000, 50_000)
# Counting values calls the host for each, which is too slow for a longer solve.
_MOST_TALLIED = 2_000
_TOLERANCE = 1e-9
_REFERENCE_TOLERANCE = 1e-12
_TIMING_PATIENCE = 0.15
_OFF = 0.0  # the argument that switches a tallied function
_ON = 1.0


class Cost(NamedTuple):
    reached: bool
    lowest: float  # of F
    grads: int
    values: int | None  # of f, with a gradient or without
    seconds: float


@functools.partial(jax.jit, static_argnums=0)
def _jaxgmm_steps(fun: Any, method: Any, x0: Array, penalty: Any, args: Any, steps: int) -> Any:
    """x, and `num_grads`."""
    solution = jaxgmm.minimize(fun, x0, penalty, args=args, method=method, tol=0.0, max_steps=steps)
    return solution.x, solution.num_grads


def _jaxgmm_history(method: Any, task: Task, tol: float, counting: float) -> jaxgmm.Solution:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxgmm.ConvergenceWarning)
        solution = jaxgmm.minimize(
            tally.tallied(task.fun),
            task.x0,
            task.penalty,
            args=(counting, *task.args),
            method=method,
            tol=tol,
            max_steps=_JAXGMM_STEPS,
            history=True,
        )
    return jax.device_get(solution)


def lowest_by_jaxgmm(task: Task) -> float:
    solution: Any = _jaxgmm_history(None, task, _REFERENCE_TOLERANCE, _OFF)
    return float(solution.history.value[: solution.num_steps].min())


def _uncounted(task: Task, taken: tally.Tally, num_grads: Any, most: int) -> int:
    """The gradients that masked passes took, which are all that `num_grads` may leave out."""
    uncounted = taken.grads - int(num_grads)
    if not 0 <= uncounted <= most:
        raise AssertionError(f"{task.name}: {taken.grads} gradients, but num_grads is {num_grads}")
    return uncounted


def by_jaxgmm(method: Any, task: Task, goal: float, masked_passes: int = 0) -> Cost:
    """`masked_passes` is the most that the plan's loop may take after the solve has ended."""
    solution: Any = _jaxgmm_history(method, task, _TOLERANCE, _OFF)
    history = solution.history
    good = np.flatnonzero(history.value[: solution.num_steps] <= goal)
    steps = int(good[0]) + 1 if good.size else int(solution.num_steps)
    grads = int(history.num_grads[steps - 1])
    method, x0, penalty, args = jax.device_put((method, task.x0, task.penalty, task.args))

    values = None
    if masked_passes and good.size:
        # How many are taken depends on where the loop ends, so it is ended at the very step.
        counted = (tally.tallied(task.fun), method, x0, penalty, (_ON, *args), steps)
        (_, num_grads), taken = tally.count(lambda: _jaxgmm_steps(*counted))
        grads += _uncounted(task, taken, num_grads, masked_passes)
        values = taken.values
    elif good.size and grads <= _MOST_TALLIED:
        tol = max(float(history.residual[:steps].min()) / 2, _TOLERANCE)
        longer, taken = tally.count(lambda: _jaxgmm_history(method, task, tol, _ON))
        _uncounted(task, taken, longer.num_grads, most=0)
        # The values up to the next gradient, less the one that comes with it.
        values = [*taken.values_by_gradient, taken.values][grads] - 1

    def call() -> Array:
        return _jaxgmm_steps(task.fun, method, x0, penalty, args, steps)[0]

    # Another program rounds differently, so the one that is timed has to show its own accuracy.
    while (value := task.objective(call())) > goal and good.size and steps < 2 * _JAXGMM_STEPS:
        steps += 1 + steps // 20
    seconds = report.best_seconds(call, _TIMING_PATIENCE)
    return Cost(reached=value <= goal, lowest=value, grads=grads, values=values, seconds=seconds)


@functools.partial(jax.jit, static_argnums=0)
def _jaxopt_steps(
    fun: Any, step: Any, x0: Array, penalty: Any, args: Any, steps: int, goal: Any
) -> Any:
    """FISTA, with backtracking if there is no `step`. Without a `goal` it makes no test."""
    import jaxopt

    stepsize = 0.0 if step is None else lambda _: step
    solver = jaxopt.ProximalGradient(
        fun, lambda v, _, t: penalty.prox(v, t), stepsize=stepsize, maxls=60
    )

    def update(carry: Any) -> Any:
        x, state, lowest = carry
        x, state = solver.update(x, state, None, *args)
        if goal is not None:
            lowest = jnp.fmin(lowest, fun(x, *args) + penalty.value(x))
        return x, state, lowest

    def unfinished(carry: Any) -> Array:
        _, state, lowest = carry
        return (state.iter_num < steps) & (goal is None or lowest > goal)

    start = (x0, solver.init_state(x0, None, *args), jnp.inf)
    x, state, lowest = jax.lax.while_loop(unfinished, update, start)
    return x, state.iter_num, lowest


def by_jaxopt(told_lipschitz: bool, task: Task, goal: float) -> Cost:
    """With backtracking, or with the fixed step 1/L. Finding L is not charged to it."""
    x0, penalty, args = jax.device_put((task.x0, task.penalty, task.args))
    work = task.work or sum(np.size(arg) for arg in task.args)
    most = int(np.clip(_JAXOPT_WORK // work, *_JAXOPT_STEPS))
    step = 1 / task.lipschitz if told_lipschitz else None
    search = functools.partial(_jaxopt_steps, tally.tallied(task.fun), step, x0, penalty)
    _, taken_steps, lowest = search((_OFF, *args), most, goal)
    steps = int(taken_steps)
    reached = bool(lowest <= goal)

    values = steps if told_lipschitz else None
    if reached and not told_lipschitz and steps <= _MOST_TALLIED:
        _, taken = tally.count(lambda: search((_ON, *args), steps, -np.inf))
        values = taken.values - steps  # less the benchmark's own look at F
    call = functools.partial(_jaxopt_steps, task.fun, step, x0, penalty, args)
    call(1, None)
    seconds = report.best_seconds(lambda: call(steps, None), _TIMING_PATIENCE)
    return Cost(reached=reached, lowest=float(lowest), grads=steps, values=values, seconds=seconds)
