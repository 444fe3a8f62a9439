"""The library's methods as a full-batch optax transformation."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxgmm import _models as models
from jaxgmm._certify.verdict import veto
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax import sharding
from jaxgmm._jax.arguments import Bound, at_full_precision
from jaxgmm._jax.barriers import barrier
from jaxgmm._jax.programs import bounded_jit
from jaxgmm._objective.composite import Composite
from jaxgmm._solver import checkpoint, inputs, loop, stepwise
from jaxgmm._solver.loop import Solver
from jaxgmm._solver.options import checked_method
from jaxgmm._solver.program import CRITERION, DEFAULT_METHOD
from jaxgmm._solver.smooth import Smooth
from jaxgmm.methods import Method
from jaxgmm.optax import _params
from jaxgmm.optax._exact_updates import updates_to
from jaxgmm.prox._from_functions import as_composite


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
    method's memory is dropped. So it is once a slow drift of f has added up.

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
        params = inputs.checked_start(_params.of_init(params))
        return _init(params, as_composite(models.matched(penalty, params), params), chosen)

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
        params, rest = _params.of_update(params, updates, "gmm")
        if not callable(value_fn):
            raise TypeError(
                "jaxgmm.optax.gmm needs f: "
                "call update(grad, state, params, value=, grad=, value_fn=f)"
            )
        fun = Bound(_call, (value_fn, _accepted(value_fn, extra)))
        smooth = Smooth.checked(fun if rest is None else rest.of_weights(fun))
        composite = as_composite(models.matched(penalty, params), params)
        return _update(smooth, params, state, composite, chosen)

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
        at_rest = checkpoint.numbered(optax.tree.zeros_like(x))
        return GMMState(
            count=jnp.int32(0),
            value=unknown,
            grad=optax.tree.zeros_like(params),
            residual=unknown,
            status=veto(unfinished=True),
            memory=stepwise.pause(carry, x, unknown, penalty) | {"at_rest": at_rest},
        )

    return sharding.on_automatic_axes(
        blank, inputs.inexact(params), penalty, method, like=params, lanes=False
    )


@bounded_jit
@at_full_precision
def _update(
    smooth: Smooth, params: ArrayTree, state: GMMState, penalty: Composite, method: Method
) -> tuple[ArrayTree, GMMState]:
    arguments = smooth.portable(inputs.working(params)), params, state, penalty, method
    updates, state = sharding.on_automatic_axes(_step, *arguments, like=params, lanes=False)
    return jax.tree.map(sharding.cast_like, updates, params), state


def _step(
    smooth: Smooth,
    params: ArrayTree,
    state: GMMState,
    penalty: Composite,
    method: Method,
) -> tuple[ArrayTree, GMMState]:
    problem = smooth.problem(penalty)
    solver = Solver(problem, method, CRITERION)
    # The caller's `value` cannot tell whether f has changed: an accelerator computes it with
    # fewer digits.
    before = stepwise.resume(solver, state.memory, inputs.working(params))
    carry = stepwise.step(solver, before)
    updates = jax.tree.map(_rounded, updates_to(loop.answer(solver, carry), params, penalty))

    x = inputs.working(jax.tree.map(_rounded, optax.apply_updates(params, updates)))
    value, grad = jax.value_and_grad(problem.fun)(x)
    at_rest, has_drifted = stepwise.watch(solver, before, state.memory, x, grad)
    # No problem matches an f of inf, so the next update begins anew.
    memory = stepwise.pause(carry, x, jnp.where(has_drifted, jnp.inf, value), penalty)
    return updates, GMMState(
        count=state.count + 1,
        value=value,
        grad=jax.tree.map(lambda leaf, like: leaf.astype(like.dtype), grad, params),
        residual=jnp.where(has_drifted, jnp.inf, loop.residual(solver, carry)),
        status=veto(carry.status, unfinished=has_drifted),
        memory=memory | {"at_rest": at_rest},
    )


def _rounded(leaf: Array) -> Array:
    """A leaf as it will be stored. Inside a program XLA may keep more digits of a 16-bit float."""
    is_narrow = jnp.finfo(leaf.dtype).bits < jnp.finfo(jnp.float32).bits
    return barrier(leaf) if is_narrow else leaf
