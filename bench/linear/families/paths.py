"""Poisson with exposure, Gamma and Cox paths: 100 strengths down to 0.01·alpha_max, in float64.

Every point must come within 1e-7·F(0) of a solution whose optimality NumPy has confirmed.
adelie runs as in the suite `paths`. It has no Gamma loss, and skglm takes no exposure.
Ties are Breslow's, since scikit-survival's path has no others.
"""

import itertools
import os
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from bench.common import race
from bench.common.options import Options
from bench.common.race import Entry
from bench.linear import peers
from bench.linear.families import drawn
from bench.linear.families.reference import Model
from bench.linear.paths import RATIOS, TARGET, adelie_seconds
from jaxgmm import linear, prox


class _Shape(NamedTuple):
    rows: int
    columns: int
    correlation: float = 0.5  # of neighbouring columns
    density: float = 1.0


_SHAPES = {
    "small": _Shape(500, 30),
    "tall": _Shape(10_000, 100),
    "correlated": _Shape(1000, 300, correlation=0.9),
    "wide": _Shape(150, 2000),
    "sparse": _Shape(3000, 1000, density=0.02),
}
_FAMILIES = "poisson", "gamma", "breslow"
_SUPPORT = 10
_WIDEST_SIGNAL = 4.0  # a sparse design would give a few rows all the counts
_DISTINCT_TIMES = 365
# The reference's gradient may miss the subdifferential by this share of the strength. Since
# α‖w‖₁ ≤ F(0) there and at the solution, its error is then at most twice this share of F(0).
_MOST_VIOLATION = 1e-8
# The Gamma loss has only slow peers, so they get so many seconds for a call.
_LONGEST_GAMMA_CALL = 6.0


class _Look(NamedTuple):
    value: float  # the loss with the best intercept, less that of a perfect fit
    gradient: np.ndarray  # in z


def _design(shape: _Shape, rng: np.random.Generator) -> Any:
    X = rng.standard_normal((shape.rows, shape.columns))
    for column in range(1, shape.columns):
        X[:, column] *= np.sqrt(1 - shape.correlation**2)
        X[:, column] += shape.correlation * X[:, column - 1]
    if shape.density == 1:
        return X
    return scipy.sparse.csr_matrix(X * (rng.random(X.shape) < shape.density))


def _problems(quick: bool) -> Iterator[tuple[str, Model]]:
    for family, kind in itertools.product(_FAMILIES, ["small"] if quick else _SHAPES):
        rng = np.random.default_rng(0)
        X = _design(_SHAPES[kind], rng)
        n, p = X.shape
        z = X[:, rng.choice(p, _SUPPORT, replace=False)] @ rng.standard_normal(_SUPPORT)
        offset = np.log(rng.uniform(0.1, 3, n)) if family == "poisson" else np.zeros(n)
        z = np.clip(z / z.std(), -_WIDEST_SIGNAL, _WIDEST_SIGNAL)
        y = drawn.targets(family, z + offset, rng)
        if family == "breslow":
            y[:, 0] = np.ceil(_DISTINCT_TIMES * y[:, 0] / np.quantile(y[:, 0], 0.9))
        name = f"{'cox' if family == 'breslow' else family}, {kind}, {n:,} × {p:,}"
        yield name, Model(X, y, family, np.ones(n), offset)


def _look(model: Model, w: np.ndarray) -> _Look:
    z = model.X @ w
    if model.is_cox:
        return _breslow(z, model.y)
    if model.family == "poisson":
        z += np.log(model.y.sum() / np.exp(z + model.offset).sum())
    else:
        z += np.log(np.mean(model.y * np.exp(-z)))
    return _Look(*model.expansion(z)[:2])


def _breslow(z: np.ndarray, y: np.ndarray) -> _Look:
    """By the distinct times, since the reference's O(n²) is too slow here."""
    _, ranks = np.unique(y[:, 0], return_inverse=True)
    z = z - z.max()
    deaths = np.bincount(ranks, y[:, 1])
    at_risk = np.cumsum(np.bincount(ranks, np.exp(z))[::-1])[::-1]
    value = deaths @ np.log(at_risk / np.maximum(deaths, 1)) - y[:, 1] @ z
    gradient = np.exp(z) * np.cumsum(deaths / at_risk)[ranks] - y[:, 1]
    return _Look(value / len(z), gradient / len(z))


