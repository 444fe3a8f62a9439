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
from jaxgmm._core.checks import real_scalar
from jaxgmm._jax import sharding
from jaxgmm._jax.arguments import Bound, at_full_precision
from jaxgmm._jax.closure import frozen
from jaxgmm._jax.programs import bounded_jit
from jaxgmm._jax.reductions import merged
from jaxgmm._problem import Problem
from jaxgmm._solve import checkpoint, inputs, loop, models
from jaxgmm._solve import history as histories
from jaxgmm._solve.loop import LoopState, Solver
from jaxgmm._solve.options import Options
from jaxgmm._solve.progress import Bar
from jaxgmm._solve.result import Solution, is_invalid, warn_unless_converged
from jaxgmm._solve.splitting import run as splitting
from jaxgmm._solve.splitting.derivative import Duals, attached, duals_of, trust_in
from jaxgmm._solve.start import cold_start
from jaxgmm._solve.stopping.criterion import Budget, Criterion, has_failed
from jaxgmm._solve.stopping.stationarity import Stationarity as StoppingRule
from jaxgmm._solve.stopping.tolerances import tolerances
from jaxgmm._solve.transforms.derivative import Optimality, Trust
from jaxgmm.methods import Method, QuasiNewton

DEFAULT_METHOD = QuasiNewton()
DEFAULT_STEPS = 20_000
CRITERION: Criterion = StoppingRule()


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
    strict_derivatives: bool = True,
) -> Solution:
    """Minimises fun(x, *args) + Ψ(x).

    The solve is compiled once for each `fun` and each set of shapes. As with `jax.jit`, values that
    `fun` closes over are fixed at that time, so pass data that changes through `args`.

    Args:
        fun: A smooth function `fun(x, *args)` that returns a real scalar.
        x0: The start: an array or a pytree of arrays, real or complex. It need not be feasible.
            Of an Equinox module only the float arrays are solved for, and of an NNX one the
            `Param`s.
        penalty: Ψ, as a penalty from `jaxgmm.prox`, a pytree prefix of `x0` that holds penalties
            and `None`, or a function `prox(v, step)` of a convex Ψ.
        args: Further arguments of `fun`. Numbers and arrays are traced, and all else is static.
        grad: `grad(x, *args)`, which returns what `jax.grad(fun)` would. By default, autodiff.
        has_aux: Whether `fun` returns a pair `(value, aux)`.
        method: One of `jaxgmm.methods`. `None` is our best choice.
        tol: The bound on `residual`. The default is 2e-6 in float32 and 1e-9 in float64. With 0
            the solve runs on to `max_steps` or the rounding floor. For a penalty without a closed
            form it estimates the relative error in F, and the defaults are 3e-5 and 2e-8.
        max_steps: The most accepted steps, 20,000 by default. Static when `history` is on.
        lipschitz: A first guess at the Lipschitz constant of the gradient. `None` measures one.
        history: Record each step in `Solution.history`.
        progress: Show a progress bar.
        keep_state: Return `Solution.state`.
        state: The state of an earlier solve, from which to go on instead of from `x0`.
        strict_derivatives: Whether an unconverged or ill-conditioned solve has derivatives of NaN.
            With `False` it has the best finite estimate at the point returned.

    Returns:
        A `Solution`. Outside `jit` and `vmap`, one that has not converged comes with a
        `ConvergenceWarning`; inside them, read its `status`.

    Examples:
        >>> import jax.numpy as jnp
        >>> import jaxgmm
        >>> target = jnp.array([3.0, -0.5])
        >>> def fun(x):
        ...     return jnp.sum((x - target) ** 2) / 2
        >>> sol = jaxgmm.minimize(fun, jnp.zeros(2), jaxgmm.prox.L1(1.0))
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
    bound_fun = Bound(fun, args)
    bound_grad = None if grad is None else Bound(grad, args)
    rest = models.rest_of(x0)
    if rest is not None:
        x0 = rest.weights(x0)
        bound_fun = rest.of_weights(bound_fun)
        bound_grad = None if bound_grad is None else rest.gradient_of_weights(bound_grad)
    x0 = inputs.checked_start(x0)
    penalty = models.matched(penalty, x0)
    steps = DEFAULT_STEPS if max_steps is None else max_steps
    options = Options(method, tol, steps, history, progress, strict_derivatives)
    solution = solve(
        bound_fun,
        bound_grad,
        x0,
        Composite(penalty, x0),
        options,
        lipschitz,
        None if state is None else checkpoint.checked(state, x0),
        bool(has_aux),
        bool(keep_state),
    )
    if is_invalid(solution.status):
        Composite(penalty, x0).suits(inputs.working(solution.x))  # raises, and names the fault
    warn_unless_converged(solution)
    return solution if rest is None else dataclasses.replace(solution, x=rest.model(solution.x))


@functools.partial(bounded_jit, static_argnums=(7, 8))
@at_full_precision
def solve(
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
    """The compiled part of `minimize`, which neither raises for a value nor warns."""
    x0 = inputs.inexact(x0)
    checked = Bound(inputs.value_and_aux, (fun, has_aux))
    start = sharding.per_device(
        inputs.working(x0), lambda x: checked(x)[0], (penalty, options, lipschitz, state)
    )
    paired = sharding.portable(checked, start)
    gradient = None if grad is None else sharding.portable(Bound(inputs.gradient, (grad,)), start)
    differentiable = functools.partial(_differentiable, keep_state=keep_state)
    arguments = paired, gradient, start, penalty, options, lipschitz, state
    solution = sharding.on_automatic_axes(differentiable, *arguments, like=x0, lanes=False)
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
    iterate = functools.partial(_iterate, problem, start, options, lipschitz, state, keep_state)
    solution, settings, trust = frozen(merged(lambda: iterate()))
    value = solution.value
    if isinstance(settings, Duals):
        x, value = attached(problem.fun, grad, penalty, solution.x, value, settings, trust)
    else:
        condition = Optimality(solution.x, problem.fun, penalty.prox, settings, trust, grad)
        x = condition.solution(solution.x)
        if penalty.has_value:
            value = condition.minimum(lambda x: problem.fun(x) + penalty.value(x), x)
    return dataclasses.replace(solution, x=x, value=value, aux=paired(x)[1])


def _iterate(
    problem: Problem,
    start: ArrayTree,
    options: Options,
    lipschitz: Array | None,
    state: Any,
    keep_state: bool,
) -> tuple[Solution, Array | Duals, Trust]:
    """The solution but for `aux` and perhaps `value`, and then what its derivatives need."""
    valid = options.valid() & (lipschitz is None or (lipschitz > 0) & jnp.isfinite(lipschitz))
    is_split = not problem.penalty.has_closed_form(start)
    if is_split:
        valid &= problem.penalty.valid() & problem.penalty.suits(start)
        solver = splitting.solver_for(problem, options.method, start)
    else:
        solver = Solver(problem, options.method or DEFAULT_METHOD, CRITERION)
    method = solver.method
    method._check(solver.problem)
    if state is None:
        carry = cold_start(solver, start, lipschitz, valid)
    else:
        carry = checkpoint.resume(solver, state, start, valid)

    dtype = carry.state.guarantee.dtype
    defaults = tolerances(dtype)
    tol = options.tolerance(defaults.saddle if is_split else defaults.stationarity, dtype)
    if options.history is not None:
        history = histories.blank(options.history, tol, problem.penalty.has_value)
        carry = carry._replace(history=history)
    bar = Bar("minimize") if options.progress else None
    budget = Budget(tol, steps=carry.steps + options.max_steps, first=carry.steps)
    show = None if bar is None else functools.partial(loop.show_on, bar)
    carry = (splitting.solve if is_split else loop.solve)(solver, carry, budget, show)

    solution = Solution(
        x=loop.answer(solver, carry),
        value=None,
        status=carry.status,
        num_steps=carry.steps,
        num_grads=carry.grads,
        residual=loop.residual(solver, carry),
        gap=jnp.where(
            has_failed(carry.status), jnp.inf, method._bound(solver.problem, carry.state)
        ),
        history=carry.history,
        aux=None,
        state=checkpoint.save(solver, carry) if keep_state else None,
    )
    if bar is not None:
        bar.close(solution.num_steps, solution.residual)
    if not is_split:
        return solution, *derivative_settings(solver, carry, options.strict_derivatives)
    x, value, status, gap = splitting.finished(solver, carry, solution.gap)
    solution = dataclasses.replace(solution, x=x, value=value, status=status, gap=gap)
    return (
        solution,
        duals_of(carry.state),
        trust_in(status, solution.residual, options.strict_derivatives),
    )


def derivative_settings(solver: Solver, carry: LoopState, strict: bool) -> tuple[Array, Trust]:
    """A step of about 1/L, and whether the answer may be differentiated."""
    curvature = solver.criterion.curvature(carry.stopping, carry.state.search.lipschitz)
    return 1 / curvature, Trust(carry.status, loop.residual(solver, carry), strict)
