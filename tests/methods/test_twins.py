"""The methods without memory, iterate by iterate against textbook NumPy versions."""

import itertools

import numpy as np
import pytest

from jaxgmm.methods import AGMM, AMGS, FISTA, GMM, OriginalGMM
from tests.methods.convex import steps


def descend(case, y, L):
    """The prox-gradient step, and whether f lies below its upper bound there."""
    gradient = case.gradient(y)
    x = case.prox(y - gradient / L, 1 / L)
    return x, case.smooth(x) <= case.smooth(y) + gradient @ (x - y) + L / 2 * np.sum((x - y) ** 2)


def proximal_gradient(case):
    x, L = case.x0, case.guess
    while True:
        L *= 0.9
        while not descend(case, x, L)[1]:
            L *= 2
        x = descend(case, x, L)[0]
        yield x, L, None


def acgm(case):
    """In the form of Florea and Vorobyov, which updates v and has no cuts."""
    x, v, A, gamma, L = case.x0, case.x0, 0.0, 1.0, case.guess
    while True:
        L = max(0.9 * L, 1.01 * case.mu_f)
        while True:
            a = max(np.roots([L - case.mu_f, -(gamma + A * case.mu), -A * gamma]))
            next_gamma = gamma + a * case.mu
            y = (A * next_gamma * x + a * gamma * v) / (A * next_gamma + a * gamma)
            new, fits = descend(case, y, L)
            if fits:
                break
            L *= 2
        v = (gamma * v + a * (L + case.mu_psi) * new - a * (L - case.mu_f) * y) / next_gamma
        x, A, gamma = new, A + a, next_gamma
        yield x, L, A


def fista(case):
    x, y, t, L = case.x0, case.x0, 1.0, case.guess
    while True:
        while not descend(case, y, L)[1]:
            L *= 2
        new, next_t = descend(case, y, L)[0], (1 + np.sqrt(1 + 4 * t * t)) / 2
        yield new, L, t * t / L
        x, y, t = new, new + (t - 1) / next_t * (new - x), next_t


def amgs(case):
    x, v, target, A, L = case.x0, case.x0, case.x0, 0.0, case.guess
    while True:
        L *= 0.9
        while True:
            scale = 2 * (1 + case.mu_psi * A) / L
            a = max(np.roots([1, -scale, -scale * A]))
            y = (A * x + a * v) / (A + a)
            new = descend(case, y, L)[0]
            xi = L * (y - new) + case.gradient(new) - case.gradient(y)
            if xi @ (y - new) >= xi @ xi / L:
                break
            L *= 2
        x, A, target = new, A + a, target - a * case.gradient(new)
        v = case.prox(target, A)
        yield x, L, A


@pytest.mark.parametrize(
    ("build", "twin"),
    [
        pytest.param(lambda case: GMM(1), proximal_gradient, id="GMM"),
        pytest.param(lambda case: AGMM(1, mu_f=case.mu_f), acgm, id="AGMM"),
        pytest.param(lambda case: FISTA(), fista, id="FISTA"),
        pytest.param(lambda case: AMGS(), amgs, id="AMGS"),
        pytest.param(
            lambda case: OriginalGMM(1), proximal_gradient, id="OriginalGMM", marks=pytest.mark.slow
        ),
    ],
)
def test_iterates_match(build, twin):
    for case, record in steps(build):
        # Closer to the solution, rounding decides a textbook line search.
        count = np.sum(np.minimum.accumulate(case.error(record.x)) > 1e-8)
        assert count >= 20
        for step, (x, L, A) in enumerate(itertools.islice(twin(case), count)):
            np.testing.assert_allclose(record.x[step], x, rtol=0, atol=1e-9)
            assert record.report.step.lipschitz[step] == pytest.approx(L, rel=1e-12)
            assert A is None or record.state.guarantee[step] == pytest.approx(A, rel=1e-10)
