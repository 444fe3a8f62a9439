"""A reference for small L1-penalised models with an intercept, in NumPy and float64.

It is a damped Newton method within one orthant at a time. Its systems are solved by QR, which
keeps the digits that a Hessian would lose to an outlier, and it ends with a duality gap of its own.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from bench.common.reference import Regression

_MOST_STEPS = 300
_MOST_HALVINGS = 60
_MOST_IDLE_STEPS = 3
_ARMIJO = 0.1
_SETTLED = 1e-20  # a Newton decrement, in units of F(0)
_NOISE = 1e-15  # of F, in the same units
_DAMPING = 1e-13  # on the root of the Hessian, whose columns have length 1
_ROUNDING = 1e-14  # a mean that is negative by so little counts as 0


class Solution(NamedTuple):
    coef: np.ndarray
    value: float
    gap: float


class _Model(NamedTuple):
    """The derivatives of each sample's loss."""

    means: np.ndarray  # n × k
    residuals: np.ndarray  # n × k
    roots: np.ndarray  # n × k × k; RᵀR is the Hessian

    def hessian_product(self, move: np.ndarray) -> np.ndarray:
        return np.einsum("ick,icl,il->ik", self.roots, self.roots, move)


def centred(problem: Regression) -> tuple[Regression, np.ndarray]:
    """The problem without the offsets of its columns, and those. No outlier moves a median."""
    medians = np.median(problem.X, axis=0) * problem.intercept
    return dataclasses.replace(problem, X=problem.X - medians), medians


def solve(problem: Regression, strengths: np.ndarray) -> Solution:
    """Minimises the misfit plus Σ strengths·|w|."""
    problem, _ = centred(problem)
    outputs = problem.y.shape[1:]
    A = np.c_[problem.X, np.ones(len(problem.y))]
    shares = problem.shares.reshape(-1, 1)
    # x has a row for each column of A and a column for each output.
    alphas = np.vstack([strengths.reshape(len(strengths), -1), np.zeros(outputs or 1)])
    x = np.zeros_like(alphas)
    x[-1] = problem.best_intercept(np.zeros_like(problem.y))
    movable = np.ones(x.shape, bool)
    if problem.loss == "multinomial":
        # Adding a constant to a row without a penalty changes nothing, so one class stays put.
        movable[:, 0] = alphas.any(axis=1)

    def objective(x: np.ndarray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            misfit = problem.misfit(x[:-1].reshape(-1, *outputs), x[-1].reshape(outputs))
        return misfit + float(np.sum(alphas * np.abs(x)))

    value = null_value = objective(x)
    idle_steps = 0
    for count in range(_MOST_STEPS + 1):
        model = _model(problem, A @ x)
        root = np.einsum("ick,ij->icjk", model.roots, np.sqrt(shares) * A).reshape(-1, x.size)
        gradient = A.T @ (shares * model.residuals)
        step, decrement = _newton_step(root, gradient, x, alphas, movable)
        is_spent = idle_steps > _MOST_IDLE_STEPS or count == _MOST_STEPS
        if decrement < _SETTLED * null_value or is_spent:
            break
        # No coefficient may cross 0.
        crosses = (alphas > 0) & (x * step < 0)
        to_zero = np.divide(-x, step, out=np.full_like(x, np.inf), where=crosses)
        # F is not negative, so a step that promises far more than all of it is too long.
        length = min(1, to_zero.min(), 2 * value / decrement)
        for _ in range(_MOST_HALVINGS):
            trial = np.where(to_zero <= length, 0, x + length * step)
            lower = objective(trial)
            if lower <= value - _ARMIJO * length * decrement + _NOISE * null_value:
                break
            length /= 2
        else:
            break
        is_idle = lower >= value and length < to_zero.min()
        idle_steps = idle_steps + 1 if is_idle else 0
        x = trial
        value = lower

    gap = _gap(problem.loss, A, shares, alphas, x, model, step)
    return Solution(coef=x[:-1].reshape(-1, *outputs), value=value, gap=min(gap, value))


def _model(problem: Regression, z: np.ndarray) -> _Model:
    y = problem.y.reshape(z.shape)
    if problem.loss == "multinomial":
        means = special.softmax(z, axis=1)
        others = means @ (1 - np.eye(z.shape[1]))  # 1 − means, with all its digits
        towards = np.where(np.eye(z.shape[1]), others[:, None], -means[:, None])
        roots = np.sqrt(means)[..., None] * towards
        return _Model(means=means, residuals=np.where(y == 1, -others, means), roots=roots)
    means = problem.mean(z)
    if problem.loss == "logistic":
        others = special.expit(-z)
        roots = np.sqrt(means * others)[..., None]
        means, residuals = np.c_[means, others], np.where(y == 1, -others, means)
        return _Model(means=means, residuals=residuals, roots=roots)
    curvatures = means if problem.loss == "poisson" else np.ones_like(z)
    return _Model(means=means, residuals=means - y, roots=np.sqrt(curvatures)[..., None])


def _newton_step(
    root: np.ndarray, gradient: np.ndarray, x: np.ndarray, alphas: np.ndarray, movable: np.ndarray
) -> tuple[np.ndarray, float]:
    """On the support and the coefficients that want to join it, and its decrement."""
    joins = (x == 0) & (alphas > 0) & (np.abs(gradient) > alphas)
    signs = np.where(joins, -np.sign(gradient), np.sign(x))
    slope = gradient + alphas * signs
    free = movable & ((x != 0) | (alphas == 0) | joins)
    while True:
        columns = root[:, free.ravel()]
        lengths = np.linalg.norm(columns, axis=0) + np.finfo(float).tiny ** 0.25
        R = np.linalg.qr(np.vstack([columns / lengths, _DAMPING * np.eye(len(lengths))]), "r")
        step = np.zeros_like(x)
        step[free] = -linalg.cho_solve((R, False), slope[free] / lengths, False, False) / lengths
        turns_back = joins & (step * signs < 0)
        if not turns_back.any():
            return step, float(-np.sum(slope * step))
        free &= ~turns_back


def _gap(
    loss: str,
    A: np.ndarray,
    shares: np.ndarray,
    alphas: np.ndarray,
    x: np.ndarray,
    model: _Model,
    step: np.ndarray,
) -> float:
    """The dual point is the residuals that the Newton step predicts, scaled to be feasible.

    They are orthogonal to the columns without a penalty, as far as rounding lets them.
    """
    shift = model.hessian_product(A @ step)
    slope = A.T @ (shares * (model.residuals + shift))
    is_penalised = alphas > 0
    scale = 1 / np.max(np.abs(slope[is_penalised]) / alphas[is_penalised], initial=1)
    of_penalty = np.sum(np.abs(alphas * np.abs(x) + scale * slope * x))
    shift -= (1 - scale) * (model.residuals + shift)
    if loss == "squared":
        return float(np.sum(shares * shift**2) / 2 + of_penalty)
    moved = model.means + (np.c_[shift, -shift] if loss == "logistic" else shift)
    if np.min(shares * moved) < -_ROUNDING:
        return np.inf
    means = np.maximum(model.means, np.finfo(float).tiny)
    return float(np.sum(shares * special.kl_div(np.maximum(moved, 0), means)) + of_penalty)
