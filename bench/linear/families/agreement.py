"""Each family beside a peer: with a penalty and without, plain and with weights and an offset.

The weights are whole numbers, so a peer that takes none is given each row so many times.
"""

import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
import statsmodels.api as sm

from bench.common import report
from bench.common.options import Options
from bench.linear import peers
from bench.linear.families import drawn
from jaxgmm import linear, prox

ALLOWED = {"float64": 1e-6, "float32": 1e-3}  # of the largest coefficient
ALPHA = 0.02
_L1_RATIO = 0.7
_SHAPE = 200, 8
_TIGHT = 1e-13
_DISPERSION = 0.6
_POWER = 1.4
_DELTA = 0.7
_MOST_COX_STEPS = 2000
# Times are rounded to so many digits, which ties most of them.
_TIME_DIGITS = 1


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: np.ndarray
    offset: np.ndarray
    alpha: float


class Pairing(NamedTuple):
    loss: Any
    drawn_as: str
    # Each gives the intercept and then the coefficients.
    unpenalised: Callable[[Case], np.ndarray]
    penalised: Callable[[Case], np.ndarray]


def _statsmodels(family: Any) -> Callable[[Case], np.ndarray]:
    def solve(case: Case) -> np.ndarray:
        X, y, weights, offset, _ = case
        model = sm.GLM(y, sm.add_constant(X), family, offset=offset, freq_weights=weights)
        return model.fit(tol=_TIGHT, tol_criterion="params").params

    return solve


def _glum(family: str) -> Callable[[Case], np.ndarray]:
    def solve(case: Case) -> np.ndarray:
        model = peers.installed("glum").GeneralizedLinearRegressor(
            family=family,
            link="logit" if family == "binomial" else "log",
            alpha=case.alpha,
            l1_ratio=_L1_RATIO,
            gradient_tol=_TIGHT,
        )
        model.fit(case.X, case.y, sample_weight=case.weights, offset=case.offset)
        return np.r_[model.intercept_, model.coef_]

    return solve


def _repeated(case: Case) -> list[np.ndarray]:
    return [np.repeat(part, case.weights.astype(int), 0) for part in (case.X, case.y, case.offset)]


def _skglm_huber(case: Case) -> np.ndarray:
    skglm = peers.installed("skglm")
    X, y, offset = _repeated(case)
    model = skglm.GeneralizedLinearEstimator(
        skglm.datafits.Huber(_DELTA),
        skglm.penalties.L1_plus_L2(case.alpha, _L1_RATIO),
        skglm.solvers.AndersonCD(tol=_TIGHT, fit_intercept=True, max_iter=1000),
    ).fit(X, y - offset)
    return np.r_[model.intercept_, model.coef_]


def _cox(ties: str) -> Callable[[Case], np.ndarray]:
    """statsmodels has no intercept here either."""

    def solve(case: Case) -> np.ndarray:
        X, y, offset = _repeated(case)
        model = sm.PHReg(y[:, 0], X, y[:, 1], offset=offset, ties=ties)
        if not case.alpha:
            return np.r_[0, model.fit(tol=_TIGHT).params]
        # Its `fit_regularized` is coarse, so a proximal gradient method finishes on its score.
        step = len(X) / np.linalg.norm(model.hessian(np.zeros(X.shape[1])), 2) / 2
        w = np.zeros(X.shape[1])
        for _ in range(_MOST_COX_STEPS):
            v = w + step * model.score(w) / len(X)
            shrunk = np.sign(v) * np.maximum(np.abs(v) - step * case.alpha * _L1_RATIO, 0)
            last, w = w, shrunk / (1 + step * case.alpha * (1 - _L1_RATIO))
            if np.abs(w - last).max() < _TIGHT:
                break
        return np.r_[0, w]

    return solve


