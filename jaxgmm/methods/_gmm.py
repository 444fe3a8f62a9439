"""The gradient method with memory: the paper's Algorithm 1."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._bundle import buffer, simplex
from jaxgmm._bundle.buffer import Bundle
from jaxgmm._composite import Change
from jaxgmm._core import tree
from jaxgmm._core.checks import real_scalar
from jaxgmm._core.lanes import if_any, while_any
from jaxgmm._problem import Iterate, Linearization, Problem, epsilon
from jaxgmm.methods._base import (
    BundleMethod,
    MethodState,
    StepReport,
    modulus,
    penalty_modulus,
    report,
)
from jaxgmm.methods._search import LineSearch, Search, Trial, try_step


class Model(NamedTuple):
    slope: Linearization  # at the iterate, shared by all trials of a step
    proximal: Iterate  # the last prox-gradient point; the iterate itself is dense
    step: Array  # the paper's a
    bundle: Bundle | None  # None without memory


class _Stride(NamedTuple):
    """The step search, which holds the prox-gradient point until it finds a longer step."""

    step: Array
    iterate: Iterate
    change: Change
    searching: Array
    inner_steps: Array


class GMM(BundleMethod):
    """The gradient method with memory, which is not accelerated and never increases F.

    After each prox-gradient step it searches for a longer one on the model of stored cuts.

    Args:
        memory: Cuts kept, up to 128. With 1 the method is proximal gradient. More need Ψ's value.
        replace: Which cut a new one replaces: the oldest (`"cyclic"`) or the steepest (`"max_norm"`).
        mu_psi: A lower bound on the strong convexity of Ψ. `None` reads it from the penalty, and
            means 0 inside `Restarted`.
        lower_bound: A number known not to exceed the minimum of F. It is kept as a permanent cut.
        lipschitz_up: The factor on L after a rejected trial, and the divisor of a rejected step.
        lipschitz_down: The factor on L, and the divisor of the step, before each iteration.
        inner: The solver of the inner problem: `"pairwise"`, or the paper's `"fgm"`.
        inner_steps: The most steps that it takes.
        inner_tol: The accuracy, in the units of F, at which it stops sooner.
    """

    _leaves = ("_mu_psi", "_lower_bound")
    _moduli = ("_mu_psi",)
    _order = 1
    _mu_psi: Any
    _lower_bound: Any
    _reads_penalty: bool

    def __init__(
        self,
        memory: int = 16,
        *,
        replace: str = "cyclic",
        mu_psi: ArrayLike | None = None,
        lower_bound: ArrayLike | None = None,
        lipschitz_up: float = 2.0,
        lipschitz_down: float = 0.9,
        inner: str | None = None,
        inner_steps: int | None = None,
        inner_tol: float | None = None,
    ) -> None:
        self._configure(memory, replace, inner, inner_steps, inner_tol, pairwise=16, fgm=100)
        if lower_bound is not None:
            lower_bound = real_scalar(
                "lower_bound", lower_bound, lambda b: b < jnp.inf, "a number below inf"
            )
            if memory == 1:
                raise ValueError(
                    "lower_bound needs a memory of 2 or more: with 1 there is no model to hold it"
                )
        self._set(
            _mu_psi=modulus("mu_psi", mu_psi),
            _reads_penalty=mu_psi is None,
            _lower_bound=lower_bound,
            _line_search=LineSearch.checked(lipschitz_up, lipschitz_down),
        )

    def _agnostic(self) -> "GMM":
        return self._replace(_reads_penalty=False)

    def _check(self, problem: Problem) -> None:
        if self._capacity > 1 and not problem.penalty.has_value:
            raise ValueError(
                "GMM needs the penalty's value, which a bare prox does not give: "
                "pass prox.Custom(prox, value), or use AGMM"
            )

    def _valid(self) -> Array:
        return super()._valid() & (self._lower_bound is None or self._lower_bound < jnp.inf)

    def _memory(self, iterate: Iterate, slope: Linearization, search: Search) -> Model:
        step = 1 / search.lipschitz
        bundle = buffer.empty(iterate.point, self._capacity, step) if self._capacity > 1 else None
        return Model(slope, iterate, step, bundle)

    def _step(
        self, problem: Problem, state: MethodState, live: Array
    ) -> tuple[MethodState, StepReport]:
        slope, _, step, bundle = state.memory
        mu_psi = penalty_modulus(self._mu_psi, self._reads_penalty, problem, state)
        lipschitz = self._line_search.propose(state.search, mu_psi)
        trial = try_step(problem, state.iterate, state.search, slope, lipschitz, live)
        shortest = 1 / (lipschitz + mu_psi)

        stride = _Stride(shortest, trial.iterate, trial.change, trial.accepted, jnp.int32(0))
        if bundle is not None:
            offset = trial.change.bound + trial.gauge.decrement / (2 * lipschitz * shortest)
            cuts = buffer.add(
                bundle,
                tree.scale(-1 / shortest, trial.move),
                offset,
                shortest,
                descent=trial.move.x,
            )
            cuts = _without_false(self._with_floor(problem, state.iterate, cuts), trial.change)
            stride = self._lengthen(
                problem, state.iterate, trial, cuts, stride, step / self._line_search.down
            )
            cuts = buffer.recentre(cuts, tree.sub(stride.iterate.point.x, state.iterate.point.x))
            cuts = buffer.rebase(cuts, stride.change.bound)
            bundle = buffer.commit(trial.accepted, cuts, bundle, self._replacement)

        slope = if_any(trial.accepted, lambda _: problem.linearize(stride.iterate.point), slope)
        search = self._line_search.update(state.search, trial, live)
        model = Model(slope, trial.iterate, stride.step, bundle)
        new = MethodState(stride.iterate, search, state.guarantee + stride.step, model)
        old = state._replace(search=search, memory=state.memory._replace(bundle=bundle))
        done = report(
            trial._replace(change=stride.change),
            inner_steps=stride.inner_steps,
            grads=trial.accepted,
        )
        return tree.select(trial.accepted, new, old), done

    def _with_floor(self, problem: Problem, iterate: Iterate, cuts: Bundle) -> Bundle:
        if self._lower_bound is None:
            return cuts
        value = problem.value(iterate)
        assert value is not None
        offset = jnp.asarray(self._lower_bound, cuts.unit.dtype) - value
        floor = buffer.at_standing(cuts)
        filled = jnp.where(floor, jnp.isfinite(offset), cuts.filled)
        return cuts._replace(offsets=jnp.where(floor, offset, cuts.offsets), filled=filled)

    def _lengthen(
        self,
        problem: Problem,
        centre: Iterate,
        trial: Trial,
        cuts: Bundle,
        fallback: _Stride,
        first: Array,
    ) -> _Stride:
        """Backtracks from `first` until F lies below the model, or the step is no longer the longer."""
        gram, offsets = buffer.live_model(cuts)
        newest = buffer.at_cursor(cuts).astype(first.dtype)
        subgradient = tree.scale(-1, trial.slope.gradient)  # only to size the rounding error

        def attempt(old: _Stride, live: Array) -> _Stride:
            hessian = old.step / cuts.unit * gram
            weights, taken = self._inner(
                simplex.quadratic(hessian, offsets, cuts.filled), newest, live
            )
            point = tree.add_scaled(centre.point, -old.step, tree.combine(weights[1:], cuts.rows))
            iterate = Iterate(
                point, problem.smooth(point), problem.penalty.remember(point.x, subgradient)
            )
            change = problem.change(trial.slope, centre, iterate, subgradient)
            model = offsets @ weights - weights @ hessian @ weights / 2
            noise = change.noise + trial.noise + 4 * epsilon(model) * jnp.abs(model)
            feasible = jnp.isfinite(problem.penalty.value(point.x) + iterate.smooth)
            fits = feasible & (change.bound + noise <= jnp.minimum(model, 0))
            steps = old.inner_steps + taken
            found = _Stride(old.step, iterate, change, jnp.bool_(False), steps)
            shorter = old._replace(step=old.step / self._line_search.up, inner_steps=steps)
            return tree.select(live, tree.select(fits, found, shorter), old)

        def is_live(stride: _Stride) -> Array:
            return stride.searching & (stride.step >= fallback.step) & jnp.isfinite(stride.step)

        last = while_any(is_live, attempt, fallback._replace(step=first))
        return last._replace(step=jnp.where(last.searching, fallback.step, last.step))

    def _restart(self, state: MethodState, where: Array, soft: bool) -> MethodState:
        model = state.memory
        if model.bundle is not None and not soft:
            model = model._replace(bundle=buffer.clear(model.bundle, where))
        return state._replace(guarantee=jnp.where(where, 0, state.guarantee), memory=model)

    def _adopt(
        self, state: MethodState, iterate: Iterate, change: Array, where: Array
    ) -> MethodState:
        """F never rises, so there is no better point to go back to."""
        return state

    def _answer(self, state: MethodState) -> Iterate:
        return state.memory.proximal


def _without_false(cuts: Bundle, change: Change) -> Bundle:
    """Drops the cuts that lie above F at the prox-gradient point, since they would hold the iterate back.

    Only an f that is not convex, or a wrong lower bound, gives such a cut.
    """
    newest = buffer.at_cursor(cuts)
    heights = cuts.offsets - cuts.gram[cuts.cursor]
    return cuts._replace(
        filled=cuts.filled & (newest | (heights <= change.bound + 16 * change.noise))
    )
