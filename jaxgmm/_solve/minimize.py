"""`minimize`: any smooth function with any penalty."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from chex import ArrayTree
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.checks import real_scalar
from jaxgmm._problem import epsilon
from jaxgmm._solve import checkpoint, inputs, loop, probe
from jaxgmm._solve.blackbox import BlackBox
from jaxgmm._solve.history import blank, record
from jaxgmm._solve.options import Options
from jaxgmm._solve.progress import Bar
from jaxgmm._solve.result import Solution, warn_unless_converged
from jaxgmm._solve.transforms import sharding
from jaxgmm._solve.transforms.arguments import Bound, at_full_precision
from jaxgmm._solve.transforms.closure import frozen
from jaxgmm._solve.transforms.derivative import Optimality
from jaxgmm.methods import Method, QuasiNewton

DEFAULT_METHOD = QuasiNewton()
DEFAULT_STEPS = 20_000
# The residual, by bytes per number, below which a solve that has not met its `tol` still has derivatives.
_ACCURATE = {4: 1e-5, 8: 1e-9}


def minimize(
    fun: Callable[..., Any],
    x0: ArrayTree,
    penalty: Any = None,
    *,
    args: Any = (),
    grad: Callable[..., ArrayTree] | None = None,
    has_aux: bool = False,
    method: Method | None = None,
    tol: ArrayLike | None = None,
    max_steps: ArrayLike | None = None,
    lipschitz: ArrayLike | None = None,
    history: bool = False,
    progress: bool = False,
    keep_state: bool = False,
    state: dict[str, Any] | None = None,
) -> Solution:
    """Minimises fun(x, *args) + Ψ(x).

    The solve is compiled once for each `fun` and each set of shapes. As with `jax.jit`, values that
    `fun` closes over are fixed at that time, so pass data that changes through `args`.

    Args:
        fun: A smooth function `fun(x, *args)` that returns a real scalar.
        x0: The start: an array or a pytree of arrays, real or complex. It need not be feasible.
        penalty: Ψ, as a penalty from `jaxgmm.prox`, a pytree prefix of `x0` that holds penalties and
            `None`, or a function `prox(v, step)` of a convex Ψ.
        args: Further arguments of `fun`. Numbers and arrays are traced, and all else is static.
        grad: `grad(x, *args)`, which returns what `jax.grad(fun)` would. By default, autodiff.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        method: One of `jaxgmm.methods`. `None` is our best choice.
        tol: The bound on `residual`. The default is 2e-6 in float32 and 1e-9 in float64. With 0 the solve
            runs on to `max_steps` or the rounding floor.
        max_steps: The most accepted steps, 20,000 by default. Static when `history` is on.
        lipschitz: A first guess at the Lipschitz constant of the gradient. `None` measures one.
        history: Record each step in `Solution.history`.
        progress: Show a progress bar.
        keep_state: Return `Solution.state`.
        state: The state of an earlier solve, from which to go on instead of from `x0`.

    Returns:
        A `Solution`. Outside `jit` and `vmap`, one that has not converged comes with a
        `ConvergenceWarning`; inside them, read its `status`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgmm
        >>> target = jnp.array([3.0, -0.5])
        >>> sol = jaxgmm.minimize(lambda x: jnp.sum((x - target) ** 2) / 2, jnp.zeros(2), jaxgmm.prox.L1(1.0))
        >>> print(sol.converged, sol.x.round(4))
        True [2. 0.]
    """
    if not callable(fun):
        raise TypeError(f"fun must be a function fun(x, *args), got {fun!r}")
    if grad is not None and not callable(grad):
        raise TypeError(f"grad must be a function grad(x, *args) or None, got {grad!r}")
    if lipschitz is not None:
        lipschitz = real_scalar(
            "lipschitz", lipschitz, lambda L: (L > 0) & (np.inf > L), "finite and positive"
        )
    args = tuple(args) if isinstance(args, tuple | list) else (args,)
    x0 = inputs.checked_start(x0)
    options = Options(
        method, tol, DEFAULT_STEPS if max_steps is None else max_steps, history, progress
    )
    solution = _solve(
        Bound(fun, args),
        None if grad is None else Bound(grad, args),
        x0,
        Composite(penalty, x0),
        options,
        lipschitz,
        None if state is None else checkpoint.checked(state, x0),
        bool(has_aux),
        bool(keep_state),
    )
    warn_unless_converged(solution)
    return solution


@functools.partial(jax.jit, static_argnums=(7, 8))
@at_full_precision
def _solve(
    fun: Bound,
    grad: Bound | None,
    x0: ArrayTree,
    penalty: Composite,
    options: Options,
    lipschitz: Array | None,
    state: Any,
    has_aux: bool,
    keep_state: bool,
) -> Solution:
    x0 = inputs.inexact(x0)
    checked = Bound(inputs.value_and_aux, (fun, has_aux))
    start = sharding.per_device(
        inputs.working(x0), lambda x: checked(x)[0], (penalty, options, lipschitz, state)
    )
    paired = sharding.portable(checked, start)
    gradient = None if grad is None else sharding.portable(Bound(inputs.gradient, (grad,)), start)
    solve = functools.partial(_differentiable, keep_state=keep_state)
    arguments = paired, gradient, start, penalty, options, lipschitz, state
    solution = sharding.on_automatic_axes(solve, *arguments, like=x0, lanes=False)
    return dataclasses.replace(solution, x=jax.tree.map(sharding.matched, solution.x, x0))


def _differentiable(
    paired: Callable[..., Any],
    grad: Callable[..., Any] | None,
    start: ArrayTree,
    penalty: Composite,
    options: Options,
    lipschitz: Array | None,
    state: Any,
    keep_state: bool,
) -> Solution:
    problem = inputs.black_box(paired, grad, penalty)
    solution, step, trusted = frozen(
        lambda: _iterate(problem, start, options, lipschitz, state, keep_state)
    )
    condition = Optimality(solution.x, problem.fun, penalty.prox, step, trusted, grad)
    x = condition.solution(solution.x)
    value = (
        condition.minimum(lambda x: problem.fun(x) + penalty.value(x), x)
        if penalty.has_value
        else None
    )
    return dataclasses.replace(solution, x=x, value=value, aux=paired(x)[1])


def _iterate(
    problem: BlackBox,
    start: ArrayTree,
    options: Options,
    lipschitz: Array | None,
    state: Any,
    keep_state: bool,
) -> tuple[Solution, Array, Array]:
    """The solution but for `value` and `aux`, a step of about 1/L, and whether derivatives can be trusted."""
    method = DEFAULT_METHOD if options.method is None else options.method
    method._check(problem)

    valid = options.valid() & (lipschitz is None or (lipschitz > 0) & jnp.isfinite(lipschitz))
    if state is None:
        run = start_run(problem, method, start, lipschitz, valid)
    else:
        run = checkpoint.resume(
            state, start, problem, method, functools.partial(start_run, valid=valid)
        )
    if options.history is not None:
        run = run._replace(history=blank(options.history, run.residual, problem.penalty.has_value))
    tol = options.tolerance(run.residual.dtype, single=2e-6, double=1e-9)
    bar = Bar("minimize") if options.progress else None
    budget = loop.Budget(tol, run.steps + options.max_steps, run.steps)
    run = loop.advance(problem, method, run, budget, bar)
    run = probe.confirm(problem, run, method._answer(run.state), tol)
    if run.history is not None:
        last = run.steps - 1 - budget.first
        run = run._replace(
            history=record(run.history, last, ~loop.has_failed(run), num_grads=run.grads)
        )

    vanished = loop.has_vanished(run)
    x = method._answer(run.state).point.x
    solution = Solution(
        x=tree.select(vanished, tree.zeros_like(x), x),
        value=None,
        status=run.status,
        num_steps=run.steps,
        num_grads=run.grads,
        residual=jnp.where(vanished, 0, run.residual),
        gap=jnp.where(loop.has_failed(run), jnp.inf, method._bound(problem, run.state)),
        history=run.history,
        aux=None,
        state=checkpoint.save(run, problem, method) if keep_state else None,
    )
    if bar is not None:
        bar.close(solution.num_steps, solution.residual)
    return solution, 1 / run.stationarity.curvature, solution.converged | is_accurate(run)


def is_accurate(run: loop.Run) -> Array:
    """A solve that was asked for more digits than there are ends unconverged, and is as good as any."""
    return ~loop.has_failed(run) & (run.residual <= _ACCURATE[run.residual.dtype.itemsize])


def start_run(
    problem: BlackBox, method: Method, x0: ArrayTree, lipschitz: Array | None, valid: Array
) -> loop.Run:
    slope = problem.linearize(problem.embed(problem.penalty.project(x0)))
    sound = valid & tree.is_finite(slope)
    curvature, probes = probe.first_curvature(problem, slope, sound)
    guess = curvature if lipschitz is None else jnp.asarray(lipschitz, curvature.dtype)
    run = loop.begin(problem, method, slope, guess, curvature, valid)

    size = run.stationarity.size
    away = sound & (size > 0)
    level, solved = probe.at_zero(problem, slope, curvature, away)
    return run._replace(
        grads=1 + probes + away.astype(jnp.int32),
        stationarity=run.stationarity._replace(level=level),
        origin=run.origin._replace(vanished=jnp.where(solved, epsilon(size) * size, -1)),
    )
