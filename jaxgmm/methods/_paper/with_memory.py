"""What the methods that keep cuts share."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxgmm._core.checks import one_of, static_int, static_real
from jaxgmm._core.node import static
from jaxgmm._jax.lanes import if_any
from jaxgmm._objective.problem import Linearization, Point, Problem
from jaxgmm.methods._bundle.buffer import REPLACEMENTS
from jaxgmm.methods._bundle.simplex import SOLVERS, InnerSolver
from jaxgmm.methods._line_search import LineSearch, Search
from jaxgmm.methods._method import Method

MAX_MEMORY = 128
_MOST_INNER_STEPS = 100_000


class BundleMethod(Method):
    _capacity: int = static()  # the paper's m
    _replacement: str = static()
    _inner: InnerSolver = static()
    _line_search: LineSearch = static()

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
        steps = default_steps[name] if steps is None else steps
        solver = InnerSolver(
            name=name,
            steps=static_int("inner_steps", steps, 0, _MOST_INNER_STEPS),
            tol=static_real(
                "inner_tol", 0 if tol is None else tol, lambda t: t >= 0, "non-negative"
            ),
        )
        self._set(
            _capacity=static_int("memory", memory, 1, MAX_MEMORY),
            _replacement=one_of("replace", replace, REPLACEMENTS),
            _inner=solver,
        )

    def _arguments(self) -> dict[str, Any]:
        return {
            "memory": self._capacity,
            "replace": self._replacement,
            "inner": self._inner.name,
            "inner_steps": self._inner.steps,
            "inner_tol": self._inner.tol,
            **self._line_search.arguments(),
        }

    @property
    def _keeps_cuts(self) -> bool:
        return self._capacity > 1


def linearize_unless_known(
    problem: Problem, search: Search, known: Linearization, point: Point, live: Array
) -> tuple[Linearization, Array]:
    """For a method whose trials all start at its iterate: a rejected one needs no new gradient."""
    is_waiting = search.pending is not None and search.pending.is_waiting
    needed = live & (~search.retrying | is_waiting)
    return if_any(needed, lambda _: problem.linearize(point), known), needed.astype(jnp.int32)
