"""Problems that a solver sees only as f and a prox."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import skimage.data
from jax import Array

from bench.common import data
from bench.paper import synthetic
from jaxgmm import prox


@dataclasses.dataclass
class Task:
    """fun(x, *args) + penalty, for one flat or matrix-shaped x, which every peer can take."""

    name: str
    family: str  # "paper", "standardised", "unscaled" or "other"
    fun: Callable[..., Array]
    args: tuple[Any, ...]
    x0: np.ndarray
    penalty: prox.Penalty
    l1: Any = None  # for L-BFGS-B: the weights of an L1 term,
    l2: float = 0.0  # the strength of a ridge,
    bounds: tuple[float, float] | None = None  # or a box
    convex: bool = True
    work: int | None = None  # of a step, where that is far more than the size of the data

    @functools.cached_property
    def _on_device(self) -> Any:
        return jax.device_put((self.penalty, self.args))

    def objective(self, x: Any) -> float:
        return float(_objective(self.fun, np.reshape(x, self.x0.shape), *self._on_device))

    @functools.cached_property
    def lipschitz(self) -> float:
        """The largest curvature at the start, for the peers that have to be told one."""
        guess = np.random.default_rng(0).standard_normal(self.x0.shape)
        return float(_top_curvature(self.fun, self.x0, guess, self.args))


@functools.partial(jax.jit, static_argnums=0)
def _objective(fun: Callable[..., Array], x: Array, penalty: prox.Penalty, args: Any) -> Array:
    return fun(x, *args) + penalty.value(x)


@functools.partial(jax.jit, static_argnums=0)
def _top_curvature(fun: Callable[..., Array], x: Array, guess: Array, args: Any) -> Array:
    _, hessian = jax.linearize(lambda x: jax.grad(fun)(x, *args), x)
    return jnp.linalg.norm(
        jax.lax.fori_loop(0, 200, lambda _, v: hessian(v / jnp.linalg.norm(v)), guess)
    )


def squared(w: Array, A: Array, y: Array) -> Array:
    return synthetic.least_squares(w, A, y) / len(y)


def logistic(w: Array, A: Array, y: Array) -> Array:
    return synthetic.logistic(w, A, y) / len(y)


def multinomial(w: Array, A: Array, y: Array) -> Array:
    return -jnp.sum(y * jax.nn.log_softmax(A @ w)) / len(y)


def poisson(w: Array, A: Array, y: Array) -> Array:
    z = A @ w
    return jnp.mean(jnp.exp(z) - y * z)


def blurred_misfit(image: Array, kernel: Array, seen: Array) -> Array:
    return jnp.sum((kernel @ image @ kernel - seen) ** 2) / 2 + 5e-4 * jnp.sum(image**2)


def observed_misfit(matrix: Array, mask: Array, seen: Array) -> Array:
    return jnp.sum(mask * (matrix - seen) ** 2) / 2


def network(w: Array, X: Array, y: Array) -> Array:
    """One hidden layer. The rows of w are the inputs' weights, the biases and the output weights."""
    return jnp.mean((jnp.tanh(X @ w[:-2] + w[-2]) @ w[-1] - y) ** 2) / 2 + 5e-3 * jnp.sum(
        w[-2:] ** 2
    )


def tasks(folder: Path | None) -> Iterator[Task]:
    for name in synthetic.NAMES:
        p = synthetic.instance(name, 0)
        bounds = (0, np.inf) if name == "NNLS" else None
        yield Task(
            name,
            "paper",
            p.fun,
            (p.A, p.b),
            p.x0,
            p.penalty,
            None if bounds else p.l1,
            p.l2,
            bounds,
        )
    for family in ("standardised", "unscaled"):
        for name in ("gasoline", "prostate", "colon", "breast_cancer", "digits", "randhie"):
            if (loaded := data.load(name, folder)) is not None:
                yield _sparse_model(name, family, *loaded)
    if folder is not None and (loaded := data.load("birthwt", folder)) is not None:
        yield _group_lasso(*loaded, np.load(folder / "birthwt.npz")["groups"])
    yield from (_deblurring(), _completion(), _network())


def _sparse_model(name: str, family: str, X: np.ndarray, y: np.ndarray) -> Task:
    """With an unpenalised intercept as the last coordinate, at 0.01 of alpha_max, from the best constant model."""
    loss = data.LOSSES.get(name, "squared")
    X = data.standardised(X) if family == "standardised" else X
    y = np.eye(int(y.max()) + 1)[y.astype(int)] if loss == "multinomial" else y
    weights = np.full(
        (X.shape[1] + 1, *y.shape[1:]), 0.01 * np.abs(X.T @ (y - y.mean(axis=0))).max() / len(y)
    )
    weights[-1] = 0
    fun = {
        "squared": squared,
        "logistic": logistic,
        "multinomial": multinomial,
        "poisson": poisson,
    }[loss]
    args = np.c_[X, np.ones(len(y))], y
    x0, mean = np.zeros_like(weights), y.mean(axis=0)
    x0[-1] = (
        mean if loss == "squared" else np.log(mean / (1 - mean) if loss == "logistic" else mean)
    )
    return Task(f"{name}, {family}", family, fun, args, x0, prox.L1(weights), weights)


def _group_lasso(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Task:
    X, y = X - X.mean(axis=0), y - y.mean()
    top = max(np.linalg.norm(y @ X[:, groups == g]) for g in np.unique(groups)) / len(y)
    return Task(
        "birthwt, groups",
        "other",
        squared,
        (X, y),
        np.zeros(len(groups)),
        prox.GroupLasso(0.05 * top, groups),
    )


def _deblurring() -> Task:
    image = np.clip(skimage.data.camera()[::4, ::4] / 180 - 0.2, 0, 1)
    pixels = np.arange(len(image))
    kernel = np.exp(-((pixels[:, None] - pixels) ** 2) / 4.5) / np.sqrt(4.5 * np.pi)
    seen = kernel @ image @ kernel + 0.01 * np.random.default_rng(0).standard_normal(image.shape)
    start, box = np.zeros_like(image), prox.Box(0, 1)
    return Task(
        "deblurring",
        "other",
        blurred_misfit,
        (kernel, seen),
        start,
        box,
        bounds=(0, 1),
        work=len(image) ** 3,
    )


def _completion() -> Task:
    rng = np.random.default_rng(0)
    full = rng.standard_normal((60, 4)) @ rng.standard_normal((4, 40)) + 0.1 * rng.standard_normal(
        (60, 40)
    )
    mask = (rng.random(full.shape) < 0.35).astype(float)
    args, start = (mask, mask * full), np.zeros_like(full)
    return Task(
        "completion", "other", observed_misfit, args, start, prox.Nuclear(0.5), work=full.size * 40
    )


def _network() -> Task:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 12))
    y = np.tanh(X[:, 0] - X[:, 1]) + 0.5 * X[:, 2] + 0.1 * rng.standard_normal(400)
    penalty = prox.GroupLasso(0.01, axis=1, weights=np.r_[np.ones(12), 0, 0])
    return Task(
        "network",
        "other",
        network,
        (X, y),
        0.3 * rng.standard_normal((14, 8)),
        penalty,
        convex=False,
    )
