"""The residual of a problem of unknown scale: the largest of three relative errors, each with its own weight.

They are the prox-gradient step and the estimated distance to the solution, both beside ‖x‖, and the estimated
error in F beside f(0) − f(x). No constant in f, no scale of f and no unit of x enters them, and the start does not.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._core import tree
from jaxgmm._problem import Linearization, ProxGradStep, epsilon

# The relative distance, and the root of the relative error in F, may exceed `tol` by these factors.
_DISTANCE_LENIENCE = 1000.0
VALUE_LENIENCE = 400.0
_WINDOW = 8.0
_FORGET = 0.9
_SETTLED = 1e-3
_MOST_UNDERSTATED = 16.0
# The gradient may stand in for this many times ‖x‖ at the most.
_MOST_PULL = 300.0


class Stationarity(NamedTuple):
    residual: Array
    steepness: Array  # the norm of the prox gradient, plus what rounding may hide of it
    size: Array  # ‖x‖
    curvature: Array  # the largest measured lately; L itself may be far too large
    latest: Array  # curvature
    mark: ArrayTree  # where the steepness last fell by the factor _WINDOW
    mark_steepness: Array
    reach: Array  # distance covered per unit of steepness in the last window: an estimate of 1/μ
    level: Array  # f(0), or inf where that says nothing of the scale
    settled: Array  # every coordinate is, by its own size


def start(x: ArrayTree, curvature: Array) -> Stationarity:
    zero, inf = jnp.zeros_like(curvature), jnp.full_like(curvature, jnp.inf)
    return Stationarity(
        inf, inf, tree.norm(x), curvature, curvature, x, inf, zero, inf, jnp.bool_(True)
    )


def observe(
    old: Stationarity, x: ArrayTree, slope: Linearization, gauge: ProxGradStep
) -> Stationarity:
    lipschitz, limits = gauge.lipschitz, jnp.finfo(gauge.lipschitz.dtype)
    root, size = jnp.sqrt(lipschitz), tree.norm(x)
    latest = jnp.where(gauge.curvature >= 0, jnp.minimum(gauge.curvature, lipschitz), old.latest)
    curvature = jnp.maximum(latest, jnp.minimum(_FORGET * old.curvature, lipschitz))

    # A step that is too short to change x looks like a solution.
    hidden = epsilon(size) / 8 * jnp.maximum(lipschitz, curvature) * size
    steepness = root * jnp.sqrt(gauge.energy + jnp.where(size > 0, limits.tiny, 0)) + hidden
    # With L far too small, a bounded set cuts the step short. The prox gradient grows no faster than L.
    steepness *= jnp.maximum(1, gauge.curvature / lipschitz / _MOST_UNDERSTATED)

    # On an ill-conditioned problem a short step is no sign of a near solution; the past distances are.
    covered = jnp.sqrt(tree.quadratic_form(tree.sub(x, old.mark), lipschitz)) / root
    reach = jnp.where(old.mark_steepness > 0, covered / old.mark_steepness, 0)
    longest, stiffness = jnp.maximum(reach, old.reach), jnp.minimum(curvature, lipschitz)

    # Where ∇f and Ψ nearly cancel, as when x is about to vanish, their rounding error sets the scale.
    moved = jax.tree.map(lambda leaf: leaf != 0, gauge.move)
    pull = (
        root * jnp.sqrt(tree.quadratic_form(tree.masked(moved, slope.gradient), 1 / lipschitz)) / 8
    )
    pull = jnp.minimum(pull, _MOST_PULL * stiffness * size)
    in_x = steepness / (jnp.minimum(stiffness, _DISTANCE_LENIENCE / longest) * size + pull)

    # A distant start can leave x large in directions that f ignores, and then ‖x‖ is too lax a scale.
    objective_scale = depth_at(old, slope)
    in_value = (
        steepness
        * jnp.sqrt(jnp.maximum(longest, 1 / stiffness))
        / jnp.sqrt(objective_scale)
        / VALUE_LENIENCE
    )
    residual = jnp.where(
        steepness == 0, 0, jnp.maximum(in_x, jnp.where(jnp.isfinite(objective_scale), in_value, 0))
    )

    now = old._replace(
        residual=residual, steepness=steepness, size=size, curvature=curvature, latest=latest
    )
    now = now._replace(settled=tree.largest(unsettled(x, gauge.move)) == 0)
    # What was learnt far from here may not hold here.
    far = covered > 2 * size
    marked = now._replace(
        mark=x, mark_steepness=steepness, reach=jnp.where(far, 0, jnp.maximum(reach, old.reach / 2))
    )
    return tree.select(far | (steepness * _WINDOW < old.mark_steepness), marked, now)


def depth_at(watch: Stationarity, slope: Linearization) -> Array:
    """The scale for errors in F: what f has gained since 0, and what Ψ holds against it. It may not be finite."""
    rounding = 4 * epsilon(watch.level) * jnp.abs(watch.level)
    return (
        jnp.abs(watch.level - slope.smooth) + rounding + tree.overlap(slope.gradient, slope.point.x)
    )


def unsettled(x: ArrayTree, move: ArrayTree) -> ArrayTree:
    """The move on the coordinates that it still changes by a good share of themselves."""
    return jax.tree.map(
        lambda leaf, step: jnp.where(jnp.abs(step) > _SETTLED * jnp.abs(leaf), step, 0), x, move
    )
