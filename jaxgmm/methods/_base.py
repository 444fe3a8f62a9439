"""What a method is: immutable settings with a pure `_init` and `_step`."""

from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxgmm._bundle import buffer
from jaxgmm._bundle.simplex import SOLVERS, InnerSolver
from jaxgmm._composite import Change
from jaxgmm._core import tree
from jaxgmm._core.checks import is_traced, one_of, real_scalar, static_int, static_real
from jaxgmm._node import Node
from jaxgmm._problem import Iterate, Linearization, Problem, ProxGradStep
from jaxgmm.methods._search import LineSearch, Search, Trial

MAX_MEMORY = 128


class MethodState(NamedTuple):
    iterate: Iterate
    search: Search
    guarantee: Array  # the paper's A: F(iterate) − F* ≤ ‖start of the run − x*‖² / 2A
    memory: Any  # the method's own


class StepReport(NamedTuple):
    """What one pass did. Only `accepted`, `finite` and the counts mean anything after a rejected one."""

    accepted: Array
    finite: Array
    grads: Array
    inner_steps: Array
    linearization: Linearization  # the latest
    step: ProxGradStep  # the prox-gradient step from it
    change: Change  # of F, from the last iterate to this one
    restarted: Array
    noise: Array  # the rounding error observed in f


class Method(Node):
    """A minimisation method, for the `method` argument of a solve."""

    _order: ClassVar[int | None] = None  # p, where the guarantee grows as kᵖ; None if none is kept
    _moduli: ClassVar[tuple[str, ...]] = ()  # leaves that must be finite and non-negative
    _capacity: int = 1  # the paper's m
    _line_search: LineSearch

    def _init(self, problem: Problem, slope: Linearization, search: Search) -> MethodState:
        """The state at a feasible point."""
        iterate = problem.first_iterate(slope)
        return MethodState(
            iterate, search, jnp.zeros_like(search.lipschitz), self._memory(iterate, slope, search)
        )

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Any:
        raise NotImplementedError

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        """One trial. If it is rejected only the search changes, and if `live` is false nothing does."""
        raise NotImplementedError

    def _restart(self, state: MethodState, where: Array, soft: bool) -> MethodState:
        """Begins a new run at the iterate."""
        raise NotImplementedError

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        """Swaps in a point at which F is lower, by `-change` at least. The guarantee stands."""
        return state._replace(iterate=tree.select(where, iterate, state.iterate))

    def _inherit(self, state: MethodState, earlier: MethodState) -> MethodState:
        """A new state, with what is still true of one on a problem with the same curvature."""
        return state

    def _answer(self, state: MethodState) -> Iterate:
        """The output of the prox that a solve returns."""
        return state.iterate

    def _bound(self, problem: Problem, state: MethodState) -> Array:
        """A proven bound on F(answer) − F*."""
        return jnp.full_like(state.guarantee, jnp.inf)

    def _growth(self, state: MethodState) -> Array:
        """The growth parameter μ that the method works with, or 0."""
        return jnp.zeros_like(state.guarantee)

    def _agnostic(self) -> "Method":
        """This method, taking an unstated μ_Ψ for 0."""
        return self

    def _check(self, problem: Problem) -> None:
        """Raises if the method needs more of the problem than it has."""

    def _valid(self) -> Array:
        moduli = [getattr(self, name) for name in self._moduli]
        return jnp.all(
            jnp.array([jnp.isfinite(mu) & (mu >= 0) for mu in moduli if mu is not None], bool)
        )


class BundleMethod(Method):
    """A method that keeps cuts."""

    _replacement: str
    _inner: InnerSolver

    def _configure(
        self,
        memory: int,
        replace: str,
        inner: str | None,
        steps: int | None,
        tol: float | None,
        **default_steps: int,
    ) -> None:
        name = one_of("inner", "pairwise" if inner is None else inner, SOLVERS)
        solver = InnerSolver(
            name,
            default_steps[name] if steps is None else static_int("inner_steps", steps, 0, 100_000),
            0.0 if tol is None else static_real("inner_tol", tol, lambda t: t >= 0, "non-negative"),
        )
        self._set(
            _capacity=static_int("memory", memory, 1, MAX_MEMORY),
            _replacement=one_of("replace", replace, buffer.REPLACEMENTS),
            _inner=solver,
        )


def report(trial: Trial, *, inner_steps: Any = 0, grads: Any = 1) -> StepReport:
    """The report of a pass that ends on its trial point."""
    counts = trial.grads + jnp.asarray(grads, jnp.int32), jnp.asarray(inner_steps, jnp.int32)
    return StepReport(
        trial.accepted,
        trial.finite,
        *counts,
        trial.slope,
        trial.gauge,
        trial.change,
        jnp.bool_(False),
        trial.noise,
    )


def modulus(name: str, value: Any) -> Any:
    """A checked μ, or None for a plain 0, so that its terms drop out of the program."""
    if value is None:
        return None
    mu = real_scalar(name, value, lambda mu: (mu >= 0) & (mu < jnp.inf), "finite and non-negative")
    return mu if is_traced(mu) or mu > 0 else None


def penalty_modulus(given: Any, from_penalty: bool, problem: Problem, state: MethodState) -> Array:
    """μ_Ψ."""
    if from_penalty:
        return problem.penalty.modulus(state.iterate.point.x)
    return jnp.asarray(0 if given is None else given, state.guarantee.dtype)
