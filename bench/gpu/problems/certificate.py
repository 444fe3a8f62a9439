"""The error of L1 fits, bounded by weak duality, in float64 on the device.

Nothing here calls jaxgmm. Each column of W is a lane, with its own column of Y, its own strength,
or both. There is no intercept.
"""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import entr

from bench.gpu import fista

_POWER_STEPS = 100
_LIPSCHITZ_MARGIN = 1.02  # the power method approaches the top eigenvalue from below
_FIRST_STEPS = 100
_MOST_STEPS = 2000  # between two looks at the clock
_LOGISTIC_CURVATURE = 0.25


def _residual(loss: str, X: Any, Y: Array, W: Array) -> Array:
    Z = X @ W
    return (jax.nn.sigmoid(Z) if loss == "logistic" else Z) - Y


def _correlation(X: Any, R: Array) -> Array:
    return (R.T @ X).T / X.shape[0]


@functools.partial(jax.jit, static_argnums=0)
def objective(loss: str, X: Any, Y: Array, alphas: Array, W: Array) -> Array:
    Z = X @ W
    terms = jnp.logaddexp(0, (1 - 2 * Y) * Z) if loss == "logistic" else (Z - Y) ** 2 / 2
    return terms.mean(axis=0) + alphas * jnp.abs(W).sum(axis=0)


@functools.partial(jax.jit, static_argnums=0)
def lower_bound(loss: str, X: Any, Y: Array, alphas: Array, W: Array) -> Array:
    """The dual objective at W's residual, scaled into the dual's feasible set. Any W will do."""
    R = _residual(loss, X, Y, W)
    R *= alphas / jnp.maximum(alphas, jnp.abs(_correlation(X, R)).max(axis=0))
    if loss == "logistic":
        means = jnp.clip(Y + R, 0, 1)
        return (entr(means) + entr(1 - means)).mean(axis=0)
    return (-R * (Y + R / 2)).mean(axis=0)


@jax.jit
def _top_eigenvalue(X: Any, guess: Array) -> Array:
    def power_step(_: Array, v: Array) -> Array:
        return _correlation(X, X @ (v / jnp.linalg.norm(v)))

    return jnp.linalg.norm(jax.lax.fori_loop(0, _POWER_STEPS, power_step, guess))


@functools.partial(jax.jit, static_argnums=0)
def _refine(loss: str, X: Any, Y: Array, alphas: Array, step: Array, state: Any, count: int) -> Any:
    """FISTA, with the gradient restart of O'Donoghue and Candès (2015) in each lane."""

    def gradient(W: Array) -> Array:
        return _correlation(X, _residual(loss, X, Y, W))

    def one_pass(_: Array, state: Any) -> Any:
        x, y, _ = state
        new, extrapolated, age = fista.one_step(gradient, state, step, step * alphas)
        uphill = jnp.sum((y - new) * (new - x), axis=0) > 0
        return new, jnp.where(uphill, new, extrapolated), jnp.where(uphill, 0, age)

    return jax.lax.fori_loop(0, count, one_pass, state)


class Certificate:
    """Holds a lower bound on each lane's minimum. Errors are in units of the lane's F(0)."""

    def __init__(self, loss: str, X: Any, Y: np.ndarray, alphas: np.ndarray) -> None:
        self._loss = loss
        self._columns = X.shape[1]
        with jax.enable_x64(True):
            self._X = X.astype(jnp.float64)
            self._Y = jnp.asarray(Y, jnp.float64)
            self._alphas = jnp.asarray(alphas, jnp.float64)
            guess = np.random.default_rng(0).standard_normal((self._columns, 1))
            top = float(_top_eigenvalue(self._X, guess))
        curvature = _LOGISTIC_CURVATURE if loss == "logistic" else 1.0
        self.lipschitz = _LIPSCHITZ_MARGIN * curvature * top
        null_values = np.log(2) if loss == "logistic" else np.mean(np.square(Y, dtype=float), 0) / 2
        self._units = np.broadcast_to(np.where(null_values > 0, null_values, 1), alphas.shape)
        self._bounds = np.zeros(alphas.shape)  # F is never negative

    def tighten(self, start: Any, gap: float, patience: float) -> float:
        """Solves on from `start` until the bounds are within `gap`, and returns how close they are.

        Bounds that are still loose make every error come out too large, and never too small.
        """
        deadline = time.monotonic() + patience
        with jax.enable_x64(True):
            problem = (self._loss, self._X, self._Y, self._alphas)
            W = jnp.nan_to_num(self._as_columns(start), posinf=0, neginf=0)
            state = (W, W, jnp.zeros_like(self._alphas))
            count = _FIRST_STEPS
            while True:
                state = _refine(*problem, 1 / self.lipschitz, state, count)
                self._bounds = np.fmax(self._bounds, np.asarray(lower_bound(*problem, state[0])))
                reached = self.error(state[0].T)
                if reached <= gap or time.monotonic() > deadline:
                    return reached
                count = min(2 * count, _MOST_STEPS)

    def error(self, coefficients: Any, every: int = 1) -> float:
        """A bound on the error of the worst lane. Each row holds one of every so many lanes."""
        with jax.enable_x64(True):
            W = self._as_columns(coefficients)
            values = objective(self._loss, self._X, self._Y[:, ::every], self._alphas[::every], W)
        return float(np.max((np.asarray(values) - self._bounds[::every]) / self._units[::every]))

    def _as_columns(self, coefficients: Any) -> Array:
        return jnp.asarray(coefficients, jnp.float64).reshape(-1, self._columns).T
