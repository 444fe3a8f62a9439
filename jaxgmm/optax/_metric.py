"""The step that an optax optimiser takes along each coordinate, found by asking the optimiser.

SGD, momentum, Adam and their kin update by −step·(an average of gradients), with a step that may
depend on the squares of the gradients. Had the gradient always been what it is now, the average
would equal it, and the update divided by the gradient would be the step. So the optimiser is run a
second time, with its averages replaced by what they would then hold.
"""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.checks import is_traced

# The fields in which optax keeps averages of gradients.
_AVERAGES = ("trace", "mu", "ema")
# Stands in for a gradient of 0. Its square is a normal float32, and far below any epsilon.
_FAINT_GRADIENT = 1e-15

# The trial's gradient is short, so that clipping leaves it alone.
_TRIAL_NORM = 0.01
# Its later gradients, as multiples of the first: of either sign, and too small to change a scaling.
_TRIAL_MULTIPLES = (1e-2, -1e-3)
# How far two results of the trial may differ: by this share, and by so many float32 roundings.
_TRIAL_TOLERANCE = 0.2
_TRIAL_ROUNDINGS = 4


def first_gains(state: Any, params: ArrayTree) -> list[Array]:
    """For each average in the state, what a constant gradient of 1 has put there so far."""
    leaves = jax.tree.leaves(state)
    return [jnp.zeros_like(_widened(leaves[index]).real) for index in _averages(state, params)]


def steps(
    optimizer: optax.GradientTransformationExtraArgs,
    grads: ArrayTree,
    state: Any,
    gains: list[Array],
    extra: Any,
) -> tuple[ArrayTree, list[Array]]:
    """The step for each coordinate in the update that follows `state`, and the next gains."""
    steady = jax.tree.map(_away_from_zero, grads)
    gradient_at = dict(jax.tree.leaves_with_path(steady))
    averages = _averages(state, grads)
    leaves, structure = jax.tree.flatten(state)
    for (index, path), gain in zip(averages.items(), gains, strict=True):
        gradient = gradient_at[path]
        dtype = jnp.result_type(leaves[index], gradient)
        leaves[index] = (gain * gradient).astype(dtype)
    steady_state = jax.tree.unflatten(structure, leaves)

    # Parameters of zero keep weight decay out of it.
    updates, after = optimizer.update(steady, steady_state, optax.tree.zeros_like(steady), **extra)
    leaves = jax.tree.leaves(after)
    next_gains = [
        _ratio(leaves[index], gradient_at[path]).astype(gain.dtype)
        for (index, path), gain in zip(averages.items(), gains, strict=True)
    ]
    return jax.tree.map(lambda update, grad: -_ratio(update, grad), updates, steady), next_gains


def check(optimizer: optax.GradientTransformationExtraArgs, params: ArrayTree) -> None:
    """Raises unless the optimiser has such steps. Under `jit` the trial's result cannot be read."""
    if is_traced(params):
        return
    passed = jax.jit(lambda params: _trial(optimizer, params))(params)
    if not is_traced(passed) and not passed:
        raise ValueError(
            "optimizer must scale an average of gradients coordinate by coordinate, "
            "as optax.sgd, adam, adamw, rmsprop and adagrad do, with a positive learning rate. "
            "This one does not, so no prox suits it"
        )


def _trial(optimizer: optax.GradientTransformationExtraArgs, params: ArrayTree) -> Array:
    """Whether the steps predict the first update, and the next are alike for small gradients."""
    params = jax.tree.map(_widened, params)
    gradient = jax.tree.map(_uneven_pattern, params)
    gradient = optax.tree.scale(_TRIAL_NORM / tree.norm(gradient), gradient)
    state = optimizer.init(params)
    extra = {"value": jnp.ones(())}

    first, gains = steps(optimizer, gradient, state, first_gains(state, params), extra)
    update, after = optimizer.update(gradient, state, params, **extra)
    opposite, _ = optimizer.update(optax.tree.scale(-1, gradient), state, params, **extra)
    second, other_second = (
        steps(optimizer, optax.tree.scale(multiple, gradient), after, gains, extra)[0]
        for multiple in _TRIAL_MULTIPLES
    )
    rounding = _TRIAL_ROUNDINGS * jnp.finfo(jnp.float32).eps * tree.norm(update)

    def agree(a: ArrayTree, b: ArrayTree) -> Array:
        return tree.norm(optax.tree.sub(a, b)) <= _TRIAL_TOLERANCE * tree.norm(a) + rounding

    # Weight decay cancels in the difference of the two updates.
    difference = optax.tree.sub(opposite, update)
    predicted = optax.tree.scale(2, optax.tree.mul(first, gradient))
    descends = jnp.stack([jnp.all(step >= 0) for step in jax.tree.leaves((first, second))])
    return jnp.all(descends) & agree(predicted, difference) & agree(second, other_second)


def _uneven_pattern(like: Array) -> Array:
    """Positive entries that differ, so that an optimiser that mixes coordinates shows it."""
    entries = 1.5 + jnp.cos(jnp.arange(like.size))
    return entries.reshape(like.shape).astype(like.dtype)


def _averages(state: Any, params: ArrayTree) -> dict[int, tuple[Any, ...]]:
    """The index of each leaf of the state that averages gradients, with its parameter's path."""

    def is_centred(node: Any) -> bool:
        return isinstance(node, optax.ScaleByRStdDevState)

    # Centred RMSProp keeps an average too, but only for its variance. A tuple hides its name.
    state = jax.tree.map(
        lambda node: tuple(node) if is_centred(node) else node, state, is_leaf=is_centred
    )
    parameter_paths = {path for path, _ in jax.tree.leaves_with_path(params)}
    found = {}
    for index, (path, _) in enumerate(jax.tree.leaves_with_path(state)):
        # The path of such a leaf is that of a field, followed by that of a parameter.
        splits = [split for split in range(1, len(path) + 1) if path[split:] in parameter_paths]
        if splits and getattr(path[splits[0] - 1], "name", None) in _AVERAGES:
            found[index] = path[splits[0] :]
    return found


def _away_from_zero(gradient: Array) -> Array:
    return jnp.where(jnp.abs(gradient) < _FAINT_GRADIENT, _FAINT_GRADIENT, _widened(gradient))


def _widened(leaf: Array) -> Array:
    return leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32))


def _ratio(a: Array, b: Array) -> Array:
    """The real part of a/b, without squaring b."""
    size = jnp.abs(b)
    return (a * jnp.conj(b / size)).real / size
