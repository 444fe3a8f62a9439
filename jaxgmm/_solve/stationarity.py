"""The residual of a problem of unknown scale: the prox-gradient step, relative to x.

No constant in f, no scale of f and no unit of x enters it, and the start does not either.
"""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm import _tree as tree
from jaxgmm._problem import Gauge, epsilon

# The estimated distance to the solution may exceed `tol`·‖x‖ by this factor, and no more.
_LENIENCE = 1000.0
_WINDOW = 8.0
_FORGET = 0.9


class Stationarity(NamedTuple):
    residual: Array
    steepness: Array  # the norm of the prox gradient, plus what rounding may hide of it
    size: Array  # ‖x‖
    curvature: Array  # the largest measured lately; L itself may be far too large
    mark: ArrayTree  # where the steepness last fell by the factor _WINDOW
    mark_steepness: Array
    reach: Array  # distance covered per unit of steepness in the last window: an estimate of 1/μ


def start(x: ArrayTree, curvature: Array) -> Stationarity:
    inf = jnp.full_like(curvature, jnp.inf)
    return Stationarity(inf, inf, tree.norm(x), curvature, x, inf, jnp.zeros_like(curvature))


def observe(old: Stationarity, x: ArrayTree, gauge: Gauge) -> Stationarity:
    lipschitz, limits = gauge.lipschitz, jnp.finfo(gauge.lipschitz.dtype)
    root, size = jnp.sqrt(lipschitz), tree.norm(x)
    measured = jnp.minimum(jnp.maximum(gauge.curvature, _FORGET * old.curvature), lipschitz)
    curvature = jnp.where(gauge.curvature >= 0, measured, old.curvature)

    # A step that is too short to change x looks like a solution.
    hidden = epsilon(size) / 8 * jnp.maximum(lipschitz, curvature) * size
    steepness = root * jnp.sqrt(gauge.energy + jnp.where(size > 0, limits.tiny, 0)) + hidden

    # On an ill-conditioned problem a short step is no sign of a near solution; the past distances are.
    reach = jnp.sqrt(tree.energy(tree.sub(x, old.mark), lipschitz)) / root / old.mark_steepness
    reach = jnp.where(old.mark_steepness > 0, reach, 0)
    longest = jnp.maximum(reach, old.reach)
    step, distance = steepness / jnp.minimum(curvature, lipschitz), steepness * longest
    residual = jnp.maximum(step, distance / _LENIENCE) / size
    residual = jnp.where(steepness == 0, 0, residual)

    now = old._replace(residual=residual, steepness=steepness, size=size, curvature=curvature)
    marked = now._replace(mark=x, mark_steepness=steepness, reach=jnp.maximum(reach, old.reach / 2))
    return tree.select(steepness * _WINDOW < old.mark_steepness, marked, now)
