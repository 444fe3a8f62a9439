"""The face of Ψ that a prox-gradient step picks, and a quasi-Newton step along it that ends in the prox."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._bundle.pairs import Pairs, newton_move
from jaxgmm._core import tree
from jaxgmm._core.lanes import while_any
from jaxgmm._problem import Linearization, Problem, ProxGradStep
from jaxgmm.methods._search import prox_gradient

# The model is minimised again once the prox has shown which coordinates the step runs aground on.
_MOST_ROUNDS = 3
# A subgradient shortened by this factor lies inside a kink at 0, if there is one.
_INSIDE = 0.99


class Base(NamedTuple):
    """A tangent, and the prox-gradient step from it."""

    slope: Linearization
    lipschitz: Array
    end: ArrayTree
    subgradient: ArrayTree  # at `end`
    free: ArrayTree  # the coordinates of `end` that the prox does not pin

    @property
    def gradient(self) -> ArrayTree:
        """Of F along the face."""
        return tree.add(self.slope.gradient, self.subgradient)

    def gauge(self, curvature: Array) -> ProxGradStep:
        move = tree.sub(self.end, self.slope.point.x)
        return ProxGradStep(
            move, self.lipschitz, tree.quadratic_form(move, self.lipschitz), curvature
        )


class _Round(NamedTuple):
    free: ArrayTree
    v: ArrayTree
    x: ArrayTree  # the prox of v
    left: Array


def base_at(problem: Problem, slope: Linearization, lipschitz: Array) -> Base:
    end, subgradient = prox_gradient(problem, slope.point.x, slope.gradient, lipschitz)

    def free(part: Any, old: Any, new: Any, push: Any) -> Any:
        if part is not None and (face := part._face(new)) is not None:
            return jnp.broadcast_to(face.free, new.shape)
        # Any prox shows a pinned coordinate by pushing it back to 0, or to where it was.
        return jax.tree.map(lambda a, b, p: (p == 0) | ((b != 0) & (b != a)), old, new, push)

    def exact(part: Any, new: Any, push: Any) -> Any:
        # Read off the prox, a subgradient has an error of eps·L·|x|, which swamps the flat directions.
        face = None if part is None else part._face(new)
        return (
            push if face is None else jnp.where(face.free, face.gradient, push).astype(push.dtype)
        )

    mask = problem.penalty.map(free, slope.point.x, end, subgradient)
    return Base(slope, lipschitz, end, problem.penalty.map(exact, end, subgradient), mask)


def turn_between(old: Base, new: Base) -> ArrayTree:
    """The change in the gradient of F, without the jumps of Ψ's subgradient across kinks."""
    smooth = jax.tree.map(
        lambda was, now, a, b: was & now & _aligned(a, b), old.free, new.free, old.end, new.end
    )
    of_penalty = tree.masked(smooth, tree.sub(new.subgradient, old.subgradient))
    return tree.add(tree.sub(new.slope.gradient, old.slope.gradient), of_penalty)


def candidate(
    problem: Problem, pairs: Pairs, base: Base, fraction: Array, live: Array
) -> tuple[ArrayTree, ArrayTree]:
    """The point at this fraction of the way from the prox-gradient step to Newton's, and its subgradient."""
    step = 1 / base.lipschitz
    plain, push = tree.sub(base.end, base.slope.point.x), tree.scale(step, base.subgradient)

    def aim(old: _Round, live: Array) -> _Round:
        forced = tree.add_scaled(plain, 1 / fraction, tree.sub(old.x, base.end))
        beyond = tree.sub(newton_move(pairs, base.gradient, old.free, forced), plain)
        target = tree.add_scaled(base.end, fraction, beyond)
        # The prox maps v back to the target for as long as that stays on the face.
        v = _where(old.free, tree.add(target, push), old.v)

        # A coordinate that would cross 0 stops there if Ψ has a kink at 0, which the prox itself can tell.
        crossing = jax.tree.map(
            lambda f, t, e, p: f & ~_aligned(t, e) & (p != 0), old.free, target, base.end, push
        )
        short = _where(crossing, tree.scale(_INSIDE, push), v)
        stopped = jax.tree.map(
            lambda c, held: c & (held == 0), crossing, problem.penalty.prox(short, step)
        )
        v = _where(stopped, short, v)
        x = problem.penalty.prox(v, step)

        caught = jax.tree.map(
            lambda f, s, p, a, b: s | (f & (p == 0) & (a != b)), old.free, stopped, push, x, v
        )
        left = jnp.where(tree.total(jax.tree.map(jnp.any, caught)), old.left - 1, 0)
        return tree.select(
            live, _Round(jax.tree.map(jnp.logical_xor, old.free, caught), v, x, left), old
        )

    first = _Round(
        base.free, tree.add(base.end, push), base.end, jnp.where(live, jnp.int32(_MOST_ROUNDS), 0)
    )
    last = while_any(lambda now: now.left > 0, aim, first)
    return last.x, tree.scale(base.lipschitz, tree.sub(last.v, last.x))


def _aligned(a: Array, b: Array) -> Array:
    """Whether both lie on the same side of 0. Their plain product could underflow."""
    return (a * jnp.conj(jnp.sign(b))).real > 0


def _where(mask: ArrayTree, a: ArrayTree, b: ArrayTree) -> ArrayTree:
    return jax.tree.map(jnp.where, mask, a, b)
