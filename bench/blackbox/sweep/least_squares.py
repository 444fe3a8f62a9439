"""Smooth test functions of Moré, Garbow and Hillstrom (1981), in random units from random starts.

They are sums of squares and not convex. So an answer is held to the local minimum that SciPy's
trust-region method reaches from it, in float64.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.optimize import least_squares

from bench.blackbox.sweep.case import Case

# Smaller problems are padded with variables that do not count.
_VARIABLES = 6
_REFERENCE_TOLERANCE = 1e-15
_REFERENCE_EVALUATIONS = 200


# Each gives the residuals, with `xp` for NumPy or JAX.
def _rosenbrock(xp: Any, x: Any) -> Any:
    return xp.concatenate([10 * (x[1::2] - x[::2] ** 2), 1 - x[::2]])


def _freudenstein_roth(xp: Any, x: Any) -> Any:
    a, b = x
    return xp.stack([a - 13 + ((5 - b) * b - 2) * b, a - 29 + ((b + 1) * b - 14) * b])


def _powell_badly_scaled(xp: Any, x: Any) -> Any:
    return xp.stack([1e4 * x[0] * x[1] - 1, xp.sum(xp.exp(-x)) - 1.0001])


def _brown_badly_scaled(xp: Any, x: Any) -> Any:
    return xp.stack([x[0] - 1e6, x[1] - 2e-6, x[0] * x[1] - 2])


def _beale(xp: Any, x: Any) -> Any:
    return xp.stack([y - x[0] * (1 - x[1] ** k) for k, y in enumerate([1.5, 2.25, 2.625], 1)])


def _jennrich_sampson(xp: Any, x: Any) -> Any:
    k = xp.arange(1, 11, dtype=x.dtype)
    return 2 + 2 * k - xp.exp(k * x[0]) - xp.exp(k * x[1])


def _box(xp: Any, x: Any) -> Any:
    t = xp.arange(1, 11, dtype=x.dtype) / 10
    return xp.exp(-t * x[0]) - xp.exp(-t * x[1]) - x[2] * (xp.exp(-t) - xp.exp(-10 * t))


def _powell_singular(xp: Any, x: Any) -> Any:
    a, b, c, d = x
    return xp.stack([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _wood(xp: Any, x: Any) -> Any:
    a, b, c, d = x
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return xp.stack([*valleys, 10**0.5 * (b + d - 2), (b - d) / 10**0.5])


def _brown_dennis(xp: Any, x: Any) -> Any:
    t = xp.arange(1, 21, dtype=x.dtype) / 5
    return (x[0] + t * x[1] - xp.exp(t)) ** 2 + (x[2] + x[3] * xp.sin(t) - xp.cos(t)) ** 2


def _biggs(xp: Any, x: Any) -> Any:
    t = xp.arange(1, 14, dtype=x.dtype) / 10
    y = xp.exp(-t) - 5 * xp.exp(-10 * t) + 3 * xp.exp(-4 * t)
    return x[2] * xp.exp(-t * x[0]) - x[3] * xp.exp(-t * x[1]) + x[5] * xp.exp(-t * x[4]) - y


def _watson(xp: Any, x: Any) -> Any:
    k = xp.arange(len(x), dtype=x.dtype)
    powers = (xp.arange(1, 30, dtype=x.dtype)[:, None] / 29) ** k[None]
    misfit = powers[:, :-1] @ (k * x)[1:] - (powers @ x) ** 2 - 1
    return xp.concatenate([misfit, xp.stack([x[0], x[1] - x[0] ** 2 - 1])])


def _penalty(xp: Any, x: Any) -> Any:
    return xp.append(1e-5**0.5 * (x - 1), x @ x - 0.25)


def _variably_dimensioned(xp: Any, x: Any) -> Any:
    total = xp.arange(1, len(x) + 1, dtype=x.dtype) @ (x - 1)
    return xp.concatenate([x - 1, xp.stack([total, total**2])])


def _trigonometric(xp: Any, x: Any) -> Any:
    k = xp.arange(1, len(x) + 1, dtype=x.dtype)
    return len(x) - xp.sum(xp.cos(x)) + k * (1 - xp.cos(x)) - xp.sin(x)


def _brown_almost_linear(xp: Any, x: Any) -> Any:
    return xp.append(x[:-1] + xp.sum(x) - len(x) - 1, xp.prod(x) - 1)


def _boundary_value(xp: Any, x: Any) -> Any:
    h = 1 / (len(x) + 1)
    t = h * xp.arange(1, len(x) + 1, dtype=x.dtype)
    return -xp.diff(xp.pad(x, 1), 2) + h**2 * (x + t + 1) ** 3 / 2


def _broyden_tridiagonal(xp: Any, x: Any) -> Any:
    padded = xp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


# Each with its standard start.
FUNCTIONS: list[tuple[Callable[[Any, Any], Any], list[float]]] = [
    (_rosenbrock, [-1.2, 1] * 3),
    (_freudenstein_roth, [0.5, -2]),
    (_powell_badly_scaled, [0, 1]),
    (_brown_badly_scaled, [1, 1]),
    (_beale, [1, 1]),
    (_jennrich_sampson, [0.3, 0.4]),
    (_box, [0, 10, 20]),
    (_powell_singular, [3, -1, 0, 1]),
    (_wood, [-3, -1, -3, -1]),
    (_brown_dennis, [25, 5, -5, -1]),
    (_biggs, [1, 2, 1, 1, 1, 1]),
    (_watson, [0] * 6),
    (_penalty, [1, 2, 3, 4]),
    (_variably_dimensioned, [1 - k / 6 for k in range(1, 7)]),
    (_trigonometric, [1 / 6] * 6),
    (_brown_almost_linear, [0.5] * 6),
    (_boundary_value, [k / 7 * (k / 7 - 1) for k in range(1, 7)]),
    (_broyden_tridiagonal, [-1] * 6),
]


class Data(NamedTuple):
    index: Any
    units: Any
    factor: Any


def fun(x: Array, data: Data) -> Array:
    def of(residuals: Any, start: list[float]) -> Any:
        return lambda x: jnp.sum(residuals(jnp, x[: len(start)]) ** 2)

    branches = [of(*function) for function in FUNCTIONS]
    return data.factor * jax.lax.switch(data.index, branches, x / data.units)


def case(dtype: str, seed: int) -> Case:
    rng = np.random.default_rng([300, seed])
    index = seed % len(FUNCTIONS)
    residuals, standard = FUNCTIONS[index]
    size = len(standard)
    decades = rng.choice([0, 0, 1, 3])
    units = (10 ** (decades * rng.uniform(-0.5, 0.5, _VARIABLES))).astype(dtype)
    x0 = np.array(standard) * rng.choice([1, 1, 3]) * (1 + 0.1 * rng.standard_normal(size))

    def value(x: np.ndarray) -> float:
        return float(np.sum(residuals(np, x) ** 2))

    def error(answer: Any) -> float:
        x = (np.asarray(answer, float) / units)[:size]
        with np.errstate(all="ignore"):
            reference = least_squares(
                lambda x: residuals(np, x),
                x,
                jac="cs",
                x_scale="jac",
                ftol=_REFERENCE_TOLERANCE,
                xtol=_REFERENCE_TOLERANCE,
                gtol=None,
                max_nfev=_REFERENCE_EVALUATIONS,
            )
        lowest = value(reference.x)
        # F(0) as for the planted problems, or F at the standard start where 0 is a minimum.
        heights = [value(point) - lowest for point in (np.zeros(size), np.array(standard, float))]
        return (value(x) - lowest) / next((height for height in heights if height > 0), 1)

    return Case(
        fun=fun,
        x0=(np.pad(x0, (0, _VARIABLES - size)) * units).astype(dtype),
        penalty=None,
        data=Data(np.int32(index), units, np.asarray(10 ** rng.uniform(-4, 4), dtype)),
        error=error,
    )
