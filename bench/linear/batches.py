"""Batches in float32, every lane to 1e-6·F(0).

The peers of a large batch solve an evenly spaced sample of its lanes, and their time is scaled up. They so
escape most of the hardest lanes.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from bench.common import race
from bench.common.options import Options
from bench.common.race import Entry
from bench.linear import batch_problems, peers
from bench.linear.batch_problems import Batch

_SAMPLE, _SMALL_SAMPLE = 1000, 25


def _sample(batch: Batch, size: int) -> np.ndarray:
    return np.arange(0, len(batch), max(len(batch) // size, 1))


def _looped(batch: Batch, name: str, make: Any) -> Entry:
    """One fit for each lane. Weights are folded into the data beforehand, for free."""
    lanes = _sample(batch, _SAMPLE if name == "scikit-learn" else _SMALL_SAMPLE)
    if name == "scikit-learn" and batch.axes == (None, 0, None):
        X, y = np.asfortranarray(batch.X), np.asfortranarray(batch.y[lanes].T)
        return Entry(
            name,
            lambda tol: (lanes, make(tol).fit(X, y, check_input=False).coef_),
            len(batch) / len(lanes),
        )
    problems = [tuple(map(np.asfortranarray, _plain(*batch.lanes(lane)))) for lane in lanes]
    options = {"check_input": False} if name == "scikit-learn" else {}

    def call(tol: float) -> Any:
        return lanes, [
            make(tol).set_params(fit_intercept=False).fit(X, y, **options).coef_
            for X, y in problems
        ]

    return Entry(name, call, len(batch) / len(lanes))


def _plain(X: Any, y: Any, weights: Any) -> tuple[Any, Any]:
    """The same problem without weights or an intercept."""
    if weights is None:
        return X, y
    shares = weights / weights.sum()
    roots = (len(y) * shares) ** 0.5
    return (X - shares @ X) * roots[:, None], (y - shares @ y) * roots


def _jaxopt(batch: Batch) -> list[Entry]:
    """With the step 1/L given for free."""
    lanes = _sample(batch, _SAMPLE // 4)
    arrays = jax.tree.map(jnp.asarray, batch.lanes(lanes))
    designs = (
        [batch.X]
        if batch.axes == (None, 0, None)
        else [_plain(*batch.lanes(lane))[0] for lane in lanes]
    )
    steps = np.resize([len(X) / np.linalg.norm(X, 2) ** 2 for X in designs], len(lanes)).astype(
        np.float32
    )

    def one(X: Any, y: Any, weights: Any, step: Any, tol: Any) -> Any:
        return peers.jaxopt_solve(*_plain(X, y, weights), np.float32(batch.alpha), tol, step)

    solve = jax.jit(jax.vmap(one, (*batch.axes, 0, None)))

    def call(tol: float) -> Any:
        with jax.enable_x64(False):
            return lanes, solve(*arrays, steps, tol)

    return [Entry("jaxopt", call, len(batch) / len(lanes))]


def _race(batch: Batch) -> race.Result:
    solve, problems = batch.solver(), [batch.regression(lane) for lane in range(len(batch))]
    tight = np.asarray(
        solve(*jax.tree.map(lambda array: array.astype(float), batch.arrays), 1e-10)[0]
    )
    least = [
        problem.l1_lower_bound(w, 0, batch.alpha)
        for problem, w in zip(problems, tight, strict=True)
    ]
    depths = [problem.null_value() for problem in problems]

    def error(found: Any) -> float:
        def one(lane: int, w: np.ndarray) -> float:
            problem = problems[lane]
            value = problem.l1_value(w, problem.best_intercept(problem.X @ w), batch.alpha)
            return (value - least[lane]) / depths[lane] if depths[lane] else value

        return float(
            np.max([one(*pair) for pair in zip(found[0], np.asarray(found[1], float), strict=True)])
        )

    def ours(tol: float) -> Any:
        with jax.enable_x64(False):
            return np.arange(len(batch)), solve(*batch.arrays, tol)[0]

    entries = [
        Entry(race.OURS, ours),
        *(_looped(batch, *maker) for maker in peers.estimators(problems[0], batch.alpha)),
    ]
    return race.race(
        batch.name, entries + (_jaxopt(batch) if peers.installed("jaxopt") else []), error, 1e-6
    )


def run(options: Options) -> None:
    race.publish(
        "batches", [_race(batch) for batch in batch_problems.batches(options.quick)], peers.PACKAGES
    )
