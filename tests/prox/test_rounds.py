"""Total variation and SLOPE as an accelerator computes them, against their definitions."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.isotonic import isotonic_regression

from jaxgmm import prox
from jaxgmm._jax import platform
from jaxgmm.prox._regularisers.level_sets import find_jumps

N = 500
NOISE = np.random.RandomState(0).randn(N)
PLACES = np.arange(N)
SIGNALS = np.array(
    [
        NOISE,
        np.cumsum(NOISE),
        np.round(NOISE),
        PLACES / 100,
        np.ones(N),
        (-1.0) ** PLACES * (1 + PLACES / N),
        np.where(PLACES == 77, 1e12, NOISE),
        1.1**PLACES,
        1e4 + NOISE,
    ]
)

in_lanes = jax.jit(jax.vmap(lambda penalty, v: penalty.prox(v, 1.0), (None, 0)))


@pytest.fixture(autouse=True)
def as_on_an_accelerator():
    with platform.forced(platform.ACCELERATOR):
        yield


def test_total_variation_meets_its_optimality_condition(dtype):
    signals = SIGNALS.astype(dtype)
    for alpha in (0.0, 0.01, 1.0, 300.0, np.inf):
        found = np.asarray(in_lanes(prox.TotalVariation(alpha), signals), float)
        for v, x in zip(signals, found, strict=True):
            last_places = np.finfo(dtype).eps * (abs(v) + abs(x) + np.median(abs(v)))
            jumps = np.sign(np.diff(x)) * (abs(np.diff(x)) > 2 * last_places[1:])
            # A mean is a tree of sums, each of whose levels rounds.
            dual, noise = np.cumsum(x - v), np.log2(N) * np.cumsum(last_places)
            assert abs(dual[-1]) <= noise[-1] and np.all(abs(dual) <= alpha + noise)
            at = np.flatnonzero(jumps)
            assert np.all(abs(dual[at] - alpha * jumps[at]) <= noise[at])

    for scale in (1e-25, 1e15):
        scaled = in_lanes(prox.TotalVariation(scale), (scale * SIGNALS).astype(dtype))
        usual = in_lanes(prox.TotalVariation(1.0), signals)
        assert_allclose(scaled[0] / scale, usual[0], atol=10 * np.finfo(dtype).eps)

    signals[0, 3], signals[1, 5] = np.nan, np.inf
    spoiled = np.asarray(in_lanes(prox.TotalVariation(1.0), signals))
    assert np.isnan(spoiled[:2]).all() and np.array_equal(spoiled[2:], usual[2:])


def test_slope_matches_isotonic_regression():
    for alphas in (np.linspace(4, 0, N), np.sort(abs(NOISE[::-1] + 0.1))[::-1], np.ones(N)):
        for v, x in zip(SIGNALS, in_lanes(prox.Slope(alphas), SIGNALS), strict=True):
            order, sizes = np.argsort(-abs(v)), np.empty(N)
            sizes[order] = isotonic_regression(abs(v)[order] - alphas, y_min=0, increasing=False)
            assert_allclose(x, np.sign(v) * sizes, rtol=1e-14, atol=1e-14)


def test_rounds_are_few():
    rounds = jax.jit(jax.vmap(lambda *chain: find_jumps(*chain).rounds, (0, None, None)))
    for rise, fall in ((0.01, 0.01), (1.0, 1.0), (np.inf, 0.0)):
        assert np.max(rounds(np.vstack([SIGNALS, -SIGNALS]), rise, fall)) <= 25


def test_derivatives_follow_the_runs():
    def jacobians(build, v):
        return jax.jit(jax.jacrev(lambda v, s: build(s).prox(v, 1.0), (0, 1)))(np.array(v), 1.0)

    in_v, in_strength = jacobians(prox.TotalVariation, [0.0, 0.1, 5.0])
    assert_allclose(in_v, [[0.5, 0.5, 0], [0.5, 0.5, 0], [0, 0, 1]])
    assert_allclose(in_strength, [0.5, 0.5, -1])
    # The first two are pooled. The last two are equal, and yet apart.
    in_v, _ = jacobians(lambda s: prox.Slope(s * np.array([3, 1, 1, 1])), [7.0, -6.0, 2.0, 2.0])
    assert_allclose(in_v, [[0.5, -0.5, 0, 0], [-0.5, 0.5, 0, 0], [0, 0, 1, 0], [0, 0, 0, 1]])
