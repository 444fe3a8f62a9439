"""Tall data with the flaws that real tables have. The reference is Newton's method in NumPy."""

import numpy as np

from bench.common.reference import Regression
from bench.linear.sweep import newton
from bench.linear.sweep.case import CLASSES, Case, Family, in_both_precisions, labels
from jaxgmm import prox

KINDS = ("outliers", "codes", "offsets", "weights", "separation")
# Only the first of these penalties has a gap. The second leaves one column free.
_MODELS = [
    Family(loss, penalty, 150, 5, weighted=True)
    for loss in ("squared", "logistic", "poisson", "multinomial")
    for penalty in ("l1", "free_l1", "none")
]
FAMILIES = in_both_precisions(_MODELS)

_CODES = (9999999, 99999, 999, -999, -9999)
# Ranges of powers of ten.
_OUTLIER_DECADES = (2, 8)
_OFFSET_DECADES = {"float32": (2, 5), "float64": (2, 10)}  # by the dtype of the data
_WEIGHT_DECADES = (2, 12)
_SIGNAL_DECADES = (0.7, 2)


def draw(family: Family, kind: str, seed: int) -> Case:
    rng = np.random.default_rng([FAMILIES.index(family), KINDS.index(kind), seed])
    X, y = _clean(family, rng, is_separated=kind == "separation")
    # The strength suits the data as they should have been.
    alpha = Regression(X, y, family.loss).alpha_max() * 10 ** rng.uniform(-3, 0)
    weights = np.ones(family.rows)
    given_as = family.dtype
    match kind:
        case "outliers":
            add_outliers(X, rng)
        case "codes":
            _add_codes(X, rng)
        case "offsets":
            given_as = rng.choice([family.dtype, "float64"])
            _add_offsets(X, given_as, rng)
        case "weights":
            weights = extreme_weights(family.rows, rng)

    X, y, weights = (part.astype(given_as).astype(float) for part in (X, y, weights))
    problem = Regression(X, y, family.loss, weights=weights)
    penalty, strengths = _penalty(family, alpha, rng)
    solution = newton.solve(problem, strengths)
    return Case(
        problem=problem,
        penalty=penalty,
        cost=lambda w: float(np.sum(strengths * np.abs(w))),
        least=solution.value,
        gap=solution.gap,
        given_as=given_as,
    )


def _clean(
    family: Family, rng: np.random.Generator, is_separated: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Correlated columns of scales from 0.1 to 10, and their targets.

    If they are nearly separated, the signal is so strong that few labels overlap, most counts are
    0, or the fit is almost exact.
    """
    n = family.rows
    p = family.columns
    X = rng.standard_normal((n, p)) + rng.uniform(0, 2) * rng.standard_normal((n, 1))
    shape = (p, CLASSES) if family.loss == "multinomial" else (p,)
    truth = rng.standard_normal(shape) * (rng.random(shape) < 0.7)
    truth[0] = rng.standard_normal(shape[1:])
    z = X @ truth
    signal = 10 ** rng.uniform(*_SIGNAL_DECADES) if is_separated else rng.uniform(0.5, 2)
    z *= signal / z.std()
    X *= 10 ** rng.uniform(-1, 1, p)
    if family.loss == "squared":
        noise = signal**-2 if is_separated else 10 ** rng.uniform(-1, 0.3)
        return X, z + rng.normal() + noise * rng.standard_normal(n)
    if family.loss == "poisson":
        counts = rng.poisson(np.exp(z - z.max() + rng.uniform(3, 8))).astype(float)
        counts[0] = max(counts[0], 1)
        return X, counts
    return X, labels(family.loss, z, rng)


def add_outliers(X: np.ndarray, rng: np.random.Generator) -> None:
    for _ in range(rng.integers(1, 4)):
        row, column = rng.integers(X.shape)
        X[row, column] = rng.choice([-1, 1]) * 10 ** rng.uniform(*_OUTLIER_DECADES)


def _add_codes(X: np.ndarray, rng: np.random.Generator) -> None:
    """One code for a missing value, in up to a fifth of the rows of one or two columns."""
    n, p = X.shape
    code = rng.choice(_CODES)
    for column in rng.choice(p, rng.integers(1, 3), replace=False):
        count = round((n / 5) ** rng.random())
        X[rng.choice(n, count, replace=False), column] = code


def _add_offsets(X: np.ndarray, dtype: str, rng: np.random.Generator) -> None:
    p = X.shape[1]
    offsets = X.std(axis=0) * 10 ** rng.uniform(*_OFFSET_DECADES[dtype], p)
    signs = rng.choice([-1, 0, 1], p)
    signs[rng.integers(p)] = 1
    X += signs * offsets


def extreme_weights(n: int, rng: np.random.Generator) -> np.ndarray:
    """Spread over many powers of ten, or with a few rows that outweigh the rest. Some are 0."""
    decades = rng.uniform(*_WEIGHT_DECADES)
    if rng.random() < 0.5:
        weights = 10 ** rng.uniform(-decades / 2, decades / 2, n)
    else:
        weights = np.ones(n)
        weights[rng.choice(n, rng.integers(1, 10))] = 10 ** (decades / 2)
    weights[CLASSES:] *= rng.random(n - CLASSES) > rng.choice([0, 0.2])
    return weights


def _penalty(
    family: Family, alpha: float, rng: np.random.Generator
) -> tuple[prox.L1 | None, np.ndarray]:
    """The penalty, and its strength for each coefficient."""
    shape = (family.columns, CLASSES) if family.loss == "multinomial" else (family.columns,)
    strengths = np.full(shape, alpha)
    if family.penalty == "l1":
        return prox.L1(alpha), strengths
    if family.penalty == "free_l1":
        strengths[rng.integers(family.columns)] = 0
        return prox.L1(strengths), strengths
    return None, np.zeros(shape)
