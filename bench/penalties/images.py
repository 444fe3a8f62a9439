"""Restoring photographs, and the optima by code that calls nothing of jaxgmm."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import skimage
from jax import Array

SQUARED_NORM = 8  # bounds that of the gradient of an image
# The reference takes a stretch of iterations at each ρ, which is given as a multiple of α.
_WEIGHTS = (30, 100, 300, 1000, 3000, 10_000)
_STRETCH = 300
_WEIGHT_OF_X = 0.05
_RELAXATION = 1.7


class Restoration(NamedTuple):
    """‖Ax − observed‖²/2 + α·TV(x). With a blur, which is periodic, x lies in [0, 1]."""

    observed: Any
    spectrum: Any  # of the blur, or None
    alpha: Any

    def misfit(self, x: Array) -> Array:
        if self.spectrum is not None:
            x = jnp.fft.irfft2(self.spectrum * jnp.fft.rfft2(x))
        return jnp.sum((x - self.observed) ** 2) / 2

    def feasible(self, x: Array) -> Array:
        return x if self.spectrum is None else jnp.clip(x, 0, 1)

    @jax.jit
    def objective(self, x: Array) -> Array:
        """In float64."""
        exact = jax.tree.map(lambda part: jnp.asarray(part, jnp.float64), self)
        x = x.astype(jnp.float64).reshape(self.observed.shape)
        value = exact.misfit(x) + exact.alpha * jnp.sum(jnp.hypot(*gradient(x)))
        return jnp.where(jnp.all(self.feasible(x) == x), value, jnp.inf)


def gradient(x: Array) -> tuple[Array, Array]:
    down = jnp.pad(jnp.diff(x, axis=0), ((0, 1), (0, 0)))
    across = jnp.pad(jnp.diff(x, axis=1), ((0, 0), (0, 1)))
    return down, across


def adjoint(duals: tuple[Array, Array]) -> Array:
    return jax.linear_transpose(gradient, duals[0])(duals)[0]


def dual_step(duals: Any, step: Any, x: Array, alpha: Array) -> tuple[Array, Array]:
    down, across = (dual + step * slope for dual, slope in zip(duals, gradient(x), strict=True))
    shrinkage = jnp.minimum(1, alpha / jnp.sqrt(down**2 + across**2))
    return shrinkage * down, shrinkage * across


def photograph(name: str, side: int) -> np.ndarray:
    image = skimage.util.img_as_float(getattr(skimage.data, name)())
    grey = skimage.color.rgb2gray(image) if image.ndim == 3 else image
    return skimage.transform.resize(grey, (side, side))


def _restoration(name: str, side: int, width: float, noise: float, alpha: float) -> Restoration:
    image = scipy.ndimage.gaussian_filter(photograph(name, side), width, mode="wrap")
    observed = image + noise * np.random.default_rng(0).normal(size=image.shape)
    point = np.zeros_like(image)
    point[0, 0] = 1
    spectrum = np.fft.rfft2(scipy.ndimage.gaussian_filter(point, width, mode="wrap")).real
    problem = Restoration(observed, spectrum if width else None, alpha)
    return jax.tree.map(lambda part: jnp.asarray(part, jnp.float32), problem)


def problems(side: int) -> Iterator[tuple[str, Restoration]]:
    for name, width, noise, alpha in [
        ("camera", 0, 0.1, 0.1),
        ("astronaut", 0, 0.05, 0.03),
        ("shepp_logan_phantom", 0, 0.2, 0.25),
        ("camera", 2, 0.01, 0.001),
        ("astronaut", 1, 0.03, 0.01),
        ("shepp_logan_phantom", 1.5, 0.02, 0.005),
    ]:
        task = f"deblurring, width {width}" if width else "denoising"
        label = f"{task}, {name.split('_')[-1]}, α = {alpha}"
        yield label, _restoration(name, side, width, noise, alpha)


def minimum(problem: Restoration) -> tuple[float, float]:
    """By ADMM in float64, and by how much its last stretch still changed that, relatively."""
    exact = jax.tree.map(lambda part: part.astype(jnp.float64), problem)
    zero = jnp.zeros((3, *exact.observed.shape))
    copies, duals = zero, zero
    values = []
    for weight in _WEIGHTS:
        copies, duals = _admm(exact, weight * exact.alpha, copies, duals)
        values.append(float(exact.objective(copies[2])))
    return min(values), abs(values[-2] / values[-1] - 1)


@jax.jit
def _admm(problem: Restoration, rho: Array, copies: Array, duals: Array) -> tuple[Array, Array]:
    """On copies of the periodic differences and of x, so that an FFT solves for x.

    The differences that wrap round the edge go unpenalised.
    """
    is_inner = jnp.stack(gradient(jnp.indices(problem.observed.shape).sum(axis=0))) > 0
    weights = jnp.array([rho, rho, _WEIGHT_OF_X * rho])[:, None, None]

    def stacked(x: Array) -> Array:
        return jnp.stack([jnp.roll(x, -1, 0) - x, jnp.roll(x, -1, 1) - x, x])

    def pulled_back(images: Array) -> Array:
        return jax.linear_transpose(stacked, problem.observed)(images)[0]

    blur = 1 if problem.spectrum is None else problem.spectrum
    point = jnp.zeros_like(problem.observed).at[0, 0].set(1)
    diagonal = blur**2 + jnp.fft.rfft2(pulled_back(weights * stacked(point))).real
    data = blur * jnp.fft.rfft2(problem.observed)

    def iterate(_: Array, old: tuple[Array, Array]) -> tuple[Array, Array]:
        copies, duals = old
        x = jnp.fft.irfft2((data + jnp.fft.rfft2(pulled_back(weights * copies - duals))) / diagonal)
        v = _RELAXATION * stacked(x) + (1 - _RELAXATION) * copies + duals / weights
        lengths = jnp.sqrt(jnp.sum(is_inner * v[:2] ** 2, axis=0))
        kept = jnp.where(is_inner, jnp.maximum(1 - problem.alpha / (rho * lengths), 0), 1)
        copies = jnp.concatenate([kept * v[:2], problem.feasible(v[2:])])
        return copies, weights * (v - copies)

    return jax.lax.fori_loop(0, _STRETCH, iterate, (copies, duals))
