"""Batches on one design, with the flaws that trip an active set. The reference is cvxpy.

A seed is one lane. It is solved together with its neighbours, each with a penalty of its own.
"""

import functools

import numpy as np

from bench.common.reference import Regression
from bench.linear.sweep import ordinary
from bench.linear.sweep.case import Case, Family, in_both_precisions

KINDS = ("ties", "repeats", "singular", "zero targets", "full supports")
LANES = 20
_MODELS = [
    Family("squared", "l1", 16, 40),
    # Its largest supports outgrow an accelerator's active set, and go to the splitting.
    Family("squared", "l1", 80, 180),
    Family("squared", "weighted_l1", 30, 45, intercept=False),
    Family("squared", "elastic", 24, 90),
    Family("squared", "nonnegative", 40, 30, intercept=False),
    Family("squared", "group", 40, 30),
    # Each lane has a Gram matrix of its own.
    Family("squared", "l1", 24, 36, weighted=True),
]
FAMILIES = in_both_precisions([family._replace(lanes=LANES) for family in _MODELS])

_PLANTED = 4
# The range of a strength, in powers of ten of alpha_max, that lets a support reach n.
_WEAK_DECADES = (-4.5, -3)


def draw(family: Family, kind: str, seed: int) -> Case:
    return batch(family, kind, seed // LANES)[seed % LANES]


@functools.lru_cache(maxsize=1)
def batch(family: Family, kind: str, index: int) -> list[Case]:
    rng = np.random.default_rng([FAMILIES.index(family), KINDS.index(kind), index])
    X = _design(family, kind, rng).astype(family.dtype).astype(float)
    return [_lane(family, kind, X, lane, rng) for lane in range(LANES)]


def _design(family: Family, kind: str, rng: np.random.Generator) -> np.ndarray:
    n = family.rows
    p = family.columns
    if kind == "ties":
        return rng.choice([-1.0, 1.0], (n, p))
    if kind == "singular":
        # Small integers keep the rank exact in float32.
        rank = rng.integers(2, min(n, p) // 2)
        return rng.integers(-3, 4, (n, rank)) @ rng.integers(-3, 4, (rank, p))
    X = rng.standard_normal((n, p)) + rng.uniform(0, 2) * rng.standard_normal((n, 1))
    if kind == "repeats":
        # Copies, negated and doubled copies, and columns of zeros.
        originals = rng.integers(p // 3, size=p - p // 3)
        X[:, p // 3 :] = X[:, originals] * rng.choice([1, 1, -1, 2, 0], len(originals))
    return X


def _lane(family: Family, kind: str, X: np.ndarray, lane: int, rng: np.random.Generator) -> Case:
    n, p = X.shape
    truth = np.zeros(p)
    truth[rng.choice(p, _PLANTED, replace=False)] = 1
    # Equal coefficients without noise make columns of ±1 enter at the same strength.
    noise = 0 if kind == "ties" else 1 if kind == "full supports" else 10 ** rng.uniform(-3, 0)
    y = X @ truth + noise * X.std() * rng.standard_normal(n)
    weights = np.r_[1, 1, rng.poisson(1, n - 2)] if family.weighted else None
    y = y.astype(family.dtype).astype(float)
    problem = Regression(X, y, intercept=family.intercept, weights=weights)
    decades = _WEAK_DECADES if kind == "full supports" else ordinary.STRENGTH_DECADES
    case = ordinary.penalised(family, problem, truth, decades, rng)
    if kind == "zero targets" and lane % 2:
        problem = Regression(X, 0 * y, intercept=family.intercept, weights=weights)
        return case._replace(problem=problem, least=0.0)
    return case
