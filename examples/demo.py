"""Three fits of the data that scikit-learn ships. Run it with `make demo`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes

import jaxgmm


def show(title: str, solve: Callable[[], Any], weights: Callable[[Any], Any]) -> None:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - start)
    first, warm = seconds
    statuses = ", ".join(jaxgmm.Status(code).name for code in np.unique(result.status))
    nonzeros = np.count_nonzero(weights(result), axis=-1)
    span = " to ".join(map(str, np.unique([nonzeros.min(), nonzeros.max()])))
    gap = np.max(result.gap)
    bound = f"{gap:.2g}" if np.isfinite(gap) else "none without a dual"
    print(title)
    print(f"  status   {statuses}")
    print(f"  nonzeros {span} of {weights(result).shape[-1]}")
    print(f"  gap      {bound} (residual {np.max(result.residual):.2g})")
    print(f"  time     {1000 * warm:.1f} ms, after a first call of {first:.1f} s that compiles")


def logistic_loss(w: jax.Array, X: jax.Array, y: jax.Array) -> jax.Array:
    return jnp.mean(jax.nn.softplus(X @ w) - y * (X @ w))


def soft_threshold(v: jax.Array, step: jax.Array) -> jax.Array:
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - 0.02 * step, 0)


def main() -> None:
    X, y = load_diabetes(return_X_y=True)
    show("A LASSO on the diabetes data", lambda: jaxgmm.lasso(X, y, 0.2), lambda fit: fit.coef)

    counts = np.random.default_rng(0).poisson(1.0, (1000, len(y)))
    bootstrap = jax.jit(jax.vmap(lambda weights: jaxgmm.lasso(X, y, 0.2, sample_weight=weights)))
    show(
        "1,000 bootstrap refits of it, under vmap", lambda: bootstrap(counts), lambda fit: fit.coef
    )

    cells, benign = load_breast_cancer(return_X_y=True)
    cells = (cells - cells.mean(axis=0)) / cells.std(axis=0)
    show(
        "L1 logistic regression on the breast-cancer data, given only as f and a prox",
        lambda: jaxgmm.minimize(logistic_loss, jnp.zeros(30), soft_threshold, args=(cells, benign)),
        lambda solution: solution.x,
    )


if __name__ == "__main__":
    main()
