"""Denoising and deblurring under total variation, raced to within 1e-4 of the optimum.

Everything runs in float32 from the observed image. A peer is told the fewest iterations that are
enough, and the best of a grid of step sizes if it has any, so it pays for no test and no search.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pylops
import pyproximal
from jax import Array
from skimage.restoration import denoise_tv_chambolle

import jaxgmm
from bench.common import report
from bench.common.options import Options
from bench.gpu.contest import OURS, Entry, Judge, tune
from bench.penalties import images
from bench.penalties.images import SQUARED_NORM, Restoration
from jaxgmm import prox

_TARGET = 1e-4
_SIDE = 256
_QUICK_SIDE = 32
_TOLERANCES = tuple(float(f"{tol:.2g}") for tol in np.geomspace(1e-2, 1e-5, 19))
_ITERATIONS = tuple(round(count) for count in 16 * 2 ** np.arange(0, 11, 1 / 8))
_RUNGS_PER_DOUBLING = 8
_PATIENCE_SECONDS = 10.0
_DUAL_STEPS = 2.0 ** np.arange(6, -6, -1)  # σ
_ITERATIONS_PER_LOOK = 20
_DEFAULT = "jaxgmm, default tol"
_LOOP = "Condat–Vũ, jitted"


@jax.jit
def restore(problem: Restoration, tol: Any) -> Array:
    penalty: prox.Penalty = prox.TotalVariation(problem.alpha)
    if problem.spectrum is not None:
        penalty += prox.Box(0.0, 1.0)
    return jaxgmm.minimize(problem.misfit, problem.observed, penalty, tol=tol).x


@jax.jit
def condat_vu(problem: Restoration, sigma: float, iterations: int, state: Any) -> Any:
    """With the longest primal step that σ and L = 1 allow."""
    tau = 0.99 / (1 / 2 + SQUARED_NORM * sigma)

    def iterate(_: Array, old: Any) -> Any:
        x, duals = old
        new = problem.feasible(x - tau * (jax.grad(problem.misfit)(x) + images.adjoint(duals)))
        return new, images.dual_step(duals, sigma, 2 * new - x, problem.alpha)

    return jax.lax.fori_loop(0, iterations, iterate, state)


def _start(problem: Restoration) -> Any:
    return problem.observed, (jnp.zeros_like(problem.observed),) * 2


def _best_dual_step(problem: Restoration, judge: Judge) -> float:
    """All run abreast, until one gets there."""
    states = {float(sigma): _start(problem) for sigma in _DUAL_STEPS}
    for _ in range(_ITERATIONS[-1] // _ITERATIONS_PER_LOOK):
        for sigma, state in states.items():
            states[sigma] = condat_vu(problem, sigma, _ITERATIONS_PER_LOOK, state)
        errors = {sigma: judge.error(x, 1) for sigma, (x, _) in states.items()}
        best = min(errors, key=errors.__getitem__)
        if errors[best] <= _TARGET:
            break
    return best


def _peers(problem: Restoration, judge: Judge) -> dict[str, Entry]:
    def counted(call: Callable[[int], Any], note: str = "") -> Entry:
        return Entry(call, _ITERATIONS, _RUNGS_PER_DOUBLING, note=note)

    sigma = _best_dual_step(problem, judge)
    start = _start(problem)
    peers = {
        _LOOP: counted(lambda count: condat_vu(problem, sigma, count, start)[0], f"σ = {sigma:g}")
    }
    if problem.spectrum is not None:
        return peers
    noisy = np.array(problem.observed)
    alpha = float(problem.alpha)
    slopes = pylops.Gradient(noisy.shape, edge=False, kind="forward", dtype="float32")

    def chambolle(count: int) -> Any:
        return denoise_tv_chambolle(noisy, weight=alpha, eps=0, max_num_iter=count)

    def dual_fista(count: int) -> Any:
        return pyproximal.TV(noisy.shape, alpha, niter=count, rtol=0).prox(noisy.ravel(), 1.0)

    def chambolle_pock(count: int) -> Any:
        """On denoising, its iteration is nearly that of Condat and Vũ, and likes the same σ."""
        return pyproximal.optimization.primaldual.PrimalDual(
            pyproximal.L2(b=noisy.ravel()),
            pyproximal.L21(2, alpha),
            slopes,
            noisy.ravel().copy(),
            tau=1 / (SQUARED_NORM * sigma),
            mu=sigma,
            niter=count,
        )

    return peers | {
        "scikit-image": counted(chambolle),
        "PyProximal, TV": counted(dual_fista),
        "PyProximal, PrimalDual": counted(chambolle_pock, f"σ = {sigma:g}"),
    }


def _rows(name: str, problem: Restoration, options: Options) -> list[list[Any]]:
    least, doubt = images.minimum(problem)

    def error(x: Any, _: int) -> float:
        with jax.enable_x64(True):
            return float(problem.objective(x)) / least - 1

    judge = Judge(error, f"reference ± {doubt:.0e}")
    rows = []
    with jax.enable_x64(False):
        ours = functools.partial(restore, problem)
        entries = {OURS: Entry(ours, _TOLERANCES, note=judge.note), _DEFAULT: Entry(ours, [None])}
        entries |= {} if options.ours else _peers(problem, judge)
        our_seconds = math.nan
        for solver, entry in entries.items():
            setup = report.seconds(functools.partial(entry.call, entry.efforts[0]))
            timing = tune(solver, entry, judge, _TARGET, _PATIENCE_SECONDS)
            assert timing.seconds is not None
            our_seconds = timing.seconds if solver == OURS else our_seconds
            ratio = f"{'' if timing.reached else '> '}{timing.seconds / our_seconds:.3g}"
            figures = 1e3 * timing.seconds, ratio, timing.error, timing.effort, setup
            rows.append([name, solver, *figures, timing.note])
    return rows


def run(options: Options) -> None:
    rows = []
    for name, problem in images.problems(_QUICK_SIDE if options.quick else _SIDE):
        if options.selects(name):
            rows += _rows(name, problem, options)
    header = ["problem", "solver", "ms", "over ours", "error", "tol or iterations", "first call, s"]
    packages = ["scikit-image", "pyproximal"]
    report.save("imaging", [report.table([*header, "note"], rows)], packages)
