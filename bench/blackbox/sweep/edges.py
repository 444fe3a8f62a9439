"""Convex functions whose curvature changes by many orders, most with an edge to their domain.

Each is f(x) = factor·Σ weight·(φ(z) − y·z) + constant with z = Ax + offset, or has log-sum-exp for
Σφ. Taking y = φ′(z*) plants the optimum, and F − F* is then a Bregman divergence.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import logsumexp, softmax

from bench.blackbox.sweep.case import Case
from jaxgmm import prox

# Smaller problems are padded with variables and rows that do not count.
VARIABLES = 10
ROWS = 24
POTENTIALS = ("barrier", "pole", "root", "entropy", "exponential", "square", "log-sum-exp")
_WITH_EDGE = POTENTIALS[:4]


class Kind(NamedTuple):
    potentials: tuple[str, ...]
    decades: float  # over which the scales of the variables are spread
    starts_at_edge: bool = False


KINDS = {
    "barriers and poles": Kind(("barrier", "pole", "root"), decades=3),
    "entropy": Kind(("entropy",), decades=3),
    "log-sum-exp": Kind(("log-sum-exp", "exponential"), decades=2),
    "unlike scales": Kind(POTENTIALS, decades=10),
    "starts at the edge": Kind(_WITH_EDGE, decades=2, starts_at_edge=True),
}


class Data(NamedTuple):
    potential: Any
    A: Any
    offset: Any
    y: Any
    weights: Any
    factor: Any
    constant: Any


def fun(x: Array, data: Data) -> Array:
    z = data.A @ x + data.offset
    weights = data.weights
    total = jax.lax.switch(
        data.potential,
        [
            lambda: -weights @ jnp.log(z),
            lambda: weights @ jnp.where(z > 0, 1 / z, jnp.inf),
            lambda: -weights @ jnp.sqrt(z),
            lambda: weights @ (z * jnp.log(z)),
            lambda: weights @ jnp.exp(z),
            lambda: weights @ z**2 / 2,
            lambda: jax.nn.logsumexp(z, where=weights > 0),
        ],
    )
    return data.factor * (total - data.y @ z) + data.constant


def _potential(name: str, z: np.ndarray, weights: np.ndarray) -> tuple[float, np.ndarray]:
    """Σ weight·φ and its gradient."""
    if name == "log-sum-exp":
        counted = np.where(weights > 0, z, -np.inf)
        return float(logsumexp(counted)), softmax(counted)
    if name in _WITH_EDGE and z.min() <= 0:
        return np.inf, z
    terms, slopes = {
        "barrier": lambda: (-np.log(z), -1 / z),
        "pole": lambda: (1 / z, -1 / z**2),
        "root": lambda: (-np.sqrt(z), -0.5 / np.sqrt(z)),
        "entropy": lambda: (z * np.log(z), np.log(z) + 1),
        "exponential": lambda: (np.exp(z), np.exp(z)),
        "square": lambda: (z**2 / 2, z),
    }[name]()
    return float(weights @ terms), weights * slopes


def _project(v: Array, step: Array, lower: Array, upper: Array) -> Array:
    return jnp.clip(v, lower, upper)


def case(kind: str, dtype: str, seed: int) -> Case:
    rng = np.random.default_rng([100 + list(KINDS).index(kind), seed])
    potentials, decades, starts_at_edge = KINDS[kind]
    name = potentials[rng.integers(len(potentials))]
    size = int(rng.integers(2, VARIABLES + 1))
    units = 10 ** (rng.uniform(-2, 2) + decades * rng.random() * rng.uniform(-0.5, 0.5, VARIABLES))
    is_used = np.arange(VARIABLES) < size

    # The edges are x > 0, or x above a shift, or the faces of a polytope.
    shape = rng.choice(["orthant", "shifted", "polytope"])
    best = np.where(is_used, rng.uniform(0.5, 2, VARIABLES), 0)
    rows = size
    A = np.eye(ROWS, VARIABLES) * is_used
    if shape == "polytope" or name == "log-sum-exp":
        rows = int(rng.integers(size + 2, ROWS + 1))
        A = rng.standard_normal((ROWS, VARIABLES)) * is_used / np.sqrt(size)
    is_counted = np.arange(ROWS) < rows
    A *= is_counted[:, None]
    slack = np.where(is_counted, rng.uniform(0.5, 2, ROWS), 1)
    offset = slack - A @ best
    if shape == "orthant" and rows == size:
        offset = np.where(is_counted, 0, 1)
    elif rows == size:
        best = best * rng.choice([-1, 1, 3], VARIABLES)
        offset = slack - A @ best
    A = (A / units).astype(dtype)
    offset = offset.astype(dtype)
    best *= units
    weights = (is_counted * 10 ** rng.uniform(-0.5, 0.5, ROWS)).astype(dtype)

    def image(x: np.ndarray) -> np.ndarray:
        return A.astype(float) @ x + offset

    lowest, y = _potential(name, image(best), weights)

    def excess(x: np.ndarray) -> float:
        with np.errstate(all="ignore"):
            return _potential(name, image(x), weights)[0] - lowest - y @ (image(x) - image(best))

    # The start and the typical point lie on a ray from the optimum, on which z falls somewhere.
    ray = rng.standard_normal(VARIABLES) * units * is_used
    ray *= 1 if (A @ ray).min() < 0 else -1
    ray /= np.max(-(A @ ray) / image(best))
    if name not in _WITH_EDGE:
        x0 = best + ray * rng.choice([1, 3, 10]) if rng.random() < 0.7 else 0 * best
    elif shape == "orthant" and rows == size:
        nearest = -12 if starts_at_edge else -2
        x0 = best * 10 ** (rng.uniform(nearest, 2, VARIABLES) * (rng.random(VARIABLES) < 0.5))
    else:
        nearest = np.log10(100 * np.finfo(dtype).eps) if starts_at_edge else -1
        x0 = best + ray * (1 - 10 ** rng.uniform(nearest, 0))

    factor = 10 ** rng.uniform(-4, 4)
    data = Data(
        potential=np.int32(POTENTIALS.index(name)),
        A=A,
        offset=offset,
        y=y.astype(dtype),
        weights=weights,
        factor=np.asarray(factor, dtype),
        constant=np.asarray(factor * rng.choice([0, 0, -1, 1e3]), dtype),
    )
    # The bounds hold the start and the optimum, so they shape only the way between them.
    margin = units * rng.uniform(0.1, 10, VARIABLES)
    bounds = np.minimum(best - margin, x0), np.maximum(best + margin, x0)
    lower, upper = (bound.astype(dtype) for bound in bounds)
    penalties = [None, None, prox.Box(lower, upper), prox.Custom(_project, params=(lower, upper))]
    typical = excess(best + ray / 2)
    return Case(
        fun=fun,
        x0=x0.astype(dtype),
        penalty=penalties[rng.integers(len(penalties))],
        data=data,
        error=lambda x: excess(np.asarray(x, float)) / typical,
    )
