"""The proposer of a path: the line through its last two fits, which a LASSO follows to a kink."""

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._jax import platform
from jaxgmm._objective.problem import Linearization
from jaxgmm.linear._problems import Coefficients, LinearProblem

_LONGEST_STRIDE = 2.0


def strides(falling: Array) -> Array:
    """Each fall in strength, as a multiple of the one before."""
    drops = jnp.diff(falling, prepend=falling[:1])
    ratios = jnp.nan_to_num(drops / jnp.roll(drops, 1), posinf=0, neginf=0)
    return jnp.clip(ratios, 0, _LONGEST_STRIDE)


def extrapolate(
    problem: LinearProblem, earlier: Coefficients, latest: Coefficients, stride: Array
) -> Coefficients | None:
    """A guess on that line, within the face of the latest fit."""
    faces = problem.scaled._faces
    # Where Ψ is not convex, a leap could metric_prox beside another local minimum.
    if faces is None or not problem.scaled._traits.convex or not platform.uses("extrapolation"):
        return None
    w = latest[0]
    ahead = tree.add_scaled(latest, stride, tree.sub(latest, earlier))
    within = jnp.clip(ahead[0], *faces.bounds(w))
    return jnp.where(faces.at(w).free, within, w), *ahead[1:]


def propose(
    problem: LinearProblem, start: Linearization, guess: Coefficients, live: Array
) -> Linearization:
    """f and ∇f at the guess if F is lower there, and else at the start. It costs one gradient."""
    ahead = problem.linearize(problem.walk(start.point, guess)[0])
    return tree.select(live & (problem.objective(ahead) < problem.objective(start)), ahead, start)
