"""The prox of a penalty without a closed form, which is a solve of its own."""

import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._core.status import Status
from jaxgmm._jax.arguments import Bound
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.penalty import BasePenalty
from jaxgmm._solver.options import Options
from jaxgmm._solver.program import solve
from jaxgmm._solver.smooth import Smooth

# It stops once its objective is known to so many roundings, or rounding allows no more.
_ROUNDINGS = 4
_MOST_STEPS = 100_000


def solved_prox(penalty: BasePenalty, v: ArrayTree, step: Array) -> ArrayTree:
    """NaN if the solve fails or runs out of steps, as it does where the sets leave no point."""
    limits = jnp.finfo(step.dtype)
    # Beyond these a step only projects, or only minimises Ψ.
    step = jnp.clip(step, limits.tiny**0.5, limits.max**0.5)
    tol = _ROUNDINGS * float(limits.eps)
    options = Options(None, tol, _MOST_STEPS, history=False, progress=False)
    proximity = Smooth.checked(Bound(_proximity, (v, step)))
    found = solve(proximity, v, Composite(penalty, v), options, 1 / step, None, False)
    is_solved = found.converged | (found.status == Status.STALLED)
    return tree.scale(jnp.where(is_solved, 1, jnp.nan), found.x)


def _proximity(x: ArrayTree, v: ArrayTree, step: Array) -> Array:
    return tree.quadratic_form(tree.sub(x, v), 1 / step) / 2
