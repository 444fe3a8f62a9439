"""The one line search: a prox-gradient trial, and the estimate of L that it adjusts."""

from typing import NamedTuple

import jax.numpy as jnp
from chex import ArrayTree
from jax import Array

from jaxgmm._composite import Change
from jaxgmm._core import tree
from jaxgmm._core.checks import static_real
from jaxgmm._problem import DescentTest, Iterate, Linearization, Point, Problem, ProxGradStep

# A trial that overflowed says only that the step was far too long.
_OVERFLOW_FACTOR = 16.0


class Search(NamedTuple):
    lipschitz: Array  # the last L that was accepted, or the next to try after a rejection
    noise: Array  # the rounding error observed in f
    retrying: Array


class Trial(NamedTuple):
    accepted: Array
    finite: Array
    grads: Array  # beyond the tangent's own
    slope: Linearization
    iterate: Iterate  # the paper's T_L(y)
    move: Point
    gauge: ProxGradStep
    change: Change  # of F, from the method's last iterate
    noise: Array


class LineSearch(NamedTuple):
    up: float  # the paper's r_u
    down: float  # r_d

    @classmethod
    def checked(cls, up: float, down: float) -> "LineSearch":
        return cls(
            static_real(
                "lipschitz_up", up, lambda r: (r > 1) & (r < jnp.inf), "finite and above 1"
            ),
            static_real("lipschitz_down", down, lambda r: (r > 0) & (r <= 1), "in (0, 1]"),
        )

    def propose(self, search: Search, mu_psi: Array | None = None) -> Array:
        """The next L to try. Far below μ_Ψ it would change no step, and products with 1/L would overflow."""
        limits = jnp.finfo(search.lipschitz.dtype)
        lowered = jnp.maximum(self.down * search.lipschitz, limits.tiny * 2**10)
        lipschitz = jnp.where(search.retrying, search.lipschitz, lowered)
        return lipschitz if mu_psi is None else jnp.maximum(lipschitz, limits.eps * mu_psi)

    def update(self, search: Search, trial: Trial, live: Array) -> Search:
        factor = jnp.where(
            trial.accepted, 1, jnp.where(trial.finite, self.up, max(self.up, _OVERFLOW_FACTOR))
        )
        return tree.select(
            live, Search(trial.gauge.lipschitz * factor, trial.noise, ~trial.accepted), search
        )


def start_search(lipschitz: Array) -> Search:
    return Search(lipschitz, jnp.zeros_like(lipschitz), jnp.bool_(False))


def prox_gradient(
    problem: Problem, x: ArrayTree, gradient: ArrayTree, lipschitz: Array
) -> tuple[ArrayTree, ArrayTree]:
    """T_L, and the subgradient of Ψ there."""
    step = 1 / lipschitz
    v = tree.add_scaled(x, -step, gradient)
    end = problem.penalty.prox(v, step)
    return end, tree.scale(lipschitz, tree.sub(v, end))


def try_step(
    problem: Problem,
    state_iterate: Iterate,
    search: Search,
    slope: Linearization,
    lipschitz: Array,
    live: Array,
    proposal: tuple[ArrayTree, ArrayTree, Array] | None = None,
) -> Trial:
    """Takes the prox-gradient step from a tangent, and tests f against its upper bound there.

    A `proposal` takes its place: an output of the prox, its subgradient, and room above the bound.
    """
    x, subgradient, room = proposal or (
        *prox_gradient(problem, slope.point.x, slope.gradient, lipschitz),
        0,
    )
    end, move = problem.walk(slope.point, x)
    energy = tree.quadratic_form(move.x, lipschitz)
    allowed = energy / 2 + room
    bend = problem.bregman(slope, end, move, DescentTest(allowed, lipschitz, search.noise), live)
    iterate = Iterate(end, bend.smooth, problem.penalty.remember(x, subgradient))
    change = problem.change(slope, state_iterate, iterate, subgradient)
    change = change._replace(noise=change.noise + bend.noise)
    finite = jnp.isfinite(bend.smooth + bend.excess + energy)
    gauge = ProxGradStep(move.x, lipschitz, energy, curvature(bend.excess, energy, lipschitz))
    accepted = live & finite & (bend.excess <= allowed)
    return Trial(accepted, finite, bend.grads, slope, iterate, move, gauge, change, bend.noise)


def curvature(excess: Array, energy: Array, lipschitz: Array) -> Array:
    moved = energy > 0
    return jnp.where(moved, lipschitz * jnp.abs(2 * excess / jnp.where(moved, energy, 1)), -1)


def along(gauge: ProxGradStep, direction: ArrayTree) -> Array:
    """L⟨move, direction⟩. It reuses the scaled move from which the energy came, and so needs no new vector."""
    root = jnp.sqrt(gauge.lipschitz)
    return root * tree.inner(tree.scale(root, gauge.move), direction)


prox_step = prox_gradient
