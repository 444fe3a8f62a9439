"""Random linear models, each judged against cvxpy: is anything `CONVERGED` and wrong?"""

import collections
import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse

import jaxgmm
from bench.common import report
from bench.common.options import Options
from bench.common.reference import Regression
from jaxgmm import prox

ALLOWED = {"float32": 1e-5, "float64": 1e-8}  # of F(0)


class Family(NamedTuple):
    """What fixes the compiled program. All else varies within it."""

    loss: str
    penalty: str
    rows: int
    columns: int
    dtype: str = "float64"
    intercept: bool = True
    weighted: bool = False
    sparse: bool = False


class Verdict(NamedTuple):
    status: str
    error: float  # above the reference, in units of F(0); negative where the reference is the worse
    wrong: bool  # converged and too far above the reference, or not finite without a status that says so


_KINDS = [
    Family("squared", "l1", 60, 12),
    Family("logistic", "l1", 80, 12),
    Family("squared", "l1", 20, 200),
    Family("poisson", "weighted_l1", 60, 9),
    Family("squared", "elastic", 24, 45, intercept=False, weighted=True),
    Family("logistic", "elastic", 20, 180),
    Family("squared", "group", 50, 15),
    Family("logistic", "group", 60, 12, weighted=True),
    Family("multinomial", "l1", 60, 6),
    Family("squared", "none", 40, 9),
    Family("squared", "nonnegative", 30, 24, intercept=False),
    Family("squared", "box", 40, 12),
    Family("poisson", "elastic", 80, 12, intercept=False, weighted=True),
    Family("squared", "l1", 40, 90, weighted=True, sparse=True),
    Family("logistic", "l1", 90, 15, sparse=True),
    Family("squared", "simplex", 40, 12),
    Family("squared", "l1_ball", 30, 45),
    Family("squared", "total_variation", 40, 15),
]
FAMILIES = [kind._replace(dtype=dtype) for kind in _KINDS for dtype in ALLOWED]


def judge(family: Family, seed: int) -> Verdict:
    rng = np.random.default_rng([FAMILIES.index(family), seed])
    problem, truth = _regression(family, rng)
    penalty, term = _penalty(family, problem, truth, rng)
    X, y = problem.X.astype(family.dtype), problem.y.astype(family.dtype)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        options = {
            "loss": family.loss,
            "fit_intercept": family.intercept,
            "sample_weight": problem.weights,
        }
        fit = jaxgmm.linear.fit(
            scipy.sparse.csr_array(X) if family.sparse else X, y, penalty, **options
        )
        status = jaxgmm.Status(int(fit.status))
        ours = problem.misfit(fit.coef, fit.intercept) + term.value(
            np.asarray(fit.coef, float), family.dtype
        )
        error = (ours - _reference(problem, term, family.dtype)) / problem.null_value()
    unflagged = not np.isfinite(ours) and status < jaxgmm.Status.NON_FINITE
    return Verdict(
        status.name, error, unflagged or (bool(fit.converged) and error > ALLOWED[family.dtype])
    )


def _regression(family: Family, rng: np.random.Generator) -> tuple[Regression, np.ndarray]:
    n, p, classes = family.rows, family.columns, (3,) if family.loss == "multinomial" else ()
    rank = min(n, p)
    left, right = (np.linalg.qr(rng.standard_normal((size, rank)))[0] for size in (n, p))
    X = (left * np.geomspace(1, 10 ** -rng.uniform(0, 3), rank)) @ right.T
    X /= X.std(axis=0)
    if rng.random() < 0.2:
        X[:, 1] = X[:, 0]
    X += family.intercept * rng.choice([0, 5]) * rng.standard_normal(p)
    if family.sparse:
        X *= rng.random(X.shape) < 0.3
    truth = rng.standard_normal((p, *classes)) * (rng.random((p, *classes)) < min(0.5, 5 / p))
    truth[0] = 1 + rng.random(classes)
    z = X @ truth
    z -= family.intercept * z.mean(axis=0)
    truth, z = (part * rng.uniform(0.5, 2) / z.std() for part in (truth, z))

    # A penalty that ties coordinates together has a meaning only for columns in comparable units.
    decades = rng.uniform(
        0,
        8
        if family.penalty in ("l1", "weighted_l1", "elastic", "none", "nonnegative", "box")
        else 1,
    )
    scales = 10 ** (rng.uniform(-8 + decades, 8 - decades) + rng.uniform(-decades, decades, p))
    X, truth = X * scales, (truth.T / scales).T
    if family.loss == "squared":
        unit = 10 ** rng.uniform(-8, 8)
        y, truth = (
            unit
            * (
                z
                + family.intercept * rng.normal()
                + 10 ** rng.uniform(-3, 0.5) * rng.standard_normal(n)
            ),
            unit * truth,
        )
    elif family.loss == "poisson":
        y = rng.poisson(np.exp(np.minimum(z, 4) + family.intercept * rng.uniform(-1, 5))).astype(
            float
        )
    elif family.loss == "logistic":
        y = (z + rng.logistic(size=n) > rng.uniform(-1, 1)).astype(float)
        y[:2] = 0, 1
    else:
        y = np.eye(3)[np.r_[0, 1, 2, (z + rng.gumbel(size=z.shape)).argmax(axis=1)[3:]]]
    weights = np.r_[1, 1, 1, rng.poisson(1, n - 3)] if family.weighted else None
    X, y = (part.astype(family.dtype).astype(float) for part in (X, y))
    return Regression(X, y, family.loss, family.intercept, weights), truth


