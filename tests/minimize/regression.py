"""A small regression, in a form that lets tests share one compiled solve for each precision."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import jaxgmm
from jaxgmm import prox

_random = np.random.RandomState(0)
X = _random.randn(30, 5)
X[:, 1] += 0.8 * X[:, 0]
Y = X @ [2, 0, -3, 0, 0.5] + 1 + 0.1 * _random.randn(30)
# The LASSO at alpha = 0.1, with an intercept and without.
W0, B0 = [1.88100962, 0, -2.81821350, 0.00394595, 0.29091599], 1.04087915
W1 = [1.94348564, 0.06469524, -2.78404557, 0, 0.60826717]
WIDTH = 7
LOSSES = {
    "squared": lambda z, y: (z - y) ** 2 / 2,
    "logistic": optax.sigmoid_binary_cross_entropy,
    "poisson": lambda z, y: jnp.exp(z) - y * z,
    "linear": lambda z, y: z * y,
    "concave": lambda z, y: -((z - y) ** 2),
    "log": lambda z, y: z - y * jnp.log(z),
}


def objective(p, data):
    z = data["X"] @ p["w"] + data["intercept"] * p["b"]
    losses = jax.lax.switch(data["loss"], list(LOSSES.values()), z, data["y"])
    return data["factor"] * (data["weights"] @ losses) + data["constant"]


def pack(dtype, X=X, y=Y, *, weights=None, loss="squared", intercept=1, factor=1, constant=0):
    """The data, padded to 30 × 7 with columns of zeros and rows of no weight."""
    rows = np.arange(30) % len(y)
    weights = np.arange(30) < len(y) if weights is None else weights
    numbers = {
        "X": np.pad(X[rows], ((0, 0), (0, WIDTH - X.shape[1]))),
        "y": y[rows],
        "weights": weights / sum(weights),
    }
    numbers |= {"intercept": intercept, "factor": factor, "constant": constant}
    return {name: np.array(value, dtype) for name, value in numbers.items()} | {
        "loss": list(LOSSES).index(loss)
    }


def padded(w):
    return np.pad(np.array(w, float), (0, WIDTH - len(w)))


def start(dtype, w=(), b=0):
    return {"w": padded(w).astype(dtype), "b": np.array(b, dtype)}


def solve(
    dtype, alpha=0.1, l1_ratio=1.0, *, x0=None, penalty=None, tol=None, max_steps=None, **data
):
    if penalty is None:
        penalty = prox.ElasticNet(
            padded(alpha) if np.ndim(alpha) else np.full(WIDTH, alpha), l1_ratio
        )
    x0 = start(dtype) if x0 is None else x0
    options = {"args": (pack(dtype, **data),), "tol": tol, "max_steps": max_steps}
    return jaxgmm.minimize(objective, x0, {"w": penalty, "b": None}, **options)


def assert_close(got, wanted, dtype):
    """To 1e-3 or 1e-5 of the largest entry, with exact zeros."""
    got, wanted = np.asarray(got), np.asarray(wanted)
    assert (
        np.abs(got - wanted).max() <= (1e-3 if dtype is np.float32 else 1e-5) * np.abs(wanted).max()
    ), got
    assert np.array_equal(got == 0, wanted == 0), got


def assert_fit(sol, dtype, w, b=None):
    assert sol.x["w"].dtype == dtype
    assert_close(sol.x["w"], padded(w), dtype)
    if b is not None:
        assert_close(sol.x["b"], b, dtype)
