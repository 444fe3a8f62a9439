"""The step that an optax optimiser takes along each coordinate, found by asking the optimiser itself.

SGD, momentum, Adam and their kin update by −step·(an average of gradients), with a step that may depend on
the squares of the gradients. Had the gradient always been what it is now, the average would equal it, and
the update divided by the gradient would be the step. So the optimiser is run a second time, with its
averages replaced by what they would then hold.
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
# Stands in for a gradient of 0. Its square is a normal float32, and nothing beside any optimiser's epsilon.
_FAINT = 1e-15


def first_gains(state: Any, params: ArrayTree) -> list[Array]:
    """For each average in the state, what a constant gradient of 1 has put there so far."""
    leaves = jax.tree.leaves(state)
    return [jnp.zeros_like(_wide(leaves[index]).real) for index in _averages(state, params)]


def steps(
    optimizer: optax.GradientTransformationExtraArgs,
    grads: ArrayTree,
    state: Any,
    gains: list[Array],
    extra: Any,
) -> tuple[ArrayTree, list[Array]]:
    """The step for each coordinate in the update that follows `state`, and the next gains."""
    steady = jax.tree.map(lambda g: jnp.where(jnp.abs(g) < _FAINT, _FAINT, _wide(g)), grads)
    by_path, averages = dict(jax.tree.leaves_with_path(steady)), _averages(state, grads)
    leaves, structure = jax.tree.flatten(state)
    for (index, path), gain in zip(averages.items(), gains, strict=True):
        leaves[index] = (gain * by_path[path]).astype(jnp.result_type(leaves[index], by_path[path]))

    # Parameters of zero keep weight decay out of it.
    updates, after = optimizer.update(
        steady, jax.tree.unflatten(structure, leaves), tree.zeros_like(steady), **extra
    )
    leaves = jax.tree.leaves(after)
    gains = [
        _ratio(leaves[i], by_path[path]).astype(old.dtype)
        for (i, path), old in zip(averages.items(), gains, strict=True)
    ]
    return jax.tree.map(lambda update, g: -_ratio(update, g), updates, steady), gains


def check(optimizer: optax.GradientTransformationExtraArgs, params: ArrayTree) -> None:
    """Raises unless the optimiser has such steps. A trial needs concrete parameters, so under `jit` there is none."""
    if is_traced(params):
        return
    fits = jax.jit(lambda params: _trial(optimizer, params))(params)
    if not is_traced(fits) and not fits:
        raise ValueError(
            "optimizer must scale an average of gradients coordinate by coordinate, as optax.sgd, adam, adamw, "
            "rmsprop and adagrad do, with a positive learning rate. This one does not, so no prox suits it"
        )


def _trial(optimizer: optax.GradientTransformationExtraArgs, params: ArrayTree) -> Array:
    """Whether the steps predict the first update, and a second step is the same for any small gradient."""
    params = jax.tree.map(_wide, params)
    pattern = jax.tree.map(
        lambda p: (1.5 + jnp.cos(jnp.arange(p.size))).reshape(p.shape).astype(p.dtype), params
    )
    pattern = tree.scale(0.01 / tree.norm(pattern), pattern)
    state, extra = optimizer.init(params), {"value": jnp.ones(())}
    first, gains = steps(optimizer, pattern, state, first_gains(state, params), extra)
    (ahead, after), (back, _) = (
        optimizer.update(tree.scale(s, pattern), state, params, **extra) for s in (1, -1)
    )
    second, again = (
        steps(optimizer, tree.scale(s, pattern), after, gains, extra)[0] for s in (1e-2, -1e-3)
    )

    def agree(a: ArrayTree, b: ArrayTree) -> Array:
        return tree.norm(tree.sub(a, b)) <= 0.2 * tree.norm(a) + 4 * jnp.finfo(
            jnp.float32
        ).eps * tree.norm(ahead)

    predicted = jax.tree.map(lambda step, g: 2 * step * g, first, pattern)
    forward = jnp.all(jnp.stack([jnp.all(step >= 0) for step in jax.tree.leaves((first, second))]))
    return forward & agree(predicted, tree.sub(back, ahead)) & agree(second, again)


def _averages(state: Any, params: ArrayTree) -> dict[int, tuple[Any, ...]]:
    """The leaves of the state that average gradients, by index, each with the path of its parameter."""
    found, paths = {}, {path for path, _ in jax.tree.leaves_with_path(params)}
    # Centred RMSProp keeps an average too, but only for its variance.
    centred = jax.tree.map(
        lambda node: tuple(node) if isinstance(node, optax.ScaleByRStdDevState) else node,
        state,
        is_leaf=lambda node: isinstance(node, optax.ScaleByRStdDevState),
    )
    for index, (path, _) in enumerate(jax.tree.leaves_with_path(centred)):
        depth = next((depth for depth in range(1, len(path) + 1) if path[depth:] in paths), None)
        if depth and getattr(path[depth - 1], "name", None) in _AVERAGES:
            found[index] = path[depth:]
    return found


def _wide(leaf: Array) -> Array:
    return leaf.astype(jnp.promote_types(leaf.dtype, jnp.float32))


def _ratio(a: Array, b: Array) -> Array:
    size = jnp.abs(b)
    return (a * jnp.conj(b / size)).real / size
