"""A last look at a fit that converged without a dual, for a gain along nearly dependent columns.

A damped Newton step, like a Gram matrix, is blind where a combination of columns is below √eps. Products with X
see down to eps. Only coefficients that Ψ leaves alone can move far enough for that to matter.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._problem import epsilon
from jaxgmm._solve.transforms import tangent
from jaxgmm.linear._design import Implicit, by_row
from jaxgmm.linear._model import Model

# A combination of columns within this many roundings of 0 counts as an exact dependence.
_DEPENDENT = 8.0
# The share of one rounding of the gradient that the search may leave unexplored.
_UNEXPLORED = 1 / 64
_MOST_STEPS = 500


class _Search(NamedTuple):
    descent: tangent.Descent
    proven: Array  # the best gain so far that rounding cannot explain
    latest: Array  # the last gain, taken at face value
    independent: Array


@jax.named_scope("audit")
def hidden_gain(
    model: Model, x: tuple[Array, ...], enough: Array, live: Array
) -> tuple[Array, Array]:
    """By how much F could still fall, or at least `enough` if it is more, and the gradients that it took."""
    slope, step, eps = model.linearize(model.embed(x)), 1 / model.curvature, epsilon(enough)
    image, v = slope.point.image, tree.add_scaled(x, -step, slope.gradient)
    slopes = model.loss.slopes(image, model.y)
    misfit = jnp.sqrt(model.total(slopes**2))
    design = model.design
    offset = (
        by_row(jnp.abs(design.mean * design.factor), x[0]) if isinstance(design, Implicit) else 0
    )

    def untouched(v: ArrayTree) -> ArrayTree:
        return jax.tree.map(jnp.equal, model.penalty.prox(v, step), v)

    free = untouched(v)

    def masked(move: ArrayTree) -> ArrayTree:
        return jax.tree.map(lambda keep, part: jnp.where(keep, part, 0), free, move)

    def rounding(move: ArrayTree) -> Array:
        """The error in its image."""
        return eps * tree.norm((move[0] * (1 / model.boost + offset), *move[1:]))

    def gains(move: ArrayTree) -> tuple[Array, Array]:
        """From the best step along it: beyond what rounding could explain, and at face value."""
        shift = model.embed(move).image
        fall = -model.total(slopes * shift) / misfit
        bend = (
            model.total(
                shift * (model.loss.curve(image, model.y, shift) + eps * model.curvature * shift)
            )
            / misfit
        )

        def gain(fall: Array) -> Array:
            end = untouched(tree.add_scaled(v, fall / bend, move))
            allowed = jnp.all(end[0] | ~free[0]) & (bend > 0)
            return jnp.where(allowed, misfit * fall * (fall / bend) / 2, 0)

        return gain(jnp.maximum(fall - rounding(move), 0)), gain(fall)

    def advance(old: _Search, live: Array) -> _Search:
        descent, curvature = tangent.descend(
            lambda move: tree.scale(step, masked(model.hessian_product(slope, model.embed(move)))),
            old.descent,
            live,
        )
        proven, latest = gains(descent.solution)
        independent = descent.curved & (
            curvature > (_DEPENDENT * rounding(old.descent.direction)) ** 2
        )
        return tree.select(
            live, _Search(descent, jnp.fmax(old.proven, proven), latest, independent), old
        )

    pull = masked(slope.gradient)
    size = tree.norm(pull)
    aim, most = (_UNEXPLORED * eps * misfit / size) ** 2, min(20 * x[0].size + 100, _MOST_STEPS)

    def is_live(now: _Search) -> Array:
        return (
            live
            & now.independent
            & (now.descent.square > aim)
            & (now.proven <= enough)
            & (now.descent.steps < most)
        )

    zero = jnp.zeros_like(size)
    first = _Search(
        tangent.start(tree.scale(-1 / jnp.where(size > 0, size, 1), pull)), zero, zero, size > 0
    )
    last = while_any(is_live, advance, first)
    # Where the search has ended on a real direction, a gain that might be rounding might as well be real.
    gain = jnp.where(
        last.independent & (last.descent.square <= aim),
        jnp.fmax(last.latest, last.proven),
        last.proven,
    )
    blur = eps * tree.norm(offset * x[0]) * jnp.sqrt(model.curvature)
    return jnp.maximum(jnp.sqrt(gain) - blur, 0) ** 2, 2 * last.descent.steps + 1
