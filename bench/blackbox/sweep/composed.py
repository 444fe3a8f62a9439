"""Penalties without a closed form, and sums, against cvxpy. The error is relative to F* itself."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import scipy.ndimage
import scipy.sparse
from jax import Array

from bench.blackbox.sweep.case import Case
from jaxgmm import prox

ALLOWED = {"float32": 1e-4, "float64": 1e-7}
SIDE = 14
_SAMPLES = 150
_FEATURES = 40
_ROWS = 30
_EDGES = 90
_GROUP = 8
_MATRIX = (9, 7)
_MOST_DECADES = 4  # of the scale of F, and of the unit of x, either way
_REFERENCE_TOLERANCE = 1e-11
_CAUTIOUS_STEP = 0.8  # with its default, Clarabel can stop short on exponential cones
# A set on Kx may be missed by this multiple of what F may.
_SLACK = 10.0


class Draw(NamedTuple):
    """‖Ax − b‖²/2 + Ψ(x), before any change of units."""

    shape: tuple[int, ...]
    design: np.ndarray
    targets: np.ndarray
    penalty: Callable[[float, float], Any]  # from factors on strengths and on bounds
    term: Callable[[Any], Any]  # Ψ without its sets, in cvxpy, of x as one vector
    sets: Callable[[Any], list[Any]] = lambda x: []
    loss: str = "squared"


def least_squares(x: Array, data: tuple[Array, ...]) -> Array:
    design, targets, weight = data
    return weight * jnp.sum((design @ x.ravel() - targets) ** 2) / 2


def poisson(x: Array, data: tuple[Array, ...]) -> Array:
    """The deviance, with a background of 1."""
    design, counts, weight = data
    means = design @ x.ravel() + 1
    return weight * jnp.sum(means - counts + counts * jnp.log(jnp.maximum(counts, 1) / means))


def _decades(rng: np.random.Generator, low: float, high: float) -> float:
    return float(10 ** rng.uniform(low, high))


def _image(rng: np.random.Generator) -> np.ndarray:
    """A ramp, and rectangles of which some saturate."""
    image = np.add.outer(*rng.uniform(0, 0.4, (2, 1)) * np.linspace(0, 1, SIDE))
    for top, left, height, width in rng.integers(1, SIDE - 2, (4, 4)):
        image[top : top + height, left : left + width] += rng.uniform(-0.5, 0.9)
    return image.clip(0, 1).ravel()


def _differences(size: int, order: int = 1) -> np.ndarray:
    return np.diff(np.eye(size), order, axis=0)


def total_variation(x: Any, isotropic: bool = True) -> Any:
    """Of a square image, given as one vector."""
    side = round(x.size**0.5)
    along = scipy.sparse.csr_array(np.vstack([_differences(side), np.zeros(side)]))
    same = scipy.sparse.eye_array(side)
    gradient = cp.vstack([scipy.sparse.kron(along, same) @ x, scipy.sparse.kron(same, along) @ x])
    return cp.sum(cp.norm(gradient, 2, axis=0) if isotropic else cp.abs(gradient))


def _blur(rng: np.random.Generator) -> np.ndarray:
    line = scipy.ndimage.gaussian_filter1d(np.eye(SIDE), rng.uniform(0.6, 2), truncate=2)
    return np.kron(line, line)


def _denoising(isotropic: bool, rng: np.random.Generator) -> Draw:
    noise = _decades(rng, -1.7, -0.5)
    alpha = noise * _decades(rng, -1, 1.5)
    return Draw(
        shape=(SIDE, SIDE),
        design=np.eye(SIDE**2),
        targets=_image(rng) + noise * rng.normal(size=SIDE**2),
        penalty=lambda strength, _: prox.TotalVariation(strength * alpha, isotropic=isotropic),
        term=lambda x: alpha * total_variation(x, isotropic),
    )


def _in_box(design: np.ndarray, rng: np.random.Generator) -> Draw:
    noise = _decades(rng, -2.5, -1)
    alpha = noise * _decades(rng, -1.5, 0.7)
    return Draw(
        shape=(SIDE, SIDE),
        design=design,
        targets=design @ _image(rng) + noise * rng.normal(size=SIDE**2) * design.any(axis=1),
        penalty=lambda strength, unit: prox.TotalVariation(strength * alpha) + prox.Box(0, unit),
        term=lambda x: alpha * total_variation(x),
        sets=lambda x: [x >= 0, x <= 1],
    )


def _inpainting(rng: np.random.Generator) -> Draw:
    is_seen = rng.random((SIDE, SIDE)) < rng.uniform(0.3, 1)
    top, left, size = rng.integers(0, SIDE // 2, 3)
    is_seen[top : top + size, left : left + size] = False
    return _in_box(np.diag(is_seen.ravel() * 1.0), rng)


def _photon_counts(rng: np.random.Generator) -> Draw:
    design = _blur(rng) * _decades(rng, 0.7, 2.5)
    alpha = _decades(rng, -1, 0.7)
    return Draw(
        shape=(SIDE, SIDE),
        design=design,
        targets=rng.poisson(design @ _image(rng) + 1) * 1.0,
        penalty=lambda strength, _: prox.TotalVariation(strength * alpha) + prox.NonNegative(),
        term=lambda x: alpha * total_variation(x),
        sets=lambda x: [x >= 0],
        loss="poisson",
    )


def _impulse_noise(rng: np.random.Generator) -> Draw:
    """There is no smooth part at all."""
    noisy = np.where(rng.random(SIDE**2) < 0.2, rng.random(SIDE**2), _image(rng))
    alpha = _decades(rng, -0.5, 0.3)

    def penalty(strength: float, unit: float) -> Any:
        misfit = prox.Shifted(prox.L1(strength), unit * noisy)
        return misfit + prox.TotalVariation(strength * alpha)

    return Draw(
        shape=(SIDE, SIDE),
        design=np.zeros((1, SIDE**2)),
        targets=np.zeros(1),
        penalty=penalty,
        term=lambda x: cp.norm1(x - noisy) + alpha * total_variation(x),
    )


def _series(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    times = np.linspace(0, 1, _SAMPLES)
    trend = np.sin(rng.uniform(2, 15) * times) + 2 * np.abs(times - rng.random())
    noise = _decades(rng, -1, -0.3)
    return trend + noise * rng.normal(size=_SAMPLES), noise


def _trend_filtering(order: int, rng: np.random.Generator) -> Draw:
    targets, noise = _series(rng)
    alpha = noise * _decades(rng, 0, 2)
    operator = _differences(_SAMPLES, order + 1)
    return Draw(
        shape=(_SAMPLES,),
        design=np.eye(_SAMPLES),
        targets=targets,
        penalty=lambda strength, _: prox.Composed(
            prox.L1(strength * alpha), scipy.sparse.csr_array(operator)
        ),
        term=lambda x: alpha * cp.norm1(operator @ x),
    )


def _monotone(rng: np.random.Generator) -> Draw:
    return Draw(
        shape=(_SAMPLES,),
        design=np.eye(_SAMPLES),
        targets=_series(rng)[0] + np.linspace(0, 2, _SAMPLES),
        penalty=lambda *_: prox.Composed(prox.NonNegative(), jnp.diff),
        term=lambda x: cp.Constant(0),
        sets=lambda x: [cp.diff(x) >= 0],
    )


def _regression(size: int, decades: float, rng: np.random.Generator) -> tuple[Any, Any, float]:
    """A wide design whose columns' scales span so many decades, targets, and a strength."""
    white = rng.normal(size=(_ROWS, size))
    design = white + rng.uniform(0, 1) * np.roll(white, 1, axis=1)
    design *= 10 ** (decades * rng.uniform(-0.5, 0.5, size))
    truth = np.repeat(rng.normal(size=size) * (rng.random(size) < 0.6), _GROUP)[:size]
    targets = design @ truth + rng.normal(size=_ROWS)
    return design, targets, np.median(np.abs(targets @ design)) * _decades(rng, -2, 0.3)


