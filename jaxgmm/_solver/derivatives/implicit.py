"""The one derivative rule: the implicit function theorem on x = prox(x − t∇f(x), t).

A solve runs `frozen`, and `Optimality` then gives its result the derivatives of an exact solution.
Until somebody differentiates, it only finds what f and the prox close over, by a trace of each, and
adds nothing to the program. The fixed point is that of Blondel et al., "Efficient and Modular
Implicit Differentiation" (2022).
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxgmm._certify.tolerances import tolerances
from jaxgmm._certify.verdict import has_failed
from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree, Node, static
from jaxgmm._core.status import Status
from jaxgmm._jax import sharding, tracing
from jaxgmm._jax.arguments import at_full_precision
from jaxgmm._jax.closure import Hoisted
from jaxgmm._solver.derivatives import reverse, saddle, tangent


class Trust(Node):
    """Whether the result of a solve has derivatives. Where it has none, they are NaN.

    A `strict` one needs an accurate solution and an accurate linear solve. Otherwise any solve
    that has not failed will do.
    """

    granted: Array
    strict: bool = static()

    def __init__(
        self, status: Array, residual: Array, strict: bool, is_split: bool = False
    ) -> None:
        granted = ~has_failed(status)
        if strict:
            # A solve that was asked for more digits than there are is as good as any.
            defaults = tolerances(residual.dtype)
            is_accurate = residual <= (defaults.saddle if is_split else defaults.differentiable)
            granted &= is_accurate | (status == Status.CONVERGED)
        self._set(granted=granted, strict=strict)


class Optimality(Node):
    """The condition that a solution meets. Its functions may close over whatever is differentiated.

    Args:
        x: The solution, as a constant.
        smooth: f.
        prox: `prox(v, step)`.
        step: About 1/L, within a factor of ten or so. It may be a pytree like x with a step for
            each coordinate, if the prox takes one: that preconditions the linear system.
        trust: Whether x has derivatives.
        grad: What `jax.grad(smooth)` would return, if autodiff is not to be used.
        magnification: If given, x is a pair of a point and its duals, and `grad` their field,
            whose Jacobian is symmetric but for the sign of the duals' rows. It is ‖K‖‖u‖ over the
            norm of ∇f, which shows how ill-conditioned K is there.
    """

    smooth_or_grad: Hoisted
    prox: Hoisted
    step: Any
    trust: Trust
    magnification: Array | None
    has_grad: bool = static()

    def __init__(
        self,
        x: ArrayTree,
        smooth: Callable[[ArrayTree], Array],
        prox: Callable[[ArrayTree, Any], ArrayTree],
        step: Any,
        trust: Trust,
        grad: Callable[[ArrayTree], ArrayTree] | None = None,
        magnification: Array | None = None,
    ) -> None:
        step = jax.lax.stop_gradient(step)
        self._set(
            smooth_or_grad=Hoisted(grad or smooth, x),
            prox=Hoisted(prox, x, step),
            step=step,
            trust=trust,
            has_grad=grad is not None,
            magnification=magnification,
        )

    def solution(self, x: ArrayTree) -> ArrayTree:
        """x, with derivatives of every order."""
        return _solution(self, x)

    def minimum(self, objective: Callable[[ArrayTree], Array], x: ArrayTree) -> Array:
        """`objective(x)` for the objective f + Ψ, at an x from `solution`.

        Its first derivative needs no linear system, so it holds where x is not unique too.
        """
        # Under `jit` it is one equation, so evaluating it does not replay the trace.
        return _minimum(self, Hoisted(jax.jit(lambda x: objective(x)), x), x)

    def _gradient(self, x: ArrayTree) -> ArrayTree:
        grad = self.smooth_or_grad if self.has_grad else jax.grad(self.smooth_or_grad)
        # For complex x, the direction of ascent is the conjugate of what JAX returns.
        return jax.tree.map(lambda leaf, like: jnp.conj(jnp.asarray(leaf, like.dtype)), grad(x), x)

    def _gradient_step(self, x: ArrayTree) -> ArrayTree:
        """t∇f(x)."""
        return optax.tree.mul(self._steps(x), self._gradient(x))

    def _prox(self, v: ArrayTree) -> ArrayTree:
        return self.prox(v, self.step)

    def _steps(self, x: ArrayTree) -> ArrayTree:
        return jax.tree.broadcast(self.step, x)


@jax.custom_jvp
def _solution(condition: Optimality, x: ArrayTree) -> ArrayTree:
    return x


@functools.partial(_solution.defjvp, symbolic_zeros=True)
@at_full_precision
def _solution_jvp(primals: Any, tangents: Any) -> tuple[ArrayTree, ArrayTree]:
    """Solves (I − D(I − tH))δ = r, with D the Jacobian of the prox and H the Hessian of f.

    r is the tangent of the proximal gradient step at a fixed x.
    """
    condition = primals[0]
    x = _solution(*primals)

    def prox_gradient_step(varied: Optimality) -> ArrayTree:
        return varied._prox(optax.tree.sub(x, varied._gradient_step(x)))

    rhs, link = _tangent_of(prox_gradient_step, condition, tangents[0])
    gradient_step, step_hessian = jax.linearize(condition._gradient_step, x)
    _, prox_jacobian = jax.linearize(condition._prox, optax.tree.sub(x, gradient_step))
    steps = condition._steps(x)
    is_reverse_only = tracing.is_reverse_only(step_hessian, x)
    if is_reverse_only:
        step_hessian = reverse.step_hessian(condition._gradient, x, steps)
        if condition.magnification is not None:
            step_hessian = saddle.transposed(step_hessian)

    # In the variables x/√t, both D and tH are symmetric.
    longest = tree.largest(steps)
    units = jax.tree.map(lambda step: jnp.sqrt(step) / jnp.sqrt(longest), steps)
    jacobian = _in_units(prox_jacobian, units)
    hessian = _in_units(step_hessian, units)

    def solve(rhs: ArrayTree, transposed: bool) -> tuple[ArrayTree, Array]:
        trust = condition.trust
        system = jacobian, hessian, trust.granted, rhs, transposed
        if condition.magnification is None:
            delta, is_accurate = tangent.solve_checked(*system)
        else:
            delta, is_accurate = saddle.solve_checked(condition.magnification, *system)
        return delta, is_accurate if trust.strict else trust.granted

    product = functools.partial(tangent.apply, jacobian, hessian)
    delta = _solved_or_nan(
        product=reverse.first_order_only(x) if is_reverse_only else product,
        solve=solve,
        rhs=optax.tree.div(rhs, units),
        link=link,
    )
    return x, optax.tree.mul(delta, units)


def _in_units(operator: tangent.Linear, units: ArrayTree) -> tangent.Linear:
    """The similarity transform U⁻¹AU, for a diagonal U."""
    return lambda z: optax.tree.div(operator(optax.tree.mul(z, units)), units)


@jax.custom_jvp
def _minimum(condition: Optimality, objective: Hoisted, x: ArrayTree) -> Array:
    return objective(x)


@functools.partial(_minimum.defjvp, symbolic_zeros=True)
@at_full_precision
def _minimum_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The envelope theorem. Only the prox moves x, as it must where a constraint moves."""
    condition, objective, x = primals
    v = optax.tree.sub(x, condition._gradient_step(x))

    def moved_value(varied: tuple[Optimality, Hoisted]) -> Array:
        varied_condition, varied_objective = varied
        move = optax.tree.sub(varied_condition._prox(v), condition._prox(v))
        return varied_objective(optax.tree.add(x, move))

    rate, link = _tangent_of(moved_value, (condition, objective), tangents[:2])
    # The system is the identity. It is there to make the derivative of a failed solve NaN.
    checked_rate = _solved_or_nan(
        product=lambda same: same,
        solve=lambda same, transposed: (same, condition.trust.granted),
        rhs=rate,
        link=link,
    )
    return _minimum(*primals), checked_rate


