"""Fits one swept problem, and holds the answer against its reference."""

import functools
import warnings
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse

import jaxgmm
from bench.linear.families.reference import Model
from bench.linear.sweep import awkward, degenerate, families, newton, ordinary
from bench.linear.sweep.case import ALLOWED, Case, Family

# An error in F is itself known only so well, in units of F(0).
_ROUNDING = {"float32": 1e-7, "float64": 1e-13}
_INTERCEPT_ROUNDINGS = 4
# A reference with a gap is sharp if that is within this share of the error allowed.
_SHARP_SHARE = 0.1


class Problem(NamedTuple):
    family: Family
    kind: str  # "ordinary", or one of the `KINDS` of a module beside this
    seed: int

    @property
    def name(self) -> str:
        return f"{self.family.name} {self.kind} seed {self.seed:03}"

    def draw(self) -> Case:
        if self.kind == "ordinary":
            return ordinary.draw(self.family, self.seed)
        if self.kind in degenerate.KINDS:
            return degenerate.draw(self.family, self.kind, self.seed)
        if self.kind in families.KINDS:
            return families.draw(self.family, self.kind, self.seed)
        return awkward.draw(self.family, self.kind, self.seed)


class Verdict(NamedTuple):
    """The error and the gap are in units of F(0)."""

    status: str
    error: float  # above the reference; negative where the reference is the worse
    gap: float
    wrong: bool  # converged and too far above the reference, or not finite and silent about it
    false_gap: bool  # below the error, whatever the status
    sharp: bool  # the reference is accurate enough to show a wrong answer


def judge(problem: Problem) -> Verdict:
    family = problem.family
    case = problem.draw()
    if family.lanes == 1:
        return verdict(case, solve(family, case), family.dtype)
    index, lane = divmod(problem.seed, family.lanes)
    fits = _solve_batch(family, problem.kind, index)
    return verdict(case, jax.tree.map(lambda leaf: leaf[lane], fits), family.dtype)


@functools.lru_cache(maxsize=1)
def _solve_batch(family: Family, kind: str, index: int) -> jaxgmm.linear.Fit:
    cases = degenerate.batch(family, kind, index)
    lanes = [(case.problem.y, case.penalty, case.problem.weights) for case in cases]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *lanes)

    def one(lane: Any) -> jaxgmm.linear.Fit:
        y, penalty, weights = lane
        X = cases[0].problem.X.astype(family.dtype)
        return jaxgmm.linear.fit(
            X, y, penalty, fit_intercept=family.intercept, sample_weight=weights
        )

    with jax.enable_x64(family.dtype == "float64"):
        return jax.device_get(jax.vmap(one, axis_size=family.lanes)(stacked))


def solve(family: Family, case: Case, **options: Any) -> jaxgmm.linear.Fit:
    """In float32 this runs in JAX's default 32-bit mode."""
    dtype = case.given_as or family.dtype
    X = case.problem.X.astype(dtype)
    options = {"loss": family.loss, **(case.options or {}), **options}
    with warnings.catch_warnings(), jax.enable_x64(family.dtype == "float64"):
        warnings.simplefilter("ignore")
        fit = jaxgmm.linear.fit(
            scipy.sparse.csr_array(X) if family.sparse else X,
            case.problem.y.astype(dtype),
            case.penalty,
            fit_intercept=family.intercept,
            sample_weight=case.problem.weights,
            **options,
        )
        return jax.device_get(fit)


def verdict(case: Case, fit: jaxgmm.linear.Fit, dtype: str) -> Verdict:
    status = jaxgmm.Status(int(fit.status))
    # Where y is 0, any error counts.
    null_value = max(case.problem.null_value(), float(np.finfo(dtype).tiny))
    with np.errstate(all="ignore"):
        value = _objective(case, fit, dtype)
    error = (value - case.least) / null_value
    gap = float(fit.gap) / null_value
    is_silent = not np.isfinite(value) and status < jaxgmm.Status.NON_FINITE
    is_sharp = error >= -ALLOWED[dtype]
    if case.gap is not None:
        is_sharp = case.gap <= _SHARP_SHARE * ALLOWED[dtype] * null_value
    return Verdict(
        status=status.name,
        error=error,
        gap=gap,
        wrong=bool(is_silent or (status == jaxgmm.Status.CONVERGED and error > ALLOWED[dtype])),
        false_gap=bool(error > gap + _ROUNDING[dtype]),
        sharp=bool(is_sharp),
    )


def _objective(case: Case, fit: jaxgmm.linear.Fit, dtype: str) -> float:
    """F at the fit, with the best of the intercepts that its dtype cannot tell from the one given.

    Beside a large offset the intercept is a large sum, which no solver can report to more digits.
    """
    coef = np.asarray(fit.coef, float)
    if isinstance(case.problem, Model):
        return case.problem.misfit(coef, fit.intercept, dtype) + case.cost(coef)
    problem, medians = newton.centred(case.problem)

    def canonical(intercept: np.ndarray) -> np.ndarray:
        return intercept - intercept.mean() if problem.loss == "multinomial" else intercept

    given = canonical(np.asarray(fit.intercept, float) + medians @ coef)
    misfit = problem.misfit(coef, given)
    rounding = _INTERCEPT_ROUNDINGS * np.finfo(dtype).eps * np.max(np.abs(medians) @ np.abs(coef))
    # The search is slow where the classes are separated, so it is left out where it cannot matter.
    if problem.loss == "squared" or rounding**2 > np.finfo(dtype).eps / 100:
        best = canonical(problem.best_intercept(problem.X @ coef))
        nearest = np.clip(best, given - rounding, given + rounding)
        misfit = np.fmin(misfit, problem.misfit(coef, nearest))
    return misfit + case.cost(coef)
