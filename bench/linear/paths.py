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
from bench.linear import peers
from bench.linear import problems as lasso_problems

TARGET = 1e-7


def _entries(problem: Regression, alphas: np.ndarray) -> list[Entry]:
    X, y, (n, p) = peers.by_columns(problem.X), problem.y, problem.X.shape
    celer, skglm = peers.installed("celer"), peers.installed("skglm")

    def ours(tol: float) -> Any:
        options = {"loss": problem.loss, "fit_intercept": False, "tol": tol}
        return jaxgmm.linear.path(problem.X, y, jaxgmm.prox.L1(1.0), alphas, **options).coef

    def scikit_learn(gram: bool, tol: float) -> Any:
        return lasso_path(
            X, y, alphas=alphas, precompute=gram, copy_X=False, tol=tol, max_iter=20_000
        )[1].T

    def by_celer(tol: float) -> Any:
        if problem.loss == "logistic":
            return celer.celer_path(
                X, 2 * y - 1, "logreg", alphas=n * alphas, tol=tol, max_iter=100, prune=1
            )[1].T
        return celer.celer_path(X, y, "lasso", alphas=alphas, tol=tol, max_iter=100, prune=1)[1].T

    def by_skglm(tol: float) -> Any:
        if problem.loss == "squared":
            return skglm.Lasso(tol=tol, fit_intercept=False).path(X, y, alphas)[1].T
        model = skglm.SparseLogisticRegression(tol=tol, fit_intercept=False, warm_start=True)
        return [
            model.set_params(alpha=alpha).fit(X, 2 * y - 1).coef_.ravel().copy() for alpha in alphas
        ]

    entries = [Entry(race.OURS, ours)]
    if problem.loss == "squared":
        entries += [
            Entry("scikit-learn", functools.partial(scikit_learn, g))
            for g in (True, False)[p > 4 * n :]
        ]
    return entries + [
        Entry(name, call)
        for name, call in (("celer", celer and by_celer), ("skglm", skglm and by_skglm))
        if call
    ]


def _adelie(
    python: str, problem: Regression, alphas: np.ndarray, error: Callable[[Any], float]
) -> float:
    """Its process times itself, one tolerance after another, until told to stop."""
    with tempfile.TemporaryDirectory() as folder:
        np.savez(
            f"{folder}/problem.npz", X=problem.X, y=problem.y, alphas=alphas, loss=problem.loss
        )
        command = [python, "-I", str(Path(__file__).with_name("paths_adelie.py")), folder]
        with subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True
        ) as child:
            assert child.stdin and child.stdout

            def seconds(tol: float, repeats: int) -> float:
                print(tol, repeats, file=child.stdin, flush=True)
                return float(child.stdout.readline())  # type: ignore[union-attr]

            for tol in race.TOLERANCES[5:]:
                first, coefs = seconds(tol, 1), np.load(f"{folder}/coefs.npy")
                if len(coefs) == len(alphas) and error(coefs) <= TARGET:
                    return min(first, seconds(tol, 5 if first < 0.3 else 1))
                if first > race.LONGEST_CALL:
                    break
    return math.inf


def _race(name: str, problem: Regression) -> race.Result:
    alphas, depth = problem.alpha_max() * np.geomspace(1, 0.01, 100), problem.null_value()
    entries = _entries(problem, alphas)
    tight = np.asarray(entries[0].call(1e-10))
    least = [problem.l1_lower_bound(w, 0, alpha) for w, alpha in zip(tight, alphas, strict=True)]

    def error(coefs: Any) -> float:
        values = [
            problem.l1_value(w, 0, alpha)
            for w, alpha in zip(np.asarray(coefs), alphas, strict=True)
        ]
        return float(np.max(np.subtract(values, least)) / depth)

    result = race.race(name, entries, error, TARGET)
    if python := os.environ.get("ADELIE_PYTHON"):
        result.seconds["adelie"] = _adelie(python, problem, alphas, error)
    return result


def run(options: Options) -> None:
    race.publish(
        "paths",
        [_race(*named) for named in lasso_problems.dense(options.quick, options.data)],
        peers.PACKAGES[:3],
    )
