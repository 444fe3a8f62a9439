"""Any coordinate-wise optax optimiser, followed by a prox in its own metric."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.checks import real_scalar
from jaxgmm._core.numerics import nonzero
from jaxgmm._solve import inputs
from jaxgmm._solve.transforms.arguments import at_full_precision
from jaxgmm.optax import _metric as metric
from jaxgmm.optax._landing import required, updates_to
from jaxgmm.prox import Penalty


class ProximalState(NamedTuple):
    """The state of `proximal`.

    Attributes:
        num_steps: Updates so far.
        inner_state: The state of the wrapped optimiser.
        gains: What its momentum would hold after a constant gradient of 1.
    """

    num_steps: Array
    inner_state: Any
    gains: list[Array]


def proximal(
    optimizer: optax.GradientTransformation, penalty: Any, *, strength: optax.ScalarOrSchedule = 1.0
) -> optax.GradientTransformationExtraArgs:
    """Trains on mini-batches with a penalty, to exact zeros and within constraints.

    After each update of `optimizer` comes the prox of Ψ, with the step that the optimiser itself
    took along each coordinate: its schedule, momentum and adaptive scaling included. So the problem
    that is solved is loss + Ψ, whichever the optimiser. Coordinates that Ψ couples, such as a
    group, share their shortest step. Leave Ψ out of the loss, and put nothing that changes the
    updates after this in a chain.

    Args:
        optimizer: One that scales an average of gradients coordinate by coordinate, such as
            `optax.sgd`, `adam`, `adamw`, `rmsprop` or `adagrad`, with its learning rate. `init`
            refuses others.
        penalty: Ψ, as for `minimize`: one penalty, or a pytree prefix of the parameters with
            penalties and `None`.
        strength: A factor on Ψ, or a schedule of it. Constraints hold at any strength.

    Examples:
        >>> import jax.numpy as jnp
        >>> import optax
        >>> import jaxgmm.optax
        >>> optimizer = jaxgmm.optax.proximal(optax.sgd(0.5), jaxgmm.prox.L1(1.0))
        >>> w = jnp.ones(2)
        >>> state = optimizer.init(w)
        >>> for _ in range(20):
        ...     updates, state = optimizer.update(w - jnp.array([3.0, -0.5]), state, w)
        ...     w = optax.apply_updates(w, updates)
        >>> print(w.round(4))
        [2. 0.]
    """
    if not isinstance(optimizer, optax.GradientTransformation):
        raise TypeError(
            f"optimizer must be an optax optimiser, such as optax.adam(1e-3); got {optimizer!r}"
        )
    if not callable(strength):
        real_scalar(
            "strength", strength, lambda s: (s >= 0) & (s < np.inf), "finite and non-negative"
        )
    inner = optax.with_extra_args_support(optimizer)

    def init(params: ArrayTree) -> ProximalState:
        params = required(params, "proximal")
        # A penalty that does not fit the parameters raises here, not at the first update.
        jax.eval_shape(Composite(penalty, params).project, inputs.working(params))
        Composite(penalty, params).suits(inputs.working(params))
        metric.check(inner, params)
        state = inner.init(params)
        gains = metric.first_gains(state, params)
        return ProximalState(num_steps=jnp.int32(0), inner_state=state, gains=gains)

    @at_full_precision
    def update(
        updates: ArrayTree, state: ProximalState, params: ArrayTree | None = None, **extra: Any
    ) -> tuple[ArrayTree, ProximalState]:
        params = required(params, "proximal")
        steps, gains = metric.steps(inner, updates, state.inner_state, state.gains, extra)
        moves, inner_state = inner.update(updates, state.inner_state, params, **extra)
        factor = strength(state.num_steps) if callable(strength) else strength
        updates = _after_prox(Composite(penalty, params), params, moves, steps, factor)
        num_steps = optax.safe_increment(state.num_steps)
        return updates, ProximalState(num_steps=num_steps, inner_state=inner_state, gains=gains)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _after_prox(
    penalty: Composite, params: ArrayTree, moves: ArrayTree, steps: ArrayTree, factor: Any
) -> ArrayTree:
    """The updates that reach prox(params + moves, factor·steps): a variable-metric prox step."""
    x = inputs.working(params)
    moves = jax.tree.map(lambda move, like: move.astype(like.dtype), moves, x)
    steps = jax.tree.map(lambda step, like: step.astype(like.real.dtype), steps, x)

    def stepped(part: Penalty | None, x: Any, move: Any, step: Any) -> Any:
        if part is None:
            return x + move
        step = jax.tree.map(lambda leaf: jnp.maximum(leaf.real, 0), step)
        if not part._traits.separable:
            shared = _shared_step(part, step)
            move = jax.tree.map(functools.partial(_shortened, shared), move, step)
            step = shared
        step = jax.tree.map(lambda leaf: jnp.asarray(factor, leaf.dtype) * leaf, step)
        return part._prox(optax.tree.add(x, move), step)

    updates = updates_to(penalty.map(stepped, x, moves, steps), params, penalty)
    # A traced strength cannot be refused, and optax has no status to tell of it.
    sound = penalty.valid() & (factor >= 0)
    return jax.tree.map(lambda update: jnp.where(sound, update, jnp.nan), updates)


def _shared_step(part: Penalty, step: Any) -> Array:
    """The shortest step in each block of coordinates that the penalty couples."""
    curvature = jax.tree.map(lambda leaf: 1 / leaf, step)
    if isinstance(curvature, jax.Array):
        return 1 / part._pool(curvature)
    return 1 / tree.largest(curvature)


def _shortened(shared: Array, move: Array, step: Array) -> Array:
    """The move at the shared step. At its own, the fixed points would be another problem's."""
    return move * jnp.where(step > shared, shared / nonzero(step), 1)
