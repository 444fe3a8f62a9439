"""A small network on the digits, with an L1 penalty: `minimize` where launches are all the cost.

Solvers may end in different local minima, so all are held to the same stationarity.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.sparse.linalg
from jax import Array
from sklearn.datasets import load_digits

import jaxgmm
from bench.gpu import contest, fista
from bench.gpu.contest import Entry, Judge
from bench.gpu.device import FLOAT_BYTES, Work

SAMPLES = 1797
INPUTS = 64
CLASSES = 10
_ALPHA = 1e-3
_INITIAL_SCALE = 0.1
_DIFFERENCE_STEP = 1e-6


def size(hidden: int) -> int:
    return hidden * (INPUTS + CLASSES)


def _layers(w: Any) -> tuple[Any, Any]:
    hidden = len(w) // (INPUTS + CLASSES)
    first = w[: INPUTS * hidden].reshape(INPUTS, hidden)
    return first, w[INPUTS * hidden :].reshape(hidden, CLASSES)


def _loss(xp: Any, w: Any, X: Any, Y: Any) -> Any:
    first, second = _layers(w)
    return ((xp.tanh(X @ first) @ second - Y) ** 2).sum() / (2 * len(X))


def _gradient(xp: Any, data: Any, w: Any) -> Any:
    """Back-propagation by hand, for NumPy, JAX and PyTorch alike."""
    X, Y = data
    first, second = _layers(w)
    activations = xp.tanh(X @ first)
    residuals = (activations @ second - Y) / len(X)
    inner = (residuals @ second.T) * (1 - activations**2)
    return xp.concatenate([(X.T @ inner).ravel(), (activations.T @ residuals).ravel()])


def solve(x0: Array, X: Array, Y: Array, tol: Array) -> Array:
    loss = functools.partial(_loss, jnp)
    return jaxgmm.minimize(loss, x0, jaxgmm.prox.L1(_ALPHA), args=(X, Y), tol=tol).x


class NetworkInstance:
    target = 1e-3  # of the gradient mapping's norm at the start

    def __init__(self, samples: int, hidden: int) -> None:
        images, labels = load_digits(return_X_y=True)
        X = images[:samples] / images.max()
        self._data = (X - X.mean(axis=0), np.eye(CLASSES)[labels[:samples]] - 1 / CLASSES)
        self._x0 = _INITIAL_SCALE * np.random.default_rng(0).standard_normal(size(hidden))
        self._lipschitz = self._top_curvature(self._x0)
        self.arguments = tuple(jnp.asarray(part, jnp.float32) for part in (self._x0, *self._data))

    def gradient_work(self) -> Work:
        X, Y = self._data
        first, second = _layers(self._x0)
        return Work(
            flops=len(X) * (4 * first.size + 6 * second.size),
            bytes=FLOAT_BYTES * (X.size + Y.size + 2 * self._x0.size),
        )

    def _top_curvature(self, w: np.ndarray) -> float:
        """By Lanczos's method, on differences of the gradient."""
        here = _gradient(np, self._data, w)

        def hessian(v: np.ndarray) -> np.ndarray:
            moved = _gradient(np, self._data, w + _DIFFERENCE_STEP * v.ravel())
            return (moved - here) / _DIFFERENCE_STEP

        operator = scipy.sparse.linalg.LinearOperator((w.size, w.size), hessian, dtype=float)
        return float(abs(scipy.sparse.linalg.eigsh(operator, 1, v0=self._x0, tol=1e-2)[0][0]))

    def _gradient_mapping_norm(self, w: np.ndarray) -> float:
        step = 1 / self._lipschitz
        v = w - step * _gradient(np, self._data, w)
        return float(np.linalg.norm(w - v + v.clip(-step * _ALPHA, step * _ALPHA))) / step

    def judge(self, answer: Any, patience: float) -> Judge:
        # FISTA is told the larger of the curvatures at the two ends.
        end = np.nan_to_num(np.asarray(answer, float))
        self._lipschitz = max(self._lipschitz, self._top_curvature(end))
        first = self._gradient_mapping_norm(self._x0)

        def error(w: Any, every: int) -> float:
            return self._gradient_mapping_norm(np.asarray(w, float)) / first

        return Judge(error, "Errors are norms of the gradient mapping, over that at the start.")

    def peers(self) -> dict[str, Callable[[], Entry]]:
        def setup() -> fista.Setup:
            return fista.Setup(_gradient, self._x0, np.array(_ALPHA), self._lipschitz)

        return {
            contest.FISTA_JAX: lambda: fista.in_jax(setup(), self.arguments[1:]),
            contest.FISTA_TORCH: lambda: fista.in_torch(setup(), self._data),
            "L-BFGS-B": self._lbfgsb,
        }

    def _lbfgsb(self) -> Entry:
        """The L1 term is linear once w is split into its positive and negative parts."""
        start = np.maximum(np.r_[self._x0, -self._x0], 0)

        def objective(parts: np.ndarray) -> tuple[float, np.ndarray]:
            w = np.subtract(*np.split(parts, 2))
            gradient = _gradient(np, self._data, w)
            value = _loss(np, w, *self._data) + _ALPHA * parts.sum()
            return value, _ALPHA + np.r_[gradient, -gradient]

        def call(tol: float) -> np.ndarray:
            found = scipy.optimize.minimize(
                objective,
                start,
                method="L-BFGS-B",
                jac=True,
                bounds=scipy.optimize.Bounds(0, np.inf),
                options={"gtol": tol, "ftol": 0},
            )
            return np.subtract(*np.split(found.x, 2))

        return Entry(call)


def specs(samples: int, hidden: int) -> tuple[jax.ShapeDtypeStruct, ...]:
    shapes = [(size(hidden),), (samples, INPUTS), (samples, CLASSES), ()]
    return tuple(jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
