"""The one derivative rule: the implicit function theorem on x = prox(x − t∇f(x), t).

A solve runs `frozen`, and `Optimality` then gives its result the derivatives of an exact solution. Until
somebody differentiates, that costs one trace of f and one of the prox, and adds nothing to the program.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxgmm._core import tree
from jaxgmm._node import Node
from jaxgmm._solve.transforms import sharding, tangent
from jaxgmm._solve.transforms.arguments import at_full_precision
from jaxgmm._solve.transforms.closure import Hoisted


class Optimality(Node):
    """The condition that a solution meets. The functions may close over whatever is differentiated.

    Args:
        x: The solution, as a constant.
        smooth: f.
        prox: `prox(v, step)`.
        step: About 1/L, within a factor of ten or so. It may be a pytree like x with a step for each
            coordinate, if the prox takes one: that preconditions the linear system.
        trusted: Whether x is a solution. Where it is not, every derivative is NaN.
        grad: What `jax.grad(smooth)` would return, if autodiff is not to be used.
    """

    _leaves = ("inputs", "step", "trusted")
    inputs: tuple[Hoisted, Hoisted]  # f or its gradient, and the prox
    step: Any
    trusted: Array
    has_grad: bool

    def __init__(
        self,
        x: ArrayTree,
        smooth: Callable[[ArrayTree], Array],
        prox: Callable[[ArrayTree, Any], ArrayTree],
        step: Any,
        trusted: Array,
        grad: Callable[[ArrayTree], ArrayTree] | None = None,
    ) -> None:
        step = jax.lax.stop_gradient(step)
        inputs = Hoisted(grad or smooth, x), Hoisted(prox, x, step)
        self._set(inputs=inputs, step=step, trusted=trusted, has_grad=grad is not None)

    def solution(self, x: ArrayTree) -> ArrayTree:
        """x, with derivatives of every order."""
        return _solution(self, x)

    def minimum(self, objective: Callable[[ArrayTree], Array], x: ArrayTree) -> Array:
        """`objective(x)` for the objective f + Ψ, at an x from `solution`.

        Its first derivative needs no linear system, so it holds where the solution is not unique too.
        """
        return _minimum(self, Hoisted(objective, x), x)

    def _descend(self, x: ArrayTree) -> ArrayTree:
        """t∇f(x)."""
        gradient = self.inputs[0](x) if self.has_grad else jax.grad(self.inputs[0])(x)
        return jax.tree.map(
            lambda t, g, like: t * jnp.conj(jnp.asarray(g, like.dtype)), self._steps(x), gradient, x
        )

    def _prox(self, v: ArrayTree) -> ArrayTree:
        return self.inputs[1](v, self.step)

    def _steps(self, x: ArrayTree) -> ArrayTree:
        return jax.tree.broadcast(self.step, x)


@jax.custom_jvp
def _solution(condition: Optimality, x: ArrayTree) -> ArrayTree:
    return x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@at_full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[ArrayTree, ArrayTree]:
    condition, x = primals[0], _solution(*primals)
    rhs, nudge = _vary(
        lambda varied: varied._prox(tree.sub(x, varied._descend(x))), condition, tangents[0]
    )
    descent, step_hessian = jax.linearize(condition._descend, x)
    _, prox_jacobian = jax.linearize(condition._prox, tree.sub(x, descent))

    # In the variables x/√t, both D and tH are symmetric.
    steps = condition._steps(x)
    longest = tree.largest(steps)
    root = jax.tree.map(lambda t: jnp.sqrt(t / longest), steps)
    grow, shrink = (functools.partial(jax.tree.map, op) for op in (jnp.multiply, jnp.divide))
    jacobian, hessian = (
        lambda z, m=m: shrink(m(grow(z, root)), root) for m in (prox_jacobian, step_hessian)
    )
    product = functools.partial(tangent.apply, jacobian, hessian)
    solve = functools.partial(tangent.solve_checked, jacobian, hessian, condition.trusted)
    return x, grow(_solved_or_nan(product, solve, shrink(rhs, root), nudge), root)


@jax.custom_jvp
def _minimum(condition: Optimality, objective: Hoisted, x: ArrayTree) -> Array:
    return objective(x)


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@at_full_precision
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem. Only the prox moves x, as it must where a constraint moves."""
    condition, objective, x = primals
    v = tree.sub(x, condition._descend(x))

    def moved(varied: tuple[Optimality, Hoisted]) -> Array:
        end = varied[0]._prox(v)
        return varied[1](tree.add(x, tree.sub(end, condition._prox(v))))

    rate, nudge = _vary(moved, (condition, objective), tangents[:2])
    return _minimum(*primals), _solved_or_nan(
        lambda same: same, lambda same, _: (same, condition.trusted), rate, nudge
    )


def _vary(function: Callable[[Any], Any], inputs: Any, tangents: Any) -> tuple[Any, Array]:
    """The tangent of `function(inputs)`, and a zero that depends on the tangent of every input."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    moving = {
        i: dot
        for i, dot in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(dot, SymbolicZero)
    }
    moving = {i: dot for i, dot in moving.items() if dot.dtype != jax.dtypes.float0}

    def of_moving(moved: dict[int, Any]) -> Any:
        return function(structure.unflatten([moved.get(i, leaf) for i, leaf in enumerate(leaves)]))

    _, rate = jax.jvp(of_moving, ({i: leaves[i] for i in moving},), (moving,))
    return rate, _zero_from(moving)


def _solved_or_nan(
    product: tangent.Linear,
    solve: Callable[[Any, bool], tuple[Any, Array]],
    rhs: ArrayTree,
    nudge: Array,
) -> Any:
    """δ with `product(δ) = rhs`. `solve(rhs, transposed)` returns it, and whether it is sound.

    In reverse mode a prox masks the NaN of a dead coordinate, which would pass for a derivative of 0.
    Adding `nudge` to the right-hand side carries the NaN back to every input.
    """

    def forward(rhs: ArrayTree) -> ArrayTree:
        delta, sound = solve(rhs, False)
        return tree.scale(jnp.where(sound, 1, jnp.nan), delta)

    def backward(cotangent: ArrayTree) -> ArrayTree:
        adjoint, sound = solve(jax.tree.map(jnp.conj, cotangent), True)
        # A result that nobody uses, such as a lane masked out of a loss, spoils nothing.
        sound |= tree.largest(cotangent) == 0
        return tree.scale(jnp.where(sound, 1, jnp.nan), jax.tree.map(jnp.conj, adjoint))

    # At second order, JAX fails on a right-hand side of which only some leaves have a tangent.
    shared = _zero_from(rhs)
    nudge = sharding.averaged(nudge, shared) + shared
    return sharding.linear_solve(
        jax.tree.map(lambda leaf: leaf + nudge.astype(leaf.dtype), rhs), product, forward, backward
    )


def _zero_from(tangents: Any) -> Array:
    return sum(
        (jnp.sum(0 * dot.real).astype(jnp.float32) for dot in jax.tree.leaves(tangents)),
        jnp.float32(0),
    )