def _tangent_of(function: Callable[[Any], Any], inputs: Any, tangents: Any) -> tuple[Any, Array]:
    """The tangent of `function(inputs)`, and a zero that depends on the tangent of every input."""
    structure: Any
    leaves, structure = jax.tree.flatten(inputs)
    moving = {
        index: dot
        for index, dot in enumerate(structure.flatten_up_to(tangents))
        if not isinstance(dot, SymbolicZero) and dot.dtype != jax.dtypes.float0
    }

    def of_moving(moved: dict[int, Any]) -> Any:
        merged = [moved.get(index, leaf) for index, leaf in enumerate(leaves)]
        return function(structure.unflatten(merged))

    _, rate = jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))
    return rate, _zero_from(moving)


def _solved_or_nan(
    product: tangent.Linear,
    solve: Callable[[Any, bool], tuple[Any, Array]],
    rhs: ArrayTree,
    link: Array,
) -> Any:
    """δ with `product(δ) = rhs`. `solve(rhs, transposed)` returns it, and whether it is sound.

    In reverse mode a prox masks the NaN of a coordinate at zero, which would pass for a derivative
    of 0. `link` is a zero that depends on every input, and so carries the NaN back to all of them.
    """

    def forward(rhs: ArrayTree) -> ArrayTree:
        delta, sound = solve(rhs, False)
        return _nan_unless(sound, delta)

    def backward(cotangent: ArrayTree) -> ArrayTree:
        adjoint, sound = solve(optax.tree.conj(cotangent), True)
        # A result that nobody uses, such as a lane masked out of a loss, spoils nothing.
        unused = tree.largest(cotangent) == 0
        return _nan_unless(sound | unused, optax.tree.conj(adjoint))

    # At second order, JAX fails on a right-hand side of which only some leaves have a tangent.
    from_every_leaf = _zero_from(rhs)
    link = sharding.averaged(link, from_every_leaf) + from_every_leaf
    linked = jax.tree.map(lambda leaf: leaf + link.astype(leaf.dtype), rhs)
    return sharding.linear_solve(linked, product, forward, backward)


def _nan_unless(sound: Array, x: ArrayTree) -> ArrayTree:
    return optax.tree.scale(jnp.where(sound, 1, jnp.nan), x)


def _zero_from(tangents: Any) -> Array:
    """A zero that is linear in every leaf."""
    zeros = [jnp.sum(0 * dot.real).astype(jnp.float32) for dot in jax.tree.leaves(tangents)]
    return sum(zeros, jnp.float32(0))
