"""Random convex problems with known solutions, and a record of a method's every pass on them."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import expit

from jaxgmm import prox
from jaxgmm._objective.blackbox import BlackBox
from jaxgmm._objective.composite import Composite

SIZE, PASSES = 12, 120


class Case(NamedTuple):
    """‖Ax‖²/2 + Σ softplus(Bx) + mu_f·‖x‖²/2 − ⟨c, x⟩, with the penalty l1·‖x‖₁ + mu_psi·‖x‖²/2."""

    A: np.ndarray
    B: np.ndarray
    c: np.ndarray
    mu_f: float
    mu_psi: float
    l1: float
    x0: np.ndarray
    solution: np.ndarray
    lipschitz: float
    guess: float

    def smooth(self, x, xp=np):
        terms = xp.sum((x @ self.A.T) ** 2, -1) / 2 + xp.sum(xp.logaddexp(0, x @ self.B.T), -1)
        return terms + self.mu_f * xp.sum(x * x, -1) / 2 - x @ self.c

    def gradient(self, x):
        return self.A @ x @ self.A + expit(self.B @ x) @ self.B + self.mu_f * x - self.c

    def value(self, x, xp=np):
        return (
            self.smooth(x, xp) + self.l1 * xp.abs(x).sum(-1) + self.mu_psi * xp.sum(x * x, -1) / 2
        )

    def error(self, x):
        return self.value(x) - self.value(self.solution)

    def prox(self, v, step):
        return np.sign(v) * np.maximum(np.abs(v) - step * self.l1, 0) / (1 + step * self.mu_psi)

    @property
    def mu(self):
        return self.mu_f + self.mu_psi

    @property
    def worst_lipschitz(self):
        """The paper's L_u."""
        return max(self.guess, 2 * self.lipschitz)


def _case(seed, mu_f, mu_psi):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((9, SIZE)) * rng.uniform(0.2, 2, SIZE)
    B = rng.standard_normal((5, SIZE))
    solution = rng.standard_normal(SIZE) * (rng.random(SIZE) < 0.6)
    lipschitz = np.linalg.norm(A.T @ A + B.T @ B / 4, 2) + mu_f
    l1, x0, guess = (
        rng.uniform(0.05, 1),
        3 * rng.standard_normal(SIZE),
        lipschitz * 10 ** rng.uniform(-2, 1),
    )
    case = Case(A, B, np.zeros(SIZE), mu_f, mu_psi, l1, x0, solution, lipschitz, guess)
    subgradient = (
        l1 * np.where(solution == 0, rng.uniform(-1, 1, SIZE), np.sign(solution))
        + mu_psi * solution
    )
    return case._replace(c=case.gradient(solution) + subgradient)


MERELY_CONVEX = [_case(seed, 0.0, 0.0) for seed in range(6)]
STRONGLY_CONVEX = [
    _case(6 + seed, *mus) for seed, mus in enumerate(2 * [(0.5, 0.0), (0.0, 0.5), (0.1, 0.2)])
]
CASES = MERELY_CONVEX + STRONGLY_CONVEX


class Pass(NamedTuple):
    state: object
    report: object
    bound: float
    growth: float

    @property
    def x(self):
        return self.state.iterate.point.x


@functools.cache
def _passes(build, count):
    """For each of `CASES`, the passes of the method `build(case)`, along each first axis."""

    def record(case):
        method, strength = build(case), case.l1 + case.mu_psi
        penalty = Composite(prox.ElasticNet(strength, case.l1 / strength), case.x0)
        problem = BlackBox(lambda x: case.smooth(x, jnp), None, penalty)

        def one_pass(state, _):
            state, report = method._step(problem, state, jnp.bool_(True))
            return state, Pass(state, report, method._bound(problem, state), method._growth(state))

        start = method._init(problem, problem.linearize(problem.embed(case.x0)), case.guess)
        return jax.lax.scan(one_pass, start, length=count)[1]

    batch = jax.device_get(
        jax.jit(jax.vmap(record))(jax.tree.map(lambda *leaves: np.stack(leaves), *CASES))
    )
    return [(case, pick(batch, index)) for index, case in enumerate(CASES)]


def passes(build, count=PASSES):
    return _passes(build, count)


def steps(build, count=PASSES):
    """The same, without the rejected trials."""
    return [(case, pick(record, record.report.accepted)) for case, record in passes(build, count)]


def pick(record, index):
    return jax.tree.map(lambda leaf: leaf[index], record)