_LOG = sm.families.links.Log()
PAIRINGS = {
    "poisson": Pairing("poisson", "poisson", _statsmodels(sm.families.Poisson()), _glum("poisson")),
    "gamma": Pairing("gamma", "gamma", _statsmodels(sm.families.Gamma(_LOG)), _glum("gamma")),
    "tweedie": Pairing(
        linear.Tweedie(_POWER),
        "tweedie",
        _statsmodels(sm.families.Tweedie(_LOG, _POWER)),
        _glum(f"tweedie ({_POWER})"),
    ),
    "negative binomial": Pairing(
        linear.NegativeBinomial(_DISPERSION),
        "negative binomial",
        _statsmodels(sm.families.NegativeBinomial(alpha=_DISPERSION)),
        _glum(f"negative.binomial ({_DISPERSION})"),
    ),
    "proportions": Pairing(
        "logistic", "proportions", _statsmodels(sm.families.Binomial()), _glum("binomial")
    ),
    "huber": Pairing(linear.Huber(_DELTA), "huber", _skglm_huber, _skglm_huber),
    "breslow": Pairing(linear.Cox("breslow"), "cox", _cox("breslow"), _cox("breslow")),
    "efron": Pairing("cox", "cox", _cox("efron"), _cox("efron")),
}


def draw(name: str, alpha: float, is_plain: bool) -> Case:
    rng = np.random.default_rng(0)
    n, p = _SHAPE
    X = rng.standard_normal((n, p)) * (rng.random((n, p)) < 0.7) + (np.arange(p) == 1)
    offset = np.zeros(n) if is_plain else rng.standard_normal(n) / 2
    weights = np.ones(n) if is_plain else rng.integers(0, 4, n).astype(float)
    if name == "efron":
        # Repeating a row makes a tie, which under Efron's rule a weight does not.
        weights = np.minimum(weights, 1)
    z = X[:, :3] @ [0.7, -0.5, 0.3] + offset
    y = drawn.targets(PAIRINGS[name].drawn_as, z, rng)
    if y.ndim == 2:
        y = y.round(_TIME_DIGITS)
    return Case(X=X, y=y, weights=weights, offset=offset, alpha=alpha)


def expected(name: str, case: Case) -> np.ndarray:
    pairing = PAIRINGS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (pairing.penalised if case.alpha else pairing.unpenalised)(case)


def difference(name: str, case: Case, right: np.ndarray, dtype: str, is_sparse: bool) -> float:
    """At default settings, over the largest coefficient. It is inf unless the fit converged."""
    X = case.X.astype(dtype)
    given: Any = {"sample_weight": case.weights, "offset": case.offset} if case.offset.any() else {}
    with jax.enable_x64(dtype == "float64"):
        fit = linear.fit(
            scipy.sparse.csr_array(X) if is_sparse else X,
            case.y,
            prox.ElasticNet(case.alpha, _L1_RATIO),
            loss=PAIRINGS[name].loss,
            **given,
        )
    errors = np.r_[fit.intercept, fit.coef] - right
    return float(np.abs(errors).max() / np.abs(right).max()) if fit.converged else np.inf


def run(options: Options) -> None:
    rows = []
    columns = list(itertools.product((False, True), ALLOWED))
    faults = 0
    for name, alpha, is_plain in itertools.product(PAIRINGS, (0.0, ALPHA), (True, False)):
        words = "elastic net" if alpha else "no penalty", "plain" if is_plain else "weights, offset"
        row = ", ".join([name, *words])
        if not options.selects(row) or (options.quick and is_plain):
            continue
        case = draw(name, alpha, is_plain)
        right = expected(name, case)
        # A sparse X is tried on the rows that have everything.
        tried = [(is_sparse, dtype) for is_sparse, dtype in columns if not (is_sparse and is_plain)]
        found = {key: difference(name, case, right, key[1], key[0]) for key in tried}
        faults += sum(not error <= ALLOWED[dtype] for (_, dtype), error in found.items())
        rows.append([row, *map(found.get, columns)])
        print(*rows[-1], flush=True)
    header = [f"{'sparse' if is_sparse else 'dense'} {dtype}" for is_sparse, dtype in columns]
    table = report.table(["largest difference", *header], rows)
    report.save("agreement", [table], ["statsmodels", "glum", "skglm"])
    if faults:
        raise SystemExit(f"{faults} fits differ from their peer by more than is allowed")
