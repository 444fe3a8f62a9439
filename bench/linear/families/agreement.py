"""Each family beside a peer: with a penalty and without, plain and with weights and an offset.

The weights are whole numbers, so a peer that takes none is given each row so many times.
"""

import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import statsmodels.api as sm

from bench.common import report
from bench.common.options import Options
from bench.linear import peers
from bench.linear.families import drawn
from jaxgmm import linear, prox

ALLOWED = {"float64": 1e-6, "float32": 1e-3}  # of the largest coefficient
ALPHA = 0.02
L1_RATIO = 0.7
_SHAPE = 200, 8
_TIGHT = 1e-13
_DISPERSION = 0.6
_POWER = 1.4
_DELTA = 0.7
_MOST_STEPS = 20_000
_STEP = 0.1
# Times are rounded to so many digits, which ties most of them.
_TIME_DIGITS = 1


class Case(NamedTuple):
    X: np.ndarray
    y: np.ndarray
    weights: Any
    offset: Any
    alpha: float


class Pairing(NamedTuple):
    loss: Any
    drawn_as: str
    # Each gives the intercept and then the coefficients.
    by_statsmodels: Callable[[Case], np.ndarray]
    by_another: Callable[[Case], np.ndarray] | None = None  # with a penalty


def _by_proximal_gradient(
    score: Callable[[np.ndarray], np.ndarray], step: float, case: Case
) -> np.ndarray:
    """On a peer's gradient of the mean log-likelihood, since its own penalised fit is coarse."""
    x = np.zeros(1 + case.X.shape[1])
    strengths = step * case.alpha * (np.arange(len(x)) > 0)
    for _ in range(_MOST_STEPS):
        v = x + step * score(x)
        shrunk = np.sign(v) * np.maximum(np.abs(v) - strengths * L1_RATIO, 0)
        last, x = x, shrunk / (1 + strengths * (1 - L1_RATIO))
        if np.abs(x - last).max() < _TIGHT:
            return x
    raise RuntimeError("the reference has not converged")


def _statsmodels(family: Any) -> Callable[[Case], np.ndarray]:
    def solve(case: Case) -> np.ndarray:
        X, y, weights, offset, alpha = case
        model = sm.GLM(y, sm.add_constant(X), family, offset=offset, freq_weights=weights)
        if not alpha:
            return model.fit(tol=_TIGHT, tol_criterion="params").params
        return _by_proximal_gradient(lambda x: model.score(x, 1.0) / weights.sum(), _STEP, case)

    return solve


def _statsmodels_huber(case: Case) -> np.ndarray:
    """Its own fit estimates a scale."""
    X = sm.add_constant(case.X)
    shares = case.weights / case.weights.sum()
    psi = sm.robust.norms.HuberT(_DELTA).psi
    return _by_proximal_gradient(
        lambda x: shares * psi(case.y - case.offset - X @ x) @ X, _STEP, case
    )


def _glum(family: str) -> Callable[[Case], np.ndarray]:
    def solve(case: Case) -> np.ndarray:
        model = peers.installed("glum").GeneralizedLinearRegressor(
            family=family,
            link="logit" if family == "binomial" else "log",
            alpha=case.alpha,
            l1_ratio=L1_RATIO,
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
        skglm.penalties.L1_plus_L2(case.alpha, L1_RATIO),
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
        return _by_proximal_gradient(lambda x: np.r_[0, model.score(x[1:])] / len(X), 1.0, case)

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
    "huber": Pairing(linear.Huber(_DELTA), "huber", _statsmodels_huber, _skglm_huber),
    "breslow": Pairing(linear.Cox("breslow"), "cox", _cox("breslow")),
    "efron": Pairing("cox", "cox", _cox("efron")),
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
    other = pairing.by_another if case.alpha else None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        return (other or pairing.by_statsmodels)(case)


@functools.partial(jax.jit, static_argnums=1)
def fitted(case: Case, name: str, max_steps: Any = None) -> linear.Fit:
    """At default settings. One program serves every strength."""
    return linear.fit(
        case.X,
        case.y,
        prox.ElasticNet(case.alpha, L1_RATIO),
        loss=PAIRINGS[name].loss,
        sample_weight=case.weights,
        offset=case.offset,
        max_steps=max_steps,
    )


def difference(fit: linear.Fit, right: np.ndarray) -> float:
    """Over the largest coefficient. It is inf unless the fit converged."""
    errors = np.r_[fit.intercept, fit.coef] - right
    return float(np.abs(errors).max() / np.abs(right).max()) if fit.converged else np.inf


def run(options: Options) -> None:
    rows: list[list[Any]] = []
    faults = 0
    for name, alpha, is_plain in itertools.product(PAIRINGS, (0.0, ALPHA), (True, False)):
        words = "elastic net" if alpha else "no penalty", "plain" if is_plain else "weights, offset"
        row = ", ".join([name, *words])
        if not options.selects(row) or (options.quick and is_plain):
            continue
        case = draw(name, alpha, is_plain)
        right = expected(name, case)
        given = case._replace(weights=None, offset=None) if is_plain else case
        rows.append([row])
        for dtype, allowed in ALLOWED.items():
            with jax.enable_x64(dtype == "float64"):
                error = difference(fitted(given, name), right)
            faults += not error <= allowed
            rows[-1].append(error)
        print(*rows[-1], flush=True)
    table = report.table(["largest difference", *ALLOWED], rows)
    report.save("agreement", [table], ["statsmodels", "glum", "skglm"])
    if faults:
        raise SystemExit(f"{faults} fits differ from their peer by more than is allowed")