def _ours(model: Model, alphas: np.ndarray) -> Entry:
    loss = linear.Cox(model.family) if model.is_cox else model.family
    offset = model.offset if model.offset.any() else None

    def call(tol: float | None) -> Any:
        options = {"loss": loss, "offset": offset, "tol": tol}
        return linear.path(model.X, model.y, prox.L1(1.0), alphas, **options).coef

    return Entry(race.OURS, call, is_tuned=False)


def _peers(model: Model, alphas: np.ndarray) -> list[Entry]:
    X = peers.by_columns(model.X)
    y = model.y
    glum = peers.installed("glum")
    skglm = peers.installed("skglm")

    def by_glum(tol: float) -> Any:
        regressor = glum.GeneralizedLinearRegressor(
            family=model.family, alpha=list(alphas), alpha_search=True, l1_ratio=1, gradient_tol=tol
        )
        return regressor.fit(X, y, offset=model.offset).coef_path_

    def by_skglm(tol: float) -> Any:
        datafit = skglm.datafits.Cox(False) if model.is_cox else skglm.datafits.Gamma()
        solver = skglm.solvers.ProxNewton(tol=tol, fit_intercept=not model.is_cox, max_iter=100)
        w = np.zeros(X.shape[1] + solver.fit_intercept)
        z = np.zeros(len(y))
        coefs = []
        for alpha in alphas:
            w = solver.solve(X, y, datafit, skglm.penalties.L1(alpha), w, z)[0]
            z = X @ w[: X.shape[1]] + solver.fit_intercept * w[-1]
            coefs.append(w[: X.shape[1]].copy())
        return coefs

    # scikit-survival takes no sparse design.
    dense = peers.by_columns(X.toarray()) if scipy.sparse.issparse(X) else X

    def by_scikit_survival(tol: float) -> Any:
        coxnet = peers.installed("sksurv.linear_model").CoxnetSurvivalAnalysis
        records = np.rec.fromarrays([y[:, 1] > 0, y[:, 0]])
        regressor = coxnet(alphas=alphas, l1_ratio=1.0, tol=tol, max_iter=peers.MOST_SWEEPS)
        try:
            return regressor.fit(dense, records).coef_.T
        except ArithmeticError:
            return []

    entries = []
    if glum and not model.is_cox:
        entries.append(Entry("glum", by_glum))
    if skglm and model.family != "poisson":
        entries.append(Entry("skglm", by_skglm))
    if peers.installed("sksurv") and model.is_cox:
        entries.append(Entry("scikit-survival", by_scikit_survival))
    return entries


def _race(name: str, model: Model, options: Options) -> race.Result:
    null = _look(model, np.zeros(model.X.shape[1]))
    alphas = np.abs(null.gradient @ model.X).max() * RATIOS
    ours = _ours(model, alphas)
    tight = np.asarray(ours.call(None))
    slopes = np.stack([-_look(model, w).gradient for w in tight]) @ model.X / alphas[:, None]
    violation = np.where(tight != 0, np.abs(slopes - np.sign(tight)), np.abs(slopes) - 1).max()
    if not violation <= _MOST_VIOLATION:
        raise SystemExit(f"{name}: the reference is not optimal, by {violation:.1e} of alpha")

    def values(coefs: np.ndarray) -> np.ndarray:
        return [_look(model, w).value for w in coefs] + alphas * np.abs(coefs).sum(axis=1)

    least = values(tight)

    def error(coefs: Any) -> float:
        if len(coefs) < len(alphas):
            return np.inf
        return float(np.max(values(np.asarray(coefs)) - least) / null.value)

    entries = [ours] if options.ours else [ours, *_peers(model, alphas)]
    longest = _LONGEST_GAMMA_CALL if model.family == "gamma" else race.LONGEST_CALL
    result = race.race(name, entries, error, TARGET, longest)
    python = os.environ.get("ADELIE_PYTHON")
    if python and model.family != "gamma" and not options.ours:
        X = model.X.toarray() if scipy.sparse.issparse(model.X) else model.X
        problem = {
            "X": X,
            "is_sparse": X is not model.X,
            "y": model.y,
            "loss": model.family,
            "offset": model.offset,
        }
        result.seconds["adelie"] = adelie_seconds(python, problem, not model.is_cox, alphas, error)
        print(f"  adelie {1000 * result.seconds['adelie']:.4g} ms", flush=True)
    return result


def run(options: Options) -> None:
    chosen = (pair for pair in _problems(options.quick) if options.selects(pair[0]))
    results = [_race(name, model, options) for name, model in chosen]
    race.publish("family_paths", results, ("glum", "skglm", "scikit-survival"), options)
