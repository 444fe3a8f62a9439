"""Four fits of the data that scikit-learn ships. Run it with `make demo`."""

import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from sklearn.datasets import load_breast_cancer, load_diabetes, load_sample_image
from sklearn.feature_extraction.image import extract_patches_2d

import jaxgmm


def show(title: str, solve: Callable[[], Any], weights: Callable[[Any], Any]) -> None:
    seconds = []
    for _ in range(2):
        start = time.perf_counter()
        result = jax.block_until_ready(solve())
        seconds.append(time.perf_counter() - start)
    first, warm = seconds
    codes, counts = np.unique(result.status, return_counts=True)
    statuses = ", ".join(
        f"{count:,} {jaxgmm.Status(code).name}" for code, count in zip(codes, counts, strict=True)
    )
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


def cosine_dictionary() -> np.ndarray:
    """256 atoms of unit norm for patches of 8 × 8, as columns."""
    waves = np.cos(np.outer(np.arange(8), np.arange(16)) * np.pi / 16)
    waves[:, 1:] -= waves[:, 1:].mean(axis=0)
    waves /= np.linalg.norm(waves, axis=0)
    return np.kron(waves, waves)


def code_patches() -> None:
    grey = load_sample_image("china.jpg").mean(axis=2) / 255
    patches = extract_patches_2d(grey, (8, 8), max_patches=10_000, random_state=0).reshape(-1, 64)
    patches -= patches.mean(axis=1, keepdims=True)
    atoms = cosine_dictionary()
    code = jax.jit(jax.vmap(lambda patch: jaxgmm.lasso(atoms, patch, 0.001, fit_intercept=False)))
    show(
        "Sparse codes of 10,000 patches of a photograph, as one batch",
        lambda: code(patches),
        lambda fit: fit.coef,
    )


def main() -> None:
    code_patches()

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
