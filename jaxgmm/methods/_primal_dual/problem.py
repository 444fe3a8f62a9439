"""F = f + g + Σ h(Kx), and its Lagrangian f(x) + g(x) + Σ ⟨u, Kx⟩ − h*(u)."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxgmm._core import tree
from jaxgmm._core.node import ArrayTree, static
from jaxgmm._objective.capabilities import Term
from jaxgmm._objective.composite import Composite
from jaxgmm._objective.penalty import onto_domain
from jaxgmm._objective.problem import Iterate, Linearization, Point, Problem

# A list with an entry for each term.
ByTerm = list[Any]


class DualStep(NamedTuple):
    dual: ArrayTree  # u
    contact: ArrayTree  # a point at which u is a subgradient of h


class SplitProblem(Problem):
    """`penalty` is g alone, so whatever takes prox-gradient steps finds a closed form."""

    whole: Problem  # it supplies f
    terms: tuple[Term, ...] = static()
    sets: tuple[Composite, ...]  # on x itself, beside any in g

    def __init__(self, whole: Problem, x: ArrayTree) -> None:
        simple, terms, sets = whole.penalty.splitting(x)
        self._set(penalty=simple, whole=whole, terms=terms, sets=sets)

    def embed(self, x: ArrayTree) -> Point:
        return Point(x, None)

    def linearize(self, point: Point) -> Linearization:
        return self.whole.linearize_at(point.x)._replace(point=point)

    def value(self, iterate: Iterate) -> Array | None:
        """A constraint on Kx holds only to the tolerance, so h is taken where it is finite."""
        if not self.whole.penalty.has_value:
            return None
        x = iterate.point.x
        values = [
            term.value(onto_domain(term.prox, term.operator(x)))
            for term in self.terms
            if term.value
        ]
        return iterate.smooth + tree.total([self.penalty.value(x), *values])

    def images(self, x: ArrayTree) -> ByTerm:
        return [term.operator(x) for term in self.terms]

    def adjoint(self, duals: ByTerm, like: ArrayTree) -> ArrayTree:
        """Σ Kᵀu."""
        return adjoint(self.images, duals, like)

    def dual_steps(self, duals: ByTerm, images: ByTerm, steps: ByTerm) -> list[DualStep]:
        rows = zip(self.terms, duals, images, steps, strict=True)
        return [dual_prox(term, tree.add_scaled(u, step, z), step) for term, u, z, step in rows]

    def augmentation(self, x: ArrayTree, duals: ByTerm, steps: ByTerm) -> tuple[Array, ByTerm]:
        """What the augmented Lagrangian adds to f + g, and the duals whose adjoint is its gradient.

        It is smooth in x. Whatever the duals are, the minimum of the whole is at most F*.
        """
        images = self.images(x)
        moved = self.dual_steps(duals, images, steps)
        values = []
        for term, u, z, step, (_, contact) in zip(
            self.terms, duals, images, steps, moved, strict=True
        ):
            slack = tree.sub(z, contact)
            # Up to a constant, a subgradient bounds an unknown h from below.
            at_contact = term.value(contact) if term.value else tree.inner(u, contact)
            values += [jnp.where(jnp.isinf(at_contact), 0, at_contact)]
            values += [tree.inner(u, slack), tree.quadratic_form(slack, step) / 2]
        return tree.total(values), [step.dual for step in moved]


def adjoint(operator: Any, image: ArrayTree, like: ArrayTree) -> ArrayTree:
    """Kᵀu in the real inner product. For complex numbers, JAX's transpose lacks the conjugates."""
    _, transposed = jax.vjp(operator, tree.zeros_like(like))
    return optax.tree.conj(transposed(optax.tree.conj(image))[0])


def pull_of(duals: ByTerm, norms: ByTerm) -> Array:
    """Σ ‖K‖‖u‖, the size of some duals in the units of a gradient."""
    return tree.total([norm * tree.norm(dual) for dual, norm in zip(duals, norms, strict=True)])


def dual_prox(term: Term, v: ArrayTree, step: Array) -> DualStep:
    """The prox of h*, by Moreau's identity."""
    scaled = tree.scale(1 / step, v)
    contact = term.prox(scaled, 1 / step)
    return DualStep(dual=tree.scale(step, tree.sub(scaled, contact)), contact=contact)
