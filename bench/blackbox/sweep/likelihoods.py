"""Negative log-likelihoods of a few samples, each with two parameters of its own.

The sufficient statistics are their expectations at the true parameters, which are then the optimum.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jax import Array

from bench.blackbox.sweep.case import Case

_SAMPLES = 3
_FAMILIES = ("normal", "gamma", "beta")


class Data(NamedTuple):
    family: Any
    statistics: Any  # two for each sample
    counts: Any


def _terms(xp: Any, special: Any, family: str, x: Any, statistics: Any) -> Any:
    a, b = x
    first, second = statistics
    if family == "normal":
        return xp.log(b) + (second + (a - first) ** 2) / (2 * b**2)
    if family == "gamma":
        terms = special.gammaln(a) - a * xp.log(b) - (a - 1) * first + b * second
    else:
        log_beta = special.gammaln(a) + special.gammaln(b) - special.gammaln(a + b)
        terms = log_beta - (a - 1) * first - (b - 1) * second
    return xp.where((a > 0) & (b > 0), terms, xp.inf)


def fun(x: Array, data: Data) -> Array:
    def of(family: str) -> Any:
        return lambda: data.counts @ _terms(jnp, jax.scipy.special, family, x, data.statistics)

    return jax.lax.switch(data.family, [of(family) for family in _FAMILIES])


def case(dtype: str, seed: int) -> Case:
    rng = np.random.default_rng([200, seed])
    family = _FAMILIES[rng.integers(len(_FAMILIES))]
    a, b = 10 ** rng.uniform(-1, 1.3, (2, _SAMPLES))
    units = 10 ** (rng.uniform(-4, 4, _SAMPLES) * rng.random())
    digamma = scipy.special.digamma
    if family == "normal":
        a, b = a * units, b * units
        statistics = np.array([a, b**2])
    elif family == "gamma":
        b = b * units
        statistics = np.array([digamma(a) - np.log(b), a / b])
    else:
        statistics = digamma([a, b]) - digamma(a + b)
    best = np.array([a, b])
    counts = rng.integers(10, 100, _SAMPLES).astype(float)

    def excess(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            here, there = (_terms(np, scipy.special, family, v, statistics) for v in (x, best))
        return float(counts @ (here - there))

    x0 = np.ones_like(best) if rng.random() < 0.5 else best * 10 ** rng.uniform(-2, 2, best.shape)
    typical = excess(best * np.array([[1], [2]]))
    return Case(
        fun=fun,
        x0=x0.astype(dtype),
        penalty=None,
        data=Data(
            np.int32(_FAMILIES.index(family)), statistics.astype(dtype), counts.astype(dtype)
        ),
        error=lambda x: excess(np.asarray(x, float)) / typical,
    )
