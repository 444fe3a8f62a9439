"""The paper's five test problems."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array
from scipy.special import expit

from jaxgmm import prox

NAMES = ("LASSO", "NNLS", "L1LR", "RR", "EN")
_SHAPES = {
    "LASSO": (500, 500),
    "NNLS": (1000, 1000),
    "L1LR": (200, 1000),
    "RR": (500, 500),
    "EN": (1000, 1000),
}


def least_squares(x: Array, A: Array, b: Array) -> Array:
    residual = A @ x - b
    return residual @ residual / 2


def logistic(x: Array, A: Array, y: Array) -> Array:
    logits = A @ x
    return jnp.sum(jnp.logaddexp(0, logits) - y * logits)


@dataclasses.dataclass
class Instance:
    """fun(x, A, b) + l1·‖x‖₁ + l2·‖x‖²/2, over x ≥ 0 if there is neither term."""

    name: str
    fun: Callable[..., Array]
    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    lipschitz: float
    l1: float
    l2: float

    @property
    def penalty(self) -> prox.Penalty:
        if self.l1 and self.l2:
            return prox.ElasticNet(self.l1 + self.l2, self.l1 / (self.l1 + self.l2))
        if self.l1:
            return prox.L1(self.l1)
        return prox.Ridge(self.l2) if self.l2 else prox.NonNegative()

    def objective(self, x: Any) -> tuple[float, np.ndarray]:
        """F and the gradient of f, in NumPy."""
        x = np.asarray(x, float)
        z = self.A @ x
        if self.fun is logistic:
            smooth = np.sum(np.logaddexp(0, z) - self.b * z)
            residual = expit(z) - self.b
        else:
            residual = z - self.b
            smooth = np.sum(residual**2) / 2
        return float(smooth + self.l1 * np.abs(x).sum() + self.l2 * x @ x / 2), residual @ self.A


def instance(name: str, seed: int) -> Instance:
    rng = np.random.default_rng([NAMES.index(name), seed])
    rows, columns = _SHAPES[name]
    A = rng.standard_normal((rows, columns))
    x0 = rng.standard_normal(columns)
    b = {"LASSO": 3, "NNLS": 1}.get(name, 5) * rng.standard_normal(rows)
    if name == "NNLS":
        A *= scipy.sparse.random_array(A.shape, density=0.01, rng=rng).toarray() > 0
        x0 = np.maximum(x0, 0)
    if name == "L1LR":
        x0 = 15 * x0 * (rng.permutation(columns) < 10)
        b = (rng.random(rows) < expit(A @ x0)).astype(float)
    top = float(np.linalg.norm(A, 2) ** 2)
    l1 = {"LASSO": 4.0, "L1LR": 5.0, "EN": 1.5 * float(np.sqrt(2 * np.log(columns)))}.get(name, 0.0)
    l2 = 1e-3 * top if name in ("RR", "EN") else 0.0
    fun = logistic if name == "L1LR" else least_squares
    lipschitz = top / 4 if name == "L1LR" else top
    return Instance(name=name, fun=fun, A=A, b=b, x0=x0, lipschitz=lipschitz, l1=l1, l2=l2)