def _fused_on_line(rng: np.random.Generator) -> Draw:
    design, targets, alpha = _regression(_FEATURES, 1, rng)
    return Draw(
        shape=(_FEATURES,),
        design=design,
        targets=targets,
        penalty=lambda by, _: prox.L1(by * alpha / 4) + prox.TotalVariation(by * alpha),
        term=lambda x: alpha * (cp.norm1(x) / 4 + cp.norm1(cp.diff(x))),
    )


def _fused_on_graph(decades: float, rng: np.random.Generator) -> Draw:
    design, targets, alpha = _regression(_FEATURES, decades, rng)
    tails = rng.integers(0, _FEATURES, _EDGES)
    heads = (tails + rng.integers(1, _GROUP, _EDGES)) % _FEATURES
    incidence = scipy.sparse.csr_array(np.eye(_FEATURES)[heads] - np.eye(_FEATURES)[tails])
    return Draw(
        shape=(_FEATURES,),
        design=design,
        targets=targets,
        penalty=lambda by, _: (
            prox.L1(by * alpha / 4) + prox.Composed(prox.L1(by * alpha), incidence)
        ),
        term=lambda x: alpha * (cp.norm1(x) / 4 + cp.norm1(incidence @ x)),
    )


_FIRST_MEMBERS = np.arange(0, _FEATURES - _GROUP + 1, _GROUP // 2)
_OVERLAPPING = np.add.outer(_FIRST_MEMBERS, np.arange(_GROUP)).astype(np.int32)


def _members(x: Array) -> Array:
    return x[_OVERLAPPING]


def _overlapping_groups(rng: np.random.Generator) -> Draw:
    design, targets, alpha = _regression(_FEATURES, 1, rng)
    alpha *= 4
    return Draw(
        shape=(_FEATURES,),
        design=design,
        targets=targets,
        penalty=lambda by, _: prox.Composed(prox.GroupLasso(by * alpha, axis=1), _members),
        term=lambda x: alpha * sum(cp.norm(x[group]) for group in _OVERLAPPING),
    )


def _sparse_and_low_rank(rng: np.random.Generator) -> Draw:
    design, targets, alpha = _regression(int(np.prod(_MATRIX)), 0, rng)
    return Draw(
        shape=_MATRIX,
        design=design,
        targets=targets,
        penalty=lambda by, _: prox.L1(by * alpha / 2) + prox.Nuclear(by * alpha),
        term=lambda x: alpha * (cp.norm1(x) / 2 + cp.normNuc(cp.reshape(x, _MATRIX, order="C"))),
    )


def _two_sets(rng: np.random.Generator) -> Draw:
    design, targets, _ = _regression(_FEATURES, 1, rng)
    radius = rng.uniform(0.5, 2)
    return Draw(
        shape=(_FEATURES,),
        design=design,
        targets=targets,
        penalty=lambda _, unit: prox.L2Ball(unit * radius) + prox.Box(-unit / 8, unit / 2),
        term=lambda x: cp.Constant(0),
        sets=lambda x: [cp.norm(x) <= radius, x >= -1 / 8, x <= 1 / 2],
    )


KINDS: dict[str, Callable[[np.random.Generator], Draw]] = {
    "TV denoising": functools.partial(_denoising, True),
    "anisotropic TV denoising": functools.partial(_denoising, False),
    "TV deblurring in a box": lambda rng: _in_box(_blur(rng), rng),
    "TV inpainting in a box": _inpainting,
    "TV with photon counts": _photon_counts,
    "TV with impulse noise": _impulse_noise,
    "trend filtering of order 1": functools.partial(_trend_filtering, 1),
    "trend filtering of order 2": functools.partial(_trend_filtering, 2),
    "a monotone fit": _monotone,
    "fused lasso on a line": _fused_on_line,
    "fused lasso on a graph": functools.partial(_fused_on_graph, 1),
    "the same, scales over 5 decades": functools.partial(_fused_on_graph, 5),
    "overlapping groups": _overlapping_groups,
    "sparse and low rank": _sparse_and_low_rank,
    "a ball and a box": _two_sets,
}


def case(kind: str, dtype: str, seed: int) -> Case:
    rng = np.random.default_rng([list(KINDS).index(kind), seed])
    draw = KINDS[kind](rng)
    # Powers of two change no digit of the data.
    bits = round(_MOST_DECADES * np.log2(10))
    weight, unit = 2.0 ** rng.integers(-bits, bits + 1, 2)
    design, targets = (part.astype(dtype) for part in (draw.design, draw.targets))
    start = unit * rng.normal(size=draw.shape) * rng.choice([0, 0, 1, 100])

    def error(answer: Any) -> float:
        x = cp.Variable(design.shape[1])
        fitted = scipy.sparse.csr_array(design.astype(float)) @ x
        if draw.loss == "poisson":
            smooth = cp.sum(cp.kl_div(targets.astype(float), fitted + 1))
        else:
            smooth = cp.sum_squares(fitted - targets) / 2
        problem = cp.Problem(cp.Minimize(smooth + draw.term(x)), draw.sets(x))
        limits = dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), _REFERENCE_TOLERANCE)
        if draw.loss == "poisson":
            limits["max_step_fraction"] = _CAUTIOUS_STEP
        try:
            problem.solve("CLARABEL", **limits)
        except cp.SolverError:
            # At these tolerances a few other problems need the shorter steps too.
            problem.solve("CLARABEL", **limits | {"max_step_fraction": _CAUTIOUS_STEP})
        best: Any = problem.value
        x.value = np.asarray(answer, float).ravel() / unit
        violations = [np.max(one.violation()) for one in problem.constraints]
        miss = max(violations, default=0) / (_SLACK * max(np.abs(x.value).max(), 1))
        value: Any = problem.objective.value
        return max(abs(value - best) / best, miss)

    return Case(
        fun=poisson if draw.loss == "poisson" else least_squares,
        x0=start.astype(dtype),
        penalty=draw.penalty(weight / unit, unit),
        data=((design / unit).astype(dtype), targets, np.asarray(weight, dtype)),
        error=error,
    )
