"""Paths of 100 strengths down to 0.01·alpha_max, in float64, every point to 1e-7·F(0).

adelie needs NumPy 1. Give the interpreter of an environment that has it in ADELIE_PYTHON.
"""

import functools
import math
import os
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
from sklearn.linear_model import lasso_path

import jaxgmm
from bench.common import race
from bench.common.options import Options
from bench.common.race import Entry
from bench.common.reference import Regression
from bench.linear import peers, problems

TARGET = 1e-7
_REFERENCE_TOLERANCE = 1e-10
RATIOS = np.geomspace(1, 0.01, 100)
_ADELIE_TOLERANCES = race.TOLERANCES[5:]
_ADELIE_REPEATS = 5
_ADELIE_TIMED_TWICE = 0.3  # seconds above which a call is repeated only once
_KINKS_PER_RANK = (1, 2, 4)


def _ours(problem: Regression, alphas: np.ndarray) -> list[Entry]:
    def call(method: Any, tol: float | None) -> Any:
        options = {"loss": problem.loss, "fit_intercept": False, "method": method, "tol": tol}
        return jaxgmm.linear.path(problem.X, problem.y, jaxgmm.prox.L1(1.0), alphas, **options).coef

    return peers.own_entries(call)


def _spams(problem: Regression, alphas: np.ndarray, dtype: Any, most_kinks: int) -> Entry:
    """It gives the kinks of the path. The fits between them come for free, with the check."""
    solve = peers.spams_solver(problem.X, problem.y[:, None], alphas[-1], dtype)

    def between(kinks: np.ndarray) -> np.ndarray:
        last = np.flatnonzero(kinks.any(axis=0))[-1]
        kinks = np.column_stack([np.zeros(len(kinks)), kinks[:, : last + 1]])
        residuals = problem.y[:, None] - problem.X @ kinks
        strengths = np.abs(problem.X.T @ residuals).max(axis=0) / len(residuals)
        return np.column_stack([np.interp(-alphas, -strengths, row) for row in kinks])

    def call(_: None) -> Any:
        return functools.partial(
            between, solve(return_reg_path=True, max_length_path=most_kinks)[1]
        )

    return Entry("SPAMS", call, is_tuned=False)


def _peers(problem: Regression, alphas: np.ndarray) -> list[Entry]:
    X = peers.by_columns(problem.X)
    is_logistic = problem.loss == "logistic"
    y = 2 * problem.y - 1 if is_logistic else problem.y
    celer = peers.installed("celer")
    skglm = peers.installed("skglm")

    def by_scikit_learn(gram: bool, tol: float) -> Any:
        options = {"precompute": gram, "copy_X": False, "max_iter": peers.MOST_SWEEPS}
        return lasso_path(X, y, alphas=alphas, tol=tol, **options)[1].T

    def by_celer(tol: float) -> Any:
        kind = "logreg" if is_logistic else "lasso"
        strengths = len(y) * alphas if is_logistic else alphas
        return celer.celer_path(X, y, kind, alphas=strengths, tol=tol, max_iter=100, prune=1)[1].T

    def by_skglm(tol: float) -> Any:
        if not is_logistic:
            return skglm.Lasso(tol=tol, fit_intercept=False).path(X, y, alphas)[1].T
        model = skglm.SparseLogisticRegression(tol=tol, fit_intercept=False, warm_start=True)
        return [model.set_params(alpha=alpha).fit(X, y).coef_.ravel().copy() for alpha in alphas]

    entries = []
    if not is_logistic:
        for gram in peers.gram_choices(X):
            entries.append(Entry("scikit-learn", functools.partial(by_scikit_learn, gram)))
    if not is_logistic and peers.installed("spams"):
        # By default it clears room for 4p kinks, which can take longer than the path.
        entries += [
            _spams(problem, alphas, dtype, kinks * min(X.shape))
            for dtype in peers.SPAMS_PRECISIONS
            for kinks in _KINKS_PER_RANK
        ]
    if celer:
        entries.append(Entry("celer", by_celer))
    if skglm:
        entries.append(Entry("skglm", by_skglm))
    return entries


def adelie_seconds(
    python: str,
    problem: dict[str, Any],
    intercept: bool,
    alphas: np.ndarray,
    error: Callable[[Any], float],
) -> float:
    """Its process times itself, one tolerance after another, until told to stop."""
    with tempfile.TemporaryDirectory() as folder:
        file = f"{folder}/problem.npz"
        np.savez(file, **problem, intercept=intercept, alphas=alphas)
        command = [python, "-I", str(Path(__file__).with_name("paths_adelie.py")), folder]
        pipe = subprocess.PIPE
        with subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True) as child:

            def seconds(tol: float, repeats: int) -> float:
                assert child.stdout is not None
                print(tol, repeats, file=child.stdin, flush=True)
                return float(child.stdout.readline())

            for tol in _ADELIE_TOLERANCES:
                first = seconds(tol, 1)
                coefs = np.load(f"{folder}/coefs.npy")
                if len(coefs) == len(alphas) and error(coefs) <= TARGET:
                    repeats = _ADELIE_REPEATS if first < _ADELIE_TIMED_TWICE else 1
                    return min(first, seconds(tol, repeats))
                if first > race.LONGEST_CALL:
                    break
    return math.inf


def _race(name: str, problem: Regression, options: Options) -> race.Result:
    alphas = problem.alpha_max() * RATIOS
    null_value = problem.null_value()
    entries = _ours(problem, alphas)
    tight = np.asarray(entries[0].call(_REFERENCE_TOLERANCE))
    bounds = [problem.l1_lower_bound(w, 0, alpha) for w, alpha in zip(tight, alphas, strict=True)]

    def error(coefs: Any) -> float:
        fits = zip(np.asarray(coefs() if callable(coefs) else coefs), alphas, strict=True)
        values = [problem.l1_value(w, 0, alpha) for w, alpha in fits]
        return float(np.max(np.subtract(values, bounds)) / null_value)

    if options.ours:
        return race.race(name, entries, error, TARGET)
    result = race.race(name, entries + _peers(problem, alphas), error, TARGET)
    if python := os.environ.get("ADELIE_PYTHON"):
        arrays = {"X": problem.X, "y": problem.y, "loss": problem.loss}
        result.seconds["adelie"] = adelie_seconds(python, arrays, False, alphas, error)
    return result


def run(options: Options) -> None:
    results = [
        _race(name, problem, options)
        for name, problem in problems.dense(options.quick, options.data)
        if options.selects(name)
    ]
    race.publish("paths", results, (*peers.COORDINATE_DESCENT, "spams-bin"), options)
