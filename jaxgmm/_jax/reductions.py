"""Sums and maxima that share a kernel.

A pass of a method takes some twenty inner products and norms. XLA gives each its own kernel, or
three on a CPU, although most could be taken in one sweep over the vectors. So code asks for them
one by one, through `tree`, and `merged` gathers those that do not wait for each other.
"""

import collections
import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Literal

from jaxgmm._jax import platform
from jaxgmm._jax.sharding import is_sharded
from jaxgmm._jax.tracing import is_jit_disabled, is_traced

T = TypeVar("T")

# A CPU adds the terms of a merged sum in sequence, so longer ones are first summed in blocks.
_LONGEST_SUM = 2**14
_BLOCK = 2**10
# A kernel holds each of its running sums in a register, and an x may have hundreds of leaves.
_MOST_MERGED = 16


@jax.jit
def mergeable_sum(terms: Array) -> Array:
    return jnp.sum(terms)


@jax.jit
def mergeable_max(terms: Array) -> Array:
    """The largest of terms that are not negative, or whether any is true."""
    return jnp.max(terms, initial=terms.dtype.type(0))


# By the names under which the two appear in a jaxpr.
_OPERATIONS = {"mergeable_sum": lax.add, "mergeable_max": lax.max}


def merged(function: Callable[..., T]) -> Callable[..., T]:
    """`function` of arrays, with its mergeable reductions gathered into few variadic ones.

    This is list scheduling: a reduction's stage is the length of the longest chain of reductions
    that it waits for. The bodies of inner loops, branches and jitted functions are left alone.
    """

    @functools.wraps(function)
    def rescheduled(*args: Any) -> T:
        if (is_jit_disabled() and not is_traced(args)) or not platform.uses("merged reductions"):
            return function(*args)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        jaxpr = traced.jaxpr
        jaxpr = jaxpr.replace(eqns=_in_stages(_needed(jaxpr)))
        results = jax.core.eval_jaxpr(jaxpr, traced.consts, *jax.tree.leaves(args))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return rescheduled


def _needed(jaxpr: Any) -> list[Any]:
    """The equations less the dead ones, which the compiler could not drop once they were merged."""
    wanted = set(_variables(jaxpr.outvars))
    kept = []
    for equation in reversed(jaxpr.eqns):
        if equation.effects or not wanted.isdisjoint(equation.outvars):
            wanted.update(_variables(equation.invars))
            kept.append(equation)
    return kept[::-1]


def _in_stages(equations: list[Any]) -> list[Any]:
    ready_at: dict[Any, int] = {}
    others = collections.defaultdict(list)
    groups: dict[int, Any] = collections.defaultdict(lambda: collections.defaultdict(list))
    last_effect = 0
    precision = None
    for equation in equations:
        stage = max((ready_at.get(name, 0) for name in _variables(equation.invars)), default=0)
        if equation.effects:
            stage = last_effect = max(stage, last_effect)
        if _is_mergeable(equation):
            terms = equation.invars[0].aval
            # XLA refuses a mixture of precisions, but flags can join either.
            precision = precision if terms.dtype == bool else terms.dtype
            groups[stage][terms.shape, precision, terms.manual_axis_type].append(equation)
            stage += 1
        else:
            others[stage].append(equation)
        ready_at.update(dict.fromkeys(equation.outvars, stage))

    ordered = []
    for stage in sorted({*others, *groups}):
        ordered += others[stage]
        for group in groups[stage].values():
            firsts = range(0, len(group), _MOST_MERGED)
            ordered += [_as_one(group[first : first + _MOST_MERGED]) for first in firsts]
    return ordered


def _is_mergeable(equation: Any) -> bool:
    if equation.params.get("name") not in _OPERATIONS or len(equation.invars) != 1:
        return False
    terms = equation.invars[0].aval
    is_whole = terms.ndim > 0 and equation.outvars[0].aval.ndim == 0
    # Across devices a plain sum is one all-reduce, but a variadic one gathers.
    return is_whole and not is_sharded(terms)


def _as_one(equations: list[Any]) -> Any:
    """One equation with the inputs and the outputs of them all."""
    outputs = [equation.outvars[0] for equation in equations]
    # On a CPU a variadic reduction is one kernel and a plain one three, so a lone one is doubled.
    if len(equations) == 1:
        equations = equations * 2
    names = tuple(equation.params["name"] for equation in equations)
    inputs = [equation.invars[0] for equation in equations]
    call = jax.make_jaxpr(lambda *terms: _reduce_together(names, terms))
    (equation,) = call(*(variable.aval for variable in inputs)).jaxpr.eqns
    return equation.replace(invars=inputs, outvars=outputs + equation.outvars[len(outputs) :])


@functools.partial(jax.jit, static_argnums=0)
def _reduce_together(names: tuple[str, ...], terms: Sequence[Array]) -> Sequence[Array]:
    def combine(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return [_OPERATIONS[name](a, b) for name, a, b in zip(names, left, right, strict=True)]

    terms = list(terms)
    zeros = [np.zeros((), array.dtype) for array in terms]
    while terms[0].size > _LONGEST_SUM:
        padding = -terms[0].size % _BLOCK
        blocks = [jnp.pad(array.ravel(), (0, padding)).reshape(-1, _BLOCK) for array in terms]
        terms = lax.reduce(blocks, zeros, combine, (1,))
    return lax.reduce(terms, zeros, combine, tuple(range(terms[0].ndim)))


def _variables(atoms: Sequence[Any]) -> list[Any]:
    return [atom for atom in atoms if not isinstance(atom, Literal)]
