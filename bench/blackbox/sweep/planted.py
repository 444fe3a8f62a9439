"""Random problems with a planted optimum, so that no solver is needed to check an answer.

Each is f(x) = factor·(Σ weight·(φ(z) − y·z) − ⟨tilt, x⟩) + constant with z = Ax. Taking y so that
the sum is least at x*, and factor·tilt from ∂Ψ(x*), makes x* a minimiser of f + Ψ.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import expit

from bench.blackbox.sweep.case import Case
from jaxgmm import prox

LOSSES = ("squared", "logistic", "poisson", "huber")
# Smaller problems are padded with zeros, so that each penalty and dtype compiles once.
ROWS = 96
# The largest condition numbers of AᵀA: from correlation alone, and with unequal columns.
CONDITIONING = {"float32": (1e4, 1e4), "float64": (1e5, 1e8)}
_FEASIBLE = 1e-5  # the relative violation up to which a point counts as inside a set
_WIDTH = 4  # of a group, and of the matrix under a nuclear norm


class Data(NamedTuple):
    loss: Any
    A: Any
    y: Any
    weights: Any
    tilt: Any
    factor: Any
    constant: Any


class Planted(NamedTuple):
    """A penalty with a point and a subgradient there."""

    penalty: Any
    x: np.ndarray
    subgradient: np.ndarray
    value: Callable[[np.ndarray], float]  # in NumPy; for a set, 0 or inf


def fun(x: Array, data: Data) -> Array:
    z = data.A @ x.ravel()
    y = data.y
    terms = jax.lax.switch(
        data.loss,
        [
            lambda: (z - y) ** 2 / 2,
            lambda: jnp.logaddexp(0, z) - y * z,
            lambda: jnp.exp(z) - y * z,
            lambda: jnp.where(jnp.abs(z) < 1, z**2 / 2, jnp.abs(z) - 0.5) - y * z,
        ],
    )
    return data.factor * (data.weights @ terms - data.tilt @ x.ravel()) + data.constant


def _potential(loss: int, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """φ and its derivative."""
    if LOSSES[loss] == "logistic":
        return np.logaddexp(0, z), expit(z)
    if LOSSES[loss] == "poisson":
        return np.exp(z), np.exp(z)
    derivative = np.clip(z, -1, 1) if LOSSES[loss] == "huber" else z
    return derivative * (z - derivative / 2), derivative


@dataclasses.dataclass
class Instance:
    data: Data
    planted: Planted
    x0: np.ndarray
    origin: np.ndarray  # the feasible point nearest to 0
    condition: float

    def error(self, x: Any) -> float:
        """F(x) − F* over its value at the origin, which no start and no constant can change."""
        return self._excess(np.asarray(x, float).ravel()) / self._excess(self.origin)

    def _excess(self, x: np.ndarray) -> float:
        A = np.asarray(self.data.A, float)
        best = self.planted
        with np.errstate(over="ignore", invalid="ignore"):
            here, _ = _potential(self.data.loss, A @ x)
            there, derivative = _potential(self.data.loss, A @ best.x)
            divergences = here - there - derivative * (A @ (x - best.x))
            smooth = float(self.data.factor) * (self.data.weights @ divergences)
        return float(smooth + best.value(x) - best.value(best.x) - best.subgradient @ (x - best.x))


def _indicator(violation: Callable[[np.ndarray], float]) -> Callable[[np.ndarray], float]:
    return lambda x: 0.0 if violation(x) <= _FEASIBLE else np.inf


def _soft_threshold(v: Array, step: Array, alpha: Array) -> Array:
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - step * alpha, 0)


# Each takes a typical x, a typical gradient as the strength, and the support.
def _elastic(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    ratio = rng.choice([1, 1, 0.5, 0])
    alpha = strength * rng.choice([0, 1, 1, 1]) * ~(support & (rng.random(x.size) < 0.1))
    # The two terms are of like size whatever the unit of x, as far as a ratio in float32 can say.
    mix = ratio + (1 - ratio) / np.abs(x).max()
    alpha = alpha * mix
    ratio = float(np.float32(ratio / mix))
    l1 = alpha * ratio
    l2 = alpha * (1 - ratio)
    x = x * support
    subgradient = l1 * np.where(support, np.sign(x), rng.uniform(-1, 1, x.size)) + l2 * x
    return Planted(
        prox.ElasticNet(alpha, ratio), x, subgradient, lambda x: l1 @ np.abs(x) + l2 @ x**2 / 2
    )


def _bare(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    x = x * support
    subgradient = strength * np.where(support, np.sign(x), rng.uniform(-1, 1, x.size))
    return Planted(
        prox.Custom(_soft_threshold, params=(strength,)),
        x,
        subgradient,
        lambda x: strength @ np.abs(x),
    )


def _box(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    upper = 2 * np.abs(x) if rng.random() < 0.5 else np.full(x.size, np.inf)
    high = ~support & np.isfinite(upper) & (rng.random(x.size) < 0.5)
    best = np.where(high, upper, np.abs(x) * support)
    subgradient = np.where(high, 1, -1) * ~support * strength * rng.random(x.size)
    outside = _indicator(lambda v: np.max(np.maximum(-v, v - upper) / np.abs(x)))
    return Planted(prox.Box(0.0, upper), best, subgradient, outside)


def _groups(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    rows = x.reshape(-1, _WIDTH)
    weights = strength.reshape(-1, _WIDTH).mean(axis=1)
    kept = support[::_WIDTH] | (np.arange(len(rows)) == 0)
    lengths = weights * np.where(kept, 1, rng.random(len(kept)))
    subgradient = rows * (lengths / np.linalg.norm(rows, axis=1))[:, None]
    penalty = prox.GroupLasso(1.0, np.arange(x.size) // _WIDTH, weights=weights)
    best = (rows * kept[:, None]).ravel()
    return Planted(
        penalty,
        best,
        subgradient.ravel(),
        lambda x: weights @ np.linalg.norm(x.reshape(-1, _WIDTH), axis=1),
    )


def _simplex(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    x = np.abs(x) * support
    subgradient = strength.min() * rng.standard_normal() - ~support * strength * rng.random(x.size)
    outside = _indicator(lambda v: max(-v.min(), abs(v.sum() - x.sum())) / x.sum())
    return Planted(prox.Simplex(x.sum()), x, subgradient, outside)


def _ball(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    radius = np.linalg.norm(x)
    outside = _indicator(lambda v: np.linalg.norm(v) / radius - 1)
    return Planted(prox.L2Ball(radius), x, strength.min() * x / radius, outside)


def _nuclear(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    left, values, right = np.linalg.svd(x.reshape(-1, _WIDTH), full_matrices=False)
    kept = np.arange(_WIDTH) < rng.integers(1, _WIDTH)
    alpha = strength.min()
    best = left * (values * kept) @ right
    subgradient = alpha * left * np.where(kept, 1, rng.random(_WIDTH)) @ right

    def value(x: np.ndarray) -> float:
        return alpha * np.linalg.norm(x.reshape(-1, _WIDTH), "nuc")

    return Planted(prox.Nuclear(alpha), best.ravel(), subgradient.ravel(), value)


def _variation(rng: Any, x: np.ndarray, strength: np.ndarray, support: np.ndarray) -> Planted:
    x = x[np.cumsum(support) - support[0]]
    alpha = strength.min()
    signs = np.where(np.diff(x) == 0, rng.uniform(-1, 1, x.size - 1), np.sign(np.diff(x)))
    subgradient = -alpha * np.diff(signs, prepend=0, append=0)
    return Planted(
        prox.TotalVariation(alpha), x, subgradient, lambda x: alpha * np.abs(np.diff(x)).sum()
    )


# The way to plant each penalty, the shape of x, and whether it suits columns of unequal scale.
PENALTIES: dict[str, tuple[Callable[..., Planted], tuple[int, ...], bool]] = {
    "elastic net": (_elastic, (40,), True),
    "bare L1 prox": (_bare, (64,), True),
    "box": (_box, (20,), True),
    "group lasso": (_groups, (32,), True),
    "simplex": (_simplex, (12,), False),
    "ball": (_ball, (3,), True),
    "nuclear norm": (_nuclear, (6, _WIDTH), False),
    "total variation": (_variation, (30,), False),
}


def case(penalty: str, dtype: str, seed: int) -> Case:
    drawn = instance(penalty, dtype, seed)
    return Case(fun, drawn.x0, drawn.planted.penalty, drawn.data, drawn.error)


def instance(penalty: str, dtype: str, seed: int) -> Instance:
    rng = np.random.default_rng([list(PENALTIES).index(penalty), seed])
    plant, shape, uneven = PENALTIES[penalty]
    size = int(np.prod(shape))
    loss = int(rng.integers(len(LOSSES)))
    rows = int(rng.integers(max(size // 2, 2), ROWS + 1))
    factor, unit = 10 ** rng.uniform(-8, 8, 2)

    most_correlated, most = CONDITIONING[dtype]
    correlated = most_correlated ** rng.random()
    unequal = (most / correlated) ** rng.random() if uneven and rng.random() < 0.5 else 1.0
    columns = unequal ** (rng.random(size) / 2) / unit
    left, _, right = np.linalg.svd(rng.standard_normal((rows, size)), full_matrices=False)
    A = left * correlated ** (-rng.random(len(right)) / 2) @ right
    A *= np.sqrt(rows / np.sum(A**2)) * columns
    A = np.pad(A, ((0, ROWS - rows), (0, 0))).astype(dtype)

    support = rng.permutation(size) < rng.integers(1, min(size, max(rows // 2, 1)) + 1)
    strength = factor * columns / size * 10 ** rng.uniform(-3, 0.5)
    planted = plant(rng, rng.standard_normal(size) / columns, strength, support)

    # Noise that no x can fit makes the gradient cancel inside, as it does on real data.
    noise = rng.standard_normal(rows) * 10 ** rng.uniform(-2, 0.5)
    y = _potential(loss, A @ planted.x)[1] + np.pad(noise - left @ (noise @ left), (0, ROWS - rows))
    weights = (np.arange(ROWS) < rows) / rows
    constant = factor * rng.choice([0, 0, -1, 1e3, 1e6])
    data = Data(
        loss=np.int32(loss),
        A=A,
        y=np.asarray(y, dtype),
        weights=np.asarray(weights, dtype),
        tilt=np.asarray(planted.subgradient / factor, dtype),
        factor=np.asarray(factor, dtype),
        constant=np.asarray(constant, dtype),
    )

    distance = rng.choice([0, 0, 1, 5 if LOSSES[loss] == "poisson" else 1000])
    x0 = (distance * rng.standard_normal(size) / columns).reshape(shape).astype(dtype)
    origin = np.full(size, planted.x.mean() if penalty == "simplex" else 0.0)
    return Instance(
        data=data, planted=planted, x0=x0, origin=origin, condition=correlated * unequal
    )
