"""A way over from jaxopt: its `ProximalGradient`, on this library's solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.checks import is_traced, real_scalar
from jaxgmm._core.lanes import while_any
from jaxgmm._core.status import Status
from jaxgmm._solve import inputs, loop, stepwise
from jaxgmm._solve.blackbox import BlackBox
from jaxgmm._solve.minimize import DEFAULT_METHOD, is_accurate, start_run
from jaxgmm._solve.options import Options
from jaxgmm._solve.transforms.arguments import Bound, at_full_precision
from jaxgmm._solve.transforms.closure import frozen
from jaxgmm._solve.transforms.derivative import Optimality
from jaxgmm.prox import Custom

__all__ = ["OptStep", "ProxGradState", "ProximalGradient"]


class ProxGradState(NamedTuple):
    """The state of a `ProximalGradient`.

    Attributes:
        iter_num: Steps so far.
        stepsize: The latest step, 1/L.
        error: The norm of the prox gradient, which is compared with `tol`. NaN if the solve has failed.
        aux: What `fun` returns beside its value at `params`, if `has_aux=True`.
        status: A `jaxgmm.Status`: `CONVERGED` once `error` is at most `tol`.
        memory: The solver's own. Its contents may change between releases.
    """

    iter_num: Array
    stepsize: Array
    error: Array
    aux: Any
    status: Array
    memory: Any


class OptStep(NamedTuple):
    """Parameters, and the state that goes with them."""

    params: Any
    state: ProxGradState


def _prox_none(x: ArrayTree, hyperparams: Any = None, scaling: Any = 1.0) -> ArrayTree:
    return x


@dataclasses.dataclass(eq=False)
class ProximalGradient:
    """Minimises fun(params, *args, **kwargs) + Ψ(params), with the arguments and methods of jaxopt's class.

    The steps are those of `minimize`'s default method, so `maxls`, `acceleration`, `decrease_factor`,
    `implicit_diff`, `implicit_diff_solve`, `jit` and `unroll` are accepted and have no effect.

    Args:
        fun: A smooth function `fun(params, *args, **kwargs)`.
        prox: `prox(params, hyperparams_prox, scaling)` of a convex Ψ, such as those in `jaxopt.prox`.
        value_and_grad: True if `fun` returns its gradient too, or a function that returns both.
        has_aux: Whether the value comes as a pair `(value, aux)`.
        stepsize: If positive, a first guess at the step. A function is asked for its step 0.
        maxiter: The most steps that `run` takes.
        tol: The `error` at which `run` stops.
        verbose: Print a line for each step.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxgmm.compat import ProximalGradient
        >>> def prox_lasso(x, l1reg, scaling=1.0):
        ...     return x - jnp.clip(x, -l1reg * scaling, l1reg * scaling)
        >>> solver = ProximalGradient(lambda w, target: jnp.sum((w - target) ** 2) / 2, prox_lasso)
        >>> params, state = solver.run(jnp.zeros(2), 1.0, target=jnp.array([3.0, -0.5]))
        >>> print(params.round(2))
        [2. 0.]
    """

    fun: Callable[..., Any]
    prox: Callable[..., Any] = _prox_none
    value_and_grad: bool | Callable[..., Any] = False
    has_aux: bool = False
    stepsize: float | Callable[..., Any] = 0.0
    maxiter: int = 500
    maxls: int = 15
    tol: float = 1e-3
    acceleration: bool = True
    decrease_factor: float = 0.5
    verbose: bool | int = False
    implicit_diff: bool = True
    implicit_diff_solve: Callable[..., Any] | None = None
    jit: bool = True
    unroll: bool | str = "auto"

    def __post_init__(self) -> None:
        for name in ("fun", "prox"):
            if not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a function, got {getattr(self, name)!r}")
        real_scalar(
            "maxiter",
            self.maxiter,
            lambda n: (n >= 0) & (n == np.floor(n)),
            "a whole number, 0 or more",
        )
        real_scalar("tol", self.tol, lambda tol: tol >= 0, "non-negative")

    def run(
        self, init_params: Any, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> OptStep:
        """Solves the problem. The parameters are differentiable in everything but `init_params`."""
        start = inputs.checked_start(
            init_params.params if isinstance(init_params, OptStep) else init_params
        )
        return _run(self._task(start, hyperparams_prox, args, kwargs), start, bool(self.verbose))

    def init_state(
        self, init_params: Any, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> ProxGradState:
        """The state for a first `update`."""
        return _init(
            self._task(init_params, hyperparams_prox, args, kwargs),
            inputs.checked_start(init_params),
        )

    def update(
        self,
        params: Any,
        state: ProxGradState,
        hyperparams_prox: Any = None,
        *args: Any,
        **kwargs: Any,
    ) -> OptStep:
        """One step. If the parameters or the problem have changed since the last, the solver's memory is dropped."""
        return _update(
            self._task(params, hyperparams_prox, args, kwargs), params, state, bool(self.verbose)
        )

    def optimality_fun(
        self, sol: Any, hyperparams_prox: Any = None, *args: Any, **kwargs: Any
    ) -> ArrayTree:
        """prox(sol − ∇fun(sol)) − sol, which is zero at a solution."""
        return _optimality(self._task(sol, hyperparams_prox, args, kwargs), sol)

    def l2_optimality_error(self, params: Any, *args: Any, **kwargs: Any) -> Array:
        """The norm of `optimality_fun`."""
        return tree.norm(self.optimality_fun(params, *args, **kwargs))

    def _task(
        self, params: Any, hyperparams: Any, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> "_Task":
        both = self.fun if self.value_and_grad is True else self.value_and_grad
        fun = Bound(
            _call, (self.fun, "value" if self.value_and_grad is True else "all", args, kwargs)
        )
        grad = (
            Bound(inputs.gradient, (Bound(_call, (both, "grad", args, kwargs)),)) if both else None
        )
        penalty = Composite(
            Custom(_scaled_prox, params=(Bound(_call_prox, (self.prox, hyperparams)),)), params
        )
        step = self.stepsize(0) if callable(self.stepsize) else self.stepsize
        lipschitz = 1 / step if is_traced(step) or step > 0 else None
        options = Options(None, self.tol, self.maxiter, history=False, progress=False)
        return _Task(
            Bound(inputs.value_and_aux, (fun, bool(self.has_aux))),
            grad,
            penalty,
            options,
            lipschitz,
        )


class _Task(NamedTuple):
    paired: Bound  # the value and the aux
    grad: Bound | None
    penalty: Composite
    options: Options
    lipschitz: Any

    def problem(self) -> BlackBox:
        return inputs.black_box(self.paired, self.grad, self.penalty)


def _call(x: ArrayTree, function: Callable[..., Any], part: str, args: Any, kwargs: Any) -> Any:
    result = function(x, *args, **kwargs)
    return result if part == "all" else result[part == "grad"]


def _call_prox(
    pair: tuple[ArrayTree, Array], prox: Callable[..., Any], hyperparams: Any
) -> ArrayTree:
    return prox(pair[0], hyperparams, pair[1])


def _scaled_prox(v: ArrayTree, step: Array, bound: Bound) -> ArrayTree:
    return bound((v, step))


@functools.partial(jax.jit, static_argnums=2)
@at_full_precision
def _run(task: _Task, params: ArrayTree, verbose: bool) -> OptStep:
    params, problem, options = inputs.inexact(params), task.problem(), task.options

    def is_live(run: loop.Run) -> Array:
        going = (run.status == Status.MAX_STEPS) | (run.status == loop.RUNNING)
        return going & (_error(run) > options.tol) & (run.steps < options.max_steps)

    def solve() -> loop.Run:
        first = start_run(
            problem, DEFAULT_METHOD, inputs.working(params), task.lipschitz, options.valid()
        )
        return while_any(
            is_live, lambda run, live: _step(problem, run, run.steps, live, verbose), first
        )

    run = frozen(solve)
    x, trusted = (
        stepwise.answer(DEFAULT_METHOD, run),
        (_error(run) <= options.tol) | is_accurate(run),
    )
    condition = Optimality(
        x, problem.fun, task.penalty.prox, 1 / run.stationarity.curvature, trusted, task.grad
    )
    return _result(task, run, run.steps, condition.solution(x), params)


@jax.jit
@at_full_precision
def _init(task: _Task, params: ArrayTree) -> ProxGradState:
    params = inputs.inexact(params)
    x = inputs.working(params)
    paused = stepwise.idle(x, task.penalty, DEFAULT_METHOD)
    return _result(task, paused.run, jnp.int32(0), x, params).state._replace(memory=paused)


@functools.partial(jax.jit, static_argnums=3)
@at_full_precision
def _update(task: _Task, params: ArrayTree, state: ProxGradState, verbose: bool) -> OptStep:
    params, problem = inputs.inexact(params), task.problem()
    x = inputs.working(params)
    run = stepwise.resume(problem, DEFAULT_METHOD, state.memory, x, task.lipschitz)
    run = _step(problem, run, state.iter_num, True, verbose)
    return _result(task, run, state.iter_num + 1, stepwise.answer(DEFAULT_METHOD, run), params)


@jax.jit
@at_full_precision
def _optimality(task: _Task, params: ArrayTree) -> ArrayTree:
    problem, x = task.problem(), inputs.working(inputs.inexact(params))
    slope = problem.linearize(problem.embed(x))
    return tree.sub(task.penalty.prox(tree.sub(x, slope.gradient), jnp.ones_like(slope.smooth)), x)


def _step(
    problem: BlackBox, run: loop.Run, count: Array, live: Array | bool, verbose: bool
) -> loop.Run:
    run = stepwise.step(problem, DEFAULT_METHOD, run, live)
    if verbose:
        jax.debug.print("ProximalGradient: step {}, error {}", count + 1, _error(run))
    return run


def _error(run: loop.Run) -> Array:
    error = jnp.where(loop.has_vanished(run), 0, run.stationarity.steepness)
    return jnp.where(loop.has_failed(run), jnp.nan, error)


def _result(task: _Task, run: loop.Run, count: Array, x: ArrayTree, like: ArrayTree) -> OptStep:
    params = jax.tree.map(lambda leaf, model: leaf.astype(model.dtype), x, like)
    x = inputs.working(params)
    smooth, aux = task.paired(x)
    unfinished = jnp.where(run.status == loop.RUNNING, Status.MAX_STEPS, run.status)
    status = jnp.where(_error(run) <= task.options.tol, Status.CONVERGED, unfinished).astype(
        jnp.int32
    )
    paused = jax.lax.stop_gradient(stepwise.pause(run, x, smooth, task.penalty))
    return OptStep(
        params,
        ProxGradState(count, 1 / run.state.search.lipschitz, _error(run), aux, status, paused),
    )