class _Term(NamedTuple):
    """Ψ for cvxpy: a cost, and constraints written as `excess ≤ 0` on a scale of 1."""

    cost: Any = lambda w: cp.Constant(0)
    excess: Any = None
    repair: Any = lambda w: w  # removes the reference's own small infeasibility

    def value(self, w: np.ndarray, dtype: str) -> float:
        if not np.isfinite(w).all():
            return np.inf
        outside = (
            self.excess is not None
            and np.max(self.excess(cp.Constant(w)).value) > 64 * np.finfo(dtype).eps
        )
        return np.inf if outside else float(self.cost(cp.Constant(w)).value)


def _penalty(
    family: Family, problem: Regression, truth: np.ndarray, rng: np.random.Generator
) -> tuple[Any, _Term]:
    p, alpha = family.columns, problem.alpha_max() * 10 ** rng.uniform(-3, 0.1)
    size = np.abs(truth).sum() * 10 ** rng.uniform(-1, 0.3)
    match family.penalty:
        case "l1":
            return prox.L1(alpha), _Term(lambda w: cp.sum(cp.abs(alpha * w)))
        case "weighted_l1":
            alphas = alpha * rng.choice([0, 0.1, 1, 1], p)
            return prox.L1(alphas), _Term(lambda w: cp.norm1(cp.multiply(alphas, w)))
        case "elastic":
            ridge = problem.X.var(axis=0).max() * 10 ** rng.uniform(-4, 0)
            l1, l2 = alpha * rng.choice([0, 1, 1]), ridge
            # The ratio itself is rounded to the dtype, which would lose a far smaller part.
            l2 = np.clip(l2, l1 / 100, l1 * 100) if l1 else l2
            term = _Term(lambda w: cp.norm1(l1 * w) + cp.sum_squares(np.sqrt(l2 / 2) * w))
            return prox.ElasticNet(l1 + l2, l1 / (l1 + l2)), term
        case "group":
            term = _Term(
                lambda w: cp.sum(cp.norm(cp.reshape(alpha * w, (p // 3, 3), order="C"), axis=1))
            )
            return prox.GroupLasso(alpha, np.arange(p) // 3), term
        case "total_variation":
            return prox.TotalVariation(alpha), _Term(lambda w: cp.norm1(cp.diff(alpha * w)))
        case "nonnegative":
            units = problem.X.std(axis=0) / problem.y.std()
            return prox.NonNegative(), _Term(
                excess=lambda w: -cp.multiply(units, w), repair=lambda w: np.maximum(w, 0)
            )
        case "box":
            edge = (
                (problem.y.std() / problem.X.std(axis=0) * 10 ** rng.uniform(-2, 1))
                .astype(family.dtype)
                .astype(float)
            )
            term = _Term(
                excess=lambda w: cp.abs(cp.multiply(1 / edge, w)) - 1,
                repair=lambda w: np.clip(w, -edge, edge),
            )
            return prox.Box(-edge, edge), term
        case "simplex":
            return prox.Simplex(size), _Term(
                excess=lambda w: cp.hstack([-w / size, cp.sum(w / size) - 1, 1 - cp.sum(w / size)]),
                repair=lambda w: np.maximum(w, 0) * (size / np.maximum(w, 0).sum()),
            )
        case "l1_ball":
            term = _Term(
                excess=lambda w: cp.norm1(w / size) - 1,
                repair=lambda w: w * min(1, size / np.abs(w).sum()),
            )
            return prox.L1Ball(size), term
    return None, _Term()


def _reference(problem: Regression, term: _Term, dtype: str) -> float:
    """F at cvxpy's solution, or inf if it has none. It gets the problem in standardised variables."""
    X, y, shares, depth = problem.X, problem.y, problem.shares, problem.null_value()
    centre = problem.intercept * X.mean(axis=0)
    spread = np.sqrt(np.mean((X - centre) ** 2, axis=0))
    spread[spread == 0] = spread.max()
    unit = np.sqrt(depth) if problem.loss == "squared" else 1.0
    u, level = cp.Variable((X.shape[1], *y.shape[1:])), cp.Variable((1, *y.shape[1:]))
    z = (
        _without_rounding((X - centre) / spread, dtype) @ u
        + problem.intercept * np.ones((len(y), 1)) @ level
    )
    w = np.diag(unit / spread) @ u
    if problem.loss == "squared":
        loss = cp.sum_squares(cp.multiply(np.sqrt(shares / 2), z - y / unit))
    else:
        partition = {"logistic": cp.logistic, "poisson": cp.exp}.get(
            problem.loss, lambda z: cp.log_sum_exp(z, axis=1)
        )
        loss = (shares.ravel() @ partition(z) - cp.sum(cp.multiply(shares * y, z))) / depth
    cost = term.cost(w / depth) if _is_homogeneous(term, u.shape) else term.cost(w) / depth
    program = cp.Problem(
        cp.Minimize(loss + cost), [] if term.excess is None else [term.excess(w) <= 0]
    )
    try:
        program.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    except cp.SolverError:
        return np.inf
    if w.value is None or (problem.intercept and level.value is None):
        return np.inf
    coef = term.repair(w.value)
    start = unit * np.asarray(level.value)[0] - centre @ coef if problem.intercept else 0.0
    return problem.misfit(coef, problem.best_intercept(X @ coef, start)) + term.value(
        coef, "float64"
    )


def _without_rounding(X: np.ndarray, dtype: str) -> np.ndarray:
    """Restores the exact dependence of twin columns. In float64, cvxpy would fit their float32 rounding errors."""
    left, values, right = np.linalg.svd(X, full_matrices=False)
    noise = values < 8 * np.finfo(dtype).eps * np.sqrt(len(X))
    return X - (left * values * noise) @ right


def _is_homogeneous(term: _Term, shape: tuple[int, ...]) -> bool:
    """Whether the cost is a norm, whose argument can then take the scale."""
    probe = np.arange(1.0, np.prod(shape) + 1).reshape(shape)
    return bool(term.cost(cp.Constant(2 * probe)).value == 2 * term.cost(cp.Constant(probe)).value)


def sweep(families: Iterable[Family], count: int) -> dict[Family, list[Verdict]]:
    return {family: [judge(family, seed) for seed in range(count)] for family in families}


def run(options: Options) -> None:
    results = sweep(FAMILIES[:6], 20) if options.quick else sweep(FAMILIES, 60)
    rows = []
    for dtype, allowed in ALLOWED.items():
        verdicts = [
            verdict
            for family, found in results.items()
            if family.dtype == dtype
            for verdict in found
        ]
        counts = collections.Counter(verdict.status for verdict in verdicts)
        sharp = sum(verdict.error >= -allowed for verdict in verdicts)
        worst = max(verdict.error for verdict in verdicts if verdict.status == "CONVERGED")
        by_status = ", ".join(f"{count} {status}" for status, count in counts.most_common())
        rows.append(
            [
                dtype,
                len(verdicts),
                by_status,
                sum(verdict.wrong for verdict in verdicts),
                worst,
                sharp,
            ]
        )
    header = [
        "precision",
        "problems",
        "by status",
        "wrong",
        "largest converged error / F(0)",
        "reference as accurate",
    ]
    report.save("sweep_linear", [report.table(header, rows)], ["cvxpy"])
