"""A small noisy image, and its denoising by cvxpy."""

import functools

import cvxpy as cp
import jax.numpy as jnp
import numpy as np

from bench.blackbox.sweep.composed import total_variation
from jaxgmm import minimize, prox

SIDE = 16
CLEAN = np.zeros((SIDE, SIDE))
CLEAN[3:11, 2:9] = 1.0
CLEAN[7:, 6:] += 0.5
NOISY = CLEAN + 0.15 * np.random.default_rng(0).normal(size=CLEAN.shape)


def misfit(x, noisy):
    return jnp.sum(jnp.abs(x - noisy) ** 2) / 2


def denoise(alpha, noisy=NOISY, isotropic=True, **options):
    penalty = prox.TotalVariation(alpha, isotropic=isotropic)
    return minimize(misfit, jnp.zeros_like(noisy), penalty, args=(noisy,), **options)


def solved(objective, x, constraints=()):
    """The minimiser and the minimum."""
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return x.value, problem.value


def reference(alpha, noisy=NOISY, isotropic=True):
    x = cp.Variable(noisy.size)
    objective = cp.sum_squares(x - noisy.ravel()) / 2 + alpha * total_variation(x, isotropic)
    best, minimum = solved(objective, x)
    return best.reshape(noisy.shape), minimum


@functools.cache
def minimum(alpha):
    return reference(alpha)[1]


def objective(alpha, x):
    x = np.asarray(x, float)
    return np.sum((x - NOISY) ** 2) / 2 + alpha * total_variation(cp.Constant(x.ravel())).value
