"""The prox of a penalty without a closed form, which is a solve of its own."""

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Composite
from jaxgmm._core import tree
from jaxgmm._core.status import Status
from jaxgmm._jax.arguments import Bound
from jaxgmm._solve.minimize import solve
from jaxgmm._solve.options import Options
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._composition.terms import solved_prox

# It stops once its objective is known to so many roundings, or rounding allows no more.
_ROUNDINGS = 4
_MOST_STEPS = 100_000


@solved_prox.register
def _(penalty: Penalty, v: ArrayTree, step: Array) -> ArrayTree:
    """NaN if the solve fails or runs out of steps, as it does where the sets leave no point."""
    limits = jnp.finfo(step.dtype)
    # Beyond these a step only projects, or only minimises Ψ.
    step = jnp.clip(step, limits.tiny**0.5, limits.max**0.5)
    tol = _ROUNDINGS * float(limits.eps)
    options = Options(None, tol, _MOST_STEPS, history=False, progress=False)
    proximity = Bound(_proximity, (v, step))
    found = solve(proximity, None, v, Composite(penalty, v), options, 1 / step, None, False, False)
    is_solved = found.converged | (found.status == Status.STALLED)
    return tree.scale(jnp.where(is_solved, 1, jnp.nan), found.x)


def _proximity(x: ArrayTree, v: ArrayTree, step: Array) -> Array:
    return tree.quadratic_form(tree.sub(x, v), 1 / step) / 2
