"""The face of Ψ that a prox-gradient step picks, and a quasi-Newton step along it.

As in L-BFGS-B, a first-order step decides which coordinates are free, and the model is minimised
over those. Here that step is the prox's, and the result goes through the prox again.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree
from jaxgmm._jax.lanes import while_any
from jaxgmm._jax.platform import Platform, with_plan
from jaxgmm._jax.reductions import merged
from jaxgmm._objective.problem import Linearization, Problem, ProxGradStep
from jaxgmm.methods._bundle.pairs import Pairs, newton_move
from jaxgmm.methods._line_search import Candidate

# The model is minimised again once the prox has shown which coordinates the step stops on. Where
# a loop would wait for the host, a fixed number of rounds is cheaper than asking if one is needed.
_MOST_ROUNDS = 3
_FIXED_ROUNDS = 2
# A subgradient shortened by this factor lies inside a kink at 0, if there is one.
_INSIDE = 0.99


class Base(NamedTuple):
    """Where trials start: a linearization, and the prox-gradient step from it."""

    linearization: Linearization
    lipschitz: Array
    decrement: Array
    end: ArrayTree
    subgradient: ArrayTree  # at `end`
    free: ArrayTree  # the coordinates of `end` that the prox does not hold fixed

    @property
    def gradient(self) -> ArrayTree:
        """The gradient of F along the face."""
        return tree.add(self.linearization.gradient, self.subgradient)

    def step(self, curvature: Array) -> ProxGradStep:
        move = tree.sub(self.end, self.linearization.point.x)
        return ProxGradStep(move, self.lipschitz, self.decrement, curvature)


class _Round(NamedTuple):
    free: ArrayTree
    v: ArrayTree
    x: ArrayTree  # the prox of v
    rounds_left: Array


def base_at(
    problem: Problem, linearization: Linearization, lipschitz: Array, end: Candidate
) -> Base:
    """The base whose prox-gradient step ends at `end`."""
    x = linearization.point.x

    def free_coordinates(part: Any, old: Any, new: Any, subgradient: Any) -> Any:
        if part is not None and part._faces is not None:
            return jnp.broadcast_to(part._faces.at(new).free, new.shape)
        # Any prox shows a fixed coordinate by pushing it back to 0, or to where it was.
        return jax.tree.map(lambda a, b, g: (g == 0) | ((b != 0) & (b != a)), old, new, subgradient)

    return Base(
        linearization=linearization,
        lipschitz=lipschitz,
        decrement=tree.quadratic_form(tree.sub(end.x, x), lipschitz),
        end=end.x,
        subgradient=problem.penalty.map(exact_subgradient, *end),
        free=problem.penalty.map(free_coordinates, x, *end),
    )


def exact_subgradient(part: Any, x: Any, subgradient: Any) -> Any:
    """Read off the prox, a subgradient has an error of eps·L·|x|, which swamps flat directions."""
    if part is None or part._faces is None:
        return subgradient
    face = part._faces.at(x)
    return jnp.where(face.free, face.gradient.astype(subgradient.dtype), subgradient)


def gradient_change(old: Base, new: Base) -> ArrayTree:
    """The change in the gradient of F, without the jumps of Ψ's subgradient across kinks."""

    def stays_smooth(was_free: Array, is_free: Array, before: Array, after: Array) -> Array:
        return was_free & is_free & _aligned(before, after)

    is_smooth = jax.tree.map(stays_smooth, old.free, new.free, old.end, new.end)
    of_penalty = tree.masked(is_smooth, tree.sub(new.subgradient, old.subgradient))
    return tree.add(tree.sub(new.linearization.gradient, old.linearization.gradient), of_penalty)


def propose(problem: Problem, pairs: Pairs, base: Base, fraction: Array, live: Array) -> Candidate:
    """The point at this fraction of the way from the prox-gradient step to Newton's."""
    step = 1 / base.lipschitz
    plain = tree.sub(base.end, base.linearization.point.x)
    # The prox maps a point plus this back to the point, for as long as that stays on the face.
    offset = tree.scale(step, base.subgradient)

    @jax.jit
    @merged
    def one_round(old: _Round, live: Array) -> _Round:
        forced = tree.add_scaled(plain, 1 / fraction, tree.sub(old.x, base.end))
        beyond = tree.sub(newton_move(pairs, base.gradient, old.free, forced), plain)
        target = tree.add_scaled(base.end, fraction, beyond)
        v = tree.where(old.free, tree.add(target, offset), old.v)

        # A coordinate that would cross 0 stops there if Ψ has a kink at 0, which the prox can tell.
        crosses = jax.tree.map(_crosses_zero, old.free, base.end, target, offset)
        inside = tree.where(crosses, tree.scale(_INSIDE, offset), v)
        held = problem.penalty.prox(inside, step)
        stops = jax.tree.map(lambda crossing, leaf: crossing & (leaf == 0), crosses, held)
        v = tree.where(stops, inside, v)
        x = problem.penalty.prox(v, step)

        caught = jax.tree.map(_is_caught, old.free, stops, offset, v, x)
        new = _Round(
            free=jax.tree.map(jnp.logical_xor, old.free, caught),
            v=v,
            x=x,
            rounds_left=jnp.where(tree.any(caught), old.rounds_left - 1, 0),
        )
        return tree.select(live, new, old)

    def all_rounds(fixed_count: int | None, first: _Round) -> tuple[ArrayTree, ArrayTree]:
        last = first
        if fixed_count is None:
            last = while_any(lambda now: now.rounds_left > 0, one_round, first)
        for _ in range(fixed_count or 0):
            last = one_round(last, live)
        return last.v, last.x

    rounds = jnp.where(live, jnp.int32(_MOST_ROUNDS), 0)
    first = _Round(base.free, tree.add(base.end, offset), base.end, rounds)
    v, x = with_plan(_fixed_rounds, all_rounds, first)
    return Candidate(x, subgradient=tree.scale(base.lipschitz, tree.sub(v, x)))


def _fixed_rounds(target: Platform) -> int | None:
    return _FIXED_ROUNDS if target.is_accelerator else None


def _crosses_zero(free: Array, start: Array, target: Array, offset: Array) -> Array:
    return free & ~_aligned(target, start) & (offset != 0)


def _is_caught(free: Array, stops: Array, offset: Array, v: Array, x: Array) -> Array:
    """Stopped at a kink, or moved by the prox although Ψ was flat there: that is a bound."""
    return stops | (free & (offset == 0) & (x != v))


def _aligned(a: Array, b: Array) -> Array:
    """Whether both lie on the same side of 0. Their plain product could underflow."""
    return (a * jnp.conj(jnp.sign(b))).real > 0
