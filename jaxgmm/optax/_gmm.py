"""The library's methods as a full-batch optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core.status import Status
from jaxgmm._solve import inputs, loop, stepwise
from jaxgmm._solve.loop import Solver
from jaxgmm._solve.minimize import CRITERION, DEFAULT_METHOD
from jaxgmm._solve.options import checked_method
from jaxgmm._solve.transforms import sharding
from jaxgmm._solve.transforms.arguments import Bound, at_full_precision
from jaxgmm._solve.transforms.programs import bounded_jit
from jaxgmm.methods import Method
from jaxgmm.optax._landing import required, updates_to


class GMMState(NamedTuple):
    """The state of `gmm`.

    Attributes:
        count: Updates so far.
        value: f at the new parameters, for `optax.value_and_grad_from_state`.
        grad: Its gradient there.
        residual: As in `Solution`: stop when it is small.
        status: A `jaxgmm.Status`. It is `MAX_STEPS` while the method goes on; with any other,
            updates are zero.
        memory: The method's own. Its contents may change between releases.
    """

    count: Array  # type: ignore[assignment]
    value: Array
    grad: ArrayTree
    residual: Array
    status: Array
    memory: Any


def gmm(penalty: Any = None, method: Method | None = None) -> optax.GradientTransformationExtraArgs:
    """Minimises f + Ψ on the full batch, one accepted step of a method for each update.

    Call it as `optax.lbfgs`: `update(grad, state, params, value=value, grad=grad, value_fn=f)`.
    Both `value` and `value_fn` leave Ψ out. Further keywords that `value_fn` takes are passed on to
    it. The method gets its values and gradients from `value_fn`, so what comes before it in a chain
    has no effect. If the parameters, f or a strength are not what the last update left, the
    method's memory is dropped.

    Args:
        penalty: Ψ, as for `minimize`.
        method: One of `jaxgmm.methods`. `None` is our best choice.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxgmm.optax
        >>> def f(w):
        ...     return jnp.sum((w - jnp.array([3.0, -0.5])) ** 2) / 2
        >>> optimizer, w = jaxgmm.optax.gmm(jaxgmm.prox.L1(1.0)), jnp.ones(2)
        >>> state = optimizer.init(w)
        >>> for _ in range(20):
        ...     value, grad = optax.value_and_grad_from_state(f)(w, state=state)
        ...     extra = {"value": value, "grad": grad, "value_fn": f}
        ...     updates, state = optimizer.update(grad, state, w, **extra)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(4))
        [2. 0.]
    """
    chosen = checked_method(method) or DEFAULT_METHOD

    def init(params: ArrayTree) -> GMMState:
        params = inputs.checked_start(params)
        return _init(params, Composite(penalty, params), chosen)

    def update(
        updates: ArrayTree,
        state: GMMState,
        params: ArrayTree | None = None,
        *,
        value: Array | None = None,
        grad: ArrayTree | None = None,
        value_fn: Callable[..., Array] | None = None,
        **extra: Any,
    ) -> tuple[ArrayTree, GMMState]:
        params = required(params, "gmm")
        if not callable(value_fn):
            raise TypeError(
                "jaxgmm.optax.gmm needs f: "
                "call update(grad, state, params, value=, grad=, value_fn=f)"
            )
        fun = Bound(
            inputs.value_and_aux, (Bound(_call, (value_fn, _accepted(value_fn, extra))), False)
        )
        return _update(fun, params, state, Composite(penalty, params), chosen)

    return optax.GradientTransformationExtraArgs(init, update)


def _call(x: ArrayTree, function: Callable[..., Array], keywords: dict[str, Any]) -> Array:
    return function(x, **keywords)


def _accepted(function: Callable[..., Any], keywords: dict[str, Any]) -> dict[str, Any]:
    """A chain hands every transformation the keywords of all."""
    if not keywords:
        return keywords
    parameters = inspect.signature(function).parameters
    takes_all = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return {name: value for name, value in keywords.items() if takes_all or name in parameters}


@jax.jit
def _init(params: ArrayTree, penalty: Composite, method: Method) -> GMMState:
    def blank(params: ArrayTree, penalty: Composite, method: Method) -> GMMState:
        x = inputs.working(params)
        carry = stepwise.idle(x, penalty, method, CRITERION)
        unknown = jnp.full_like(carry.state.guarantee, jnp.inf)
        return GMMState(
            count=jnp.int32(0),
            value=unknown,
            grad=optax.tree.zeros_like(params),
            residual=unknown,
            status=jnp.int32(Status.MAX_STEPS),
            memory=stepwise.pause(carry, x, unknown, penalty),
        )

    return sharding.on_automatic_axes(
        blank, inputs.inexact(params), penalty, method, like=params, lanes=False
    )


@bounded_jit
@at_full_precision
def _update(
    fun: Bound, params: ArrayTree, state: GMMState, penalty: Composite, method: Method
) -> tuple[ArrayTree, GMMState]:
    paired = sharding.portable(fun, inputs.working(params))
    arguments = paired, params, state, penalty, method
    updates, state = sharding.on_automatic_axes(_step, *arguments, like=params, lanes=False)
    return jax.tree.map(sharding.matched, updates, params), state


def _step(
    paired: Callable[..., Any],
    params: ArrayTree,
    state: GMMState,
    penalty: Composite,
    method: Method,
) -> tuple[ArrayTree, GMMState]:
    problem = inputs.black_box(paired, None, penalty)
    solver = Solver(problem, method, CRITERION)
    # The caller's `value` cannot tell whether f has changed: an accelerator computes it with
    # fewer digits.
    carry = stepwise.resume(solver, state.memory, inputs.working(params))
    carry = stepwise.step(solver, carry)
    updates = updates_to(loop.answer(solver, carry), params, penalty)

    reached = optax.apply_updates(params, updates)
    value, grad = jax.value_and_grad(lambda new: problem.fun(inputs.working(new)))(reached)
    return updates, GMMState(
        count=state.count + 1,
        value=value,
        grad=grad,
        residual=loop.residual(solver, carry),
        status=carry.status,
        memory=stepwise.pause(carry, inputs.working(reached), value, penalty),
    )
