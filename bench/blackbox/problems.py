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

_POWER_STEPS = 200
_REAL_SETS = ("gasoline", "prostate", "colon", "breast_cancer", "digits", "randhie")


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
    top = jax.lax.fori_loop(0, _POWER_STEPS, lambda _, v: hessian(v / jnp.linalg.norm(v)), guess)
    return jnp.linalg.norm(top)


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
    """One hidden layer. The rows of w are the inputs' weights, the biases and the outputs'."""
    predictions = jnp.tanh(X @ w[:-2] + w[-2]) @ w[-1]
    return jnp.mean((predictions - y) ** 2) / 2 + 5e-3 * jnp.sum(w[-2:] ** 2)


def tasks(folder: Path | None) -> Iterator[Task]:
    for name in synthetic.NAMES:
        case = synthetic.instance(name, 0)
        bounds = (0, np.inf) if name == "NNLS" else None
        yield Task(
            name=name,
            family="paper",
            fun=case.fun,
            args=(case.A, case.b),
            x0=case.x0,
            penalty=case.penalty,
            l1=None if bounds else case.l1,
            l2=case.l2,
            bounds=bounds,
        )
    for family in ("standardised", "unscaled"):
        for name in _REAL_SETS:
            if (loaded := data.load(name, folder)) is not None:
                yield _sparse_model(name, family, *loaded)
    if folder is not None and (loaded := data.load("birthwt", folder)) is not None:
        yield _group_lasso(*loaded, np.load(folder / "birthwt.npz")["groups"])
    yield from (_deblurring(), _completion(), _network())


def _sparse_model(name: str, family: str, X: np.ndarray, y: np.ndarray) -> Task:
    """At 0.01 of alpha_max, from the best constant model. The last coordinate is an intercept."""
    loss = data.LOSSES.get(name, "squared")
    X = data.standardised(X) if family == "standardised" else X
    y = data.one_hot(y) if loss == "multinomial" else y
    mean = y.mean(axis=0)
    alpha = 0.01 * np.abs(X.T @ (y - mean)).max() / len(y)
    weights = np.full((X.shape[1] + 1, *y.shape[1:]), alpha)
    weights[-1] = 0
    x0 = np.zeros_like(weights)
    if loss == "squared":
        x0[-1] = mean
    else:
        x0[-1] = np.log(mean / (1 - mean) if loss == "logistic" else mean)
    funs = {
        "squared": squared,
        "logistic": logistic,
        "multinomial": multinomial,
        "poisson": poisson,
    }
    return Task(
        name=f"{name}, {family}",
        family=family,
        fun=funs[loss],
        args=(np.c_[X, np.ones(len(y))], y),
        x0=x0,
        penalty=prox.L1(weights),
        l1=weights,
    )


def _group_lasso(X: np.ndarray, y: np.ndarray, groups: np.ndarray) -> Task:
    X = X - X.mean(axis=0)
    y = y - y.mean()
    alpha_max = max(np.linalg.norm(y @ X[:, groups == g]) for g in np.unique(groups)) / len(y)
    return Task(
        name="birthwt, groups",
        family="other",
        fun=squared,
        args=(X, y),
        x0=np.zeros(len(groups)),
        penalty=prox.GroupLasso(0.05 * alpha_max, groups),
    )


def _deblurring() -> Task:
    """A Gaussian blur of 1.5 pixels."""
    image = np.clip(skimage.data.camera()[::4, ::4] / 180 - 0.2, 0, 1)
    pixels = np.arange(len(image))
    variance = 1.5**2
    kernel = np.exp(-((pixels[:, None] - pixels) ** 2) / (2 * variance))
    kernel /= np.sqrt(2 * variance * np.pi)
    seen = kernel @ image @ kernel + 0.01 * np.random.default_rng(0).standard_normal(image.shape)
    return Task(
        name="deblurring",
        family="other",
        fun=blurred_misfit,
        args=(kernel, seen),
        x0=np.zeros_like(image),
        penalty=prox.Box(0, 1),
        bounds=(0, 1),
        work=len(image) ** 3,
    )


def _completion() -> Task:
    rng = np.random.default_rng(0)
    full = rng.standard_normal((60, 4)) @ rng.standard_normal((4, 40))
    full += 0.1 * rng.standard_normal(full.shape)
    mask = (rng.random(full.shape) < 0.35).astype(float)
    return Task(
        name="completion",
        family="other",
        fun=observed_misfit,
        args=(mask, mask * full),
        x0=np.zeros_like(full),
        penalty=prox.Nuclear(0.5),
        work=full.size * min(full.shape),
    )


def _network() -> Task:
    rng = np.random.default_rng(0)
    X = rng.standard_normal((400, 12))
    y = np.tanh(X[:, 0] - X[:, 1]) + 0.5 * X[:, 2] + 0.1 * rng.standard_normal(len(X))
    inputs = X.shape[1]
    return Task(
        name="network",
        family="other",
        fun=network,
        args=(X, y),
        x0=0.3 * rng.standard_normal((inputs + 2, 8)),
        penalty=prox.GroupLasso(0.01, axis=1, weights=np.r_[np.ones(inputs), 0, 0]),
        convex=False,
    )
