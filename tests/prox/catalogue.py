"""Every penalty beside its definition, written independently in cvxpy or NumPy."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.fft

from jaxgmm import prox

STEP = 0.7
LABELS = np.array([7, 3, 7, 9, 3, 3])
MEMBERS = [[1, 4, 5], [0, 2], [3]]  # in the order of the sorted labels
GROUP_WEIGHTS = np.array([0.5, 4.0, 1.0])
WEIGHTS = np.array([1.0, 0.5, 2.0, 0.25, 3.0, 1.5])
FALLING = np.array([2.5, 1.5, 1.25, 1.0, 1.0, 0.5])
ONE_OPEN = np.array([0, 0, np.inf, 0, 0, 0])
CENTER = np.array([0.31, -2.1, 5.3, 0.0, 1.7, -0.13])
DCT = scipy.fft.dct(np.eye(6), norm="ortho", axis=0)
DFT = np.fft.fft(np.eye(6), norm="ortho")
# The third row is the sum of the others.
ROWS = np.array([[1.0, 2, 0, -1, 0, 1], [0, 1, 1, 0, 3, -2], [1, 3, 1, -1, 3, -1]])
TARGETS = np.array([1.0, -2, -1])
PHASES = np.exp(1j * np.arange(6))


@dataclass(frozen=True)
class Case:
    name: str
    build: Callable  # from a strength s; if `homogeneous`, the prox scales with s and v together
    cost: Callable = lambda x: cp.Constant(0)  # Ψ at s = 1, on its domain
    domain: Callable = lambda x: []
    shape: tuple = (6,)
    complex: bool = False
    homogeneous: bool = True
    kinks: tuple = ()  # the `special_points` at which the prox has no derivative
    has: str = ""  # its capabilities
    profile: Callable | None = None  # for a Ψ that is not convex: its term for one modulus

    def random(self, seed):
        rs = np.random.RandomState(seed)
        return 1.5 * (rs.randn(*self.shape) + (1j * rs.randn(*self.shape) if self.complex else 0))

    def special_points(self):
        zeros = np.zeros_like(self.random(0))
        sparse = self.random(0) * (np.arange(zeros.size).reshape(self.shape) % 2)
        points = {"zeros": zeros, "ties": zeros + 1.3, "sparse": sparse}
        return points | (
            {"identity": zeros + 2 * np.eye(*self.shape)} if len(self.shape) == 2 else {}
        )

    def psi(self, x):
        if self.profile:
            return self.profile(np.abs(x)).sum()
        return float(self.cost(cp.Constant(x)).value)

    def violation(self, x):
        return max((np.max(rule.violation()) for rule in self.domain(cp.Constant(x))), default=0)

    def in_dtype(self, x, dtype):
        return np.asarray(x, np.result_type(dtype, np.complex64) if self.complex else dtype)

    def variable(self):
        return cp.Variable(self.shape, complex=self.complex)


def solve(objective, constraints):
    problem = cp.Problem(objective, constraints)
    problem.solve(cp.CLARABEL, tol_gap_abs=1e-9, tol_gap_rel=1e-9)
    return problem.value


def inner(a, b):
    return np.vdot(a, b).real


def grid_prox(profile, v, step):
    """The global minimiser for each entry, over 20,001 points between 0 and v."""
    shares = np.linspace(0, 1, 20001)[:, None]
    costs = profile(shares * abs(v)) + ((1 - shares) * abs(v)) ** 2 / (2 * step)
    return shares[np.argmin(costs, axis=0), 0] * v


def mcp(r, alpha=1.0, gamma=3.0):
    return np.where(r <= gamma * alpha, alpha * r - r**2 / (2 * gamma), gamma * alpha**2 / 2)


def scad(r, alpha=1.0, gamma=3.7):
    middle = (2 * gamma * alpha * r - r**2 - alpha**2) / (2 * gamma - 2)
    return np.select(
        [r <= alpha, r <= gamma * alpha], [alpha * r, middle], (gamma + 1) * alpha**2 / 2
    )


def l1(x, weights=1.0):
    return cp.sum(cp.multiply(weights, cp.abs(x)))


def squares(x, weights=1.0):
    return cp.sum(cp.multiply(weights, cp.square(cp.abs(x)))) / 2


def group_norms(x):
    return sum(
        weight * cp.norm(x[group]) for weight, group in zip(GROUP_WEIGHTS, MEMBERS, strict=True)
    )


def row_norms(x):
    return sum(weight * cp.norm(x[row]) for row, weight in enumerate(GROUP_WEIGHTS))


def sorted_l1(x):
    drops = -np.diff(FALLING, append=0)
    return sum(drop * cp.sum_largest(cp.abs(x), k + 1) for k, drop in enumerate(drops))


def nuclear_of_complex(x):
    return cp.normNuc(cp.bmat([[cp.real(x), -cp.imag(x)], [cp.imag(x), cp.real(x)]])) / 2


def shrink(v, step, strength):
    return v - jnp.clip(v, -step * strength, step * strength)


def absolute_sum(x, strength):
    return strength * jnp.sum(jnp.abs(x))


def dct(x):
    return jnp.asarray(DCT, x.dtype) @ x


def idct(x):
    return x @ jnp.asarray(DCT, x.dtype)


fft = functools.partial(jnp.fft.fft, norm="ortho")
ifft = functools.partial(jnp.fft.ifft, norm="ortho")
NORM = "difference faces screening dual alpha_max"

CASES = [
    Case("L1", lambda s: prox.L1(s * WEIGHTS), lambda x: l1(x, WEIGHTS), complex=True, has=NORM),
    Case("L1 positive", lambda s: prox.L1(s, positive=True), l1, lambda x: [x >= 0], has=NORM),
    Case(
        "Ridge",
        lambda s: prox.Ridge(s * WEIGHTS),
        lambda x: squares(x, WEIGHTS),
        complex=True,
        homogeneous=False,
        has="difference faces dual",
    ),
    Case(
        "ElasticNet",
        lambda s: prox.ElasticNet(s, 0.6),
        lambda x: 0.6 * l1(x) + 0.4 * squares(x),
        homogeneous=False,
        has=NORM,
    ),
    Case(
        "Box",
        lambda s: prox.Box(-s * WEIGHTS, 0.9 * s),
        domain=lambda x: [x >= -WEIGHTS, x <= 0.9],
        has="difference faces dual",
    ),
    Case(
        "NonNegative",
        lambda s: prox.NonNegative(),
        domain=lambda x: [x >= 0],
        kinks=("zeros", "sparse"),
        has="difference faces screening",
    ),
    Case("Custom", lambda s: prox.Custom(shrink, absolute_sum, params=s, separable=True), l1),
    Case("L2Norm", prox.L2Norm, cp.norm, has=NORM),
    Case(
        "GroupLasso",
        lambda s: prox.GroupLasso(s, LABELS, weights=GROUP_WEIGHTS),
        group_norms,
        complex=True,
        has=NORM,
    ),
    Case(
        "GroupLasso by axis",
        lambda s: prox.GroupLasso(s, axis=1, weights=GROUP_WEIGHTS),
        row_norms,
        shape=(3, 2),
        has=NORM,
    ),
    Case(
        "SparseGroupLasso",
        lambda s: prox.SparseGroupLasso(s, 0.4, LABELS, weights=GROUP_WEIGHTS),
        lambda x: 0.4 * l1(x) + 0.6 * group_norms(x),
        complex=True,
        has=NORM,
    ),
    Case(
        "Nuclear",
        lambda s: prox.Nuclear(2 * s),
        lambda x: 2 * cp.normNuc(x),
        shape=(4, 3),
        has="dual alpha_max",
    ),
    Case(
        "Nuclear complex",
        prox.Nuclear,
        nuclear_of_complex,
        shape=(2, 3),
        complex=True,
        has="dual alpha_max",
    ),
    Case("TotalVariation", prox.TotalVariation, lambda x: l1(cp.diff(x)), has="difference"),
    Case("Slope", lambda s: prox.Slope(s * FALLING), sorted_l1, has="difference dual alpha_max"),
    Case(
        "Slope complex",
        lambda s: prox.Slope(s * FALLING),
        sorted_l1,
        complex=True,
        has="dual alpha_max",
    ),
    Case(
        "Simplex",
        lambda s: prox.Simplex(2 * s),
        domain=lambda x: [x >= 0, cp.sum(x) == 2],
        has="difference dual",
    ),
    Case(
        "L1Ball",
        lambda s: prox.L1Ball(3 * s),
        domain=lambda x: [l1(x) <= 3],
        complex=True,
        has="difference dual",
    ),
    Case(
        "L2Ball",
        prox.L2Ball,
        domain=lambda x: [cp.norm(x) <= 1],
        complex=True,
        has="difference dual",
    ),
    Case(
        "Halfspace",
        lambda s: prox.Halfspace(WEIGHTS * PHASES, -4 * s),
        domain=lambda x: [cp.real((WEIGHTS * PHASES).conj() @ x) <= -4],
        complex=True,
        has="difference",
    ),
    Case(
        "Affine",
        lambda s: prox.Affine(ROWS * PHASES, s * TARGETS),
        domain=lambda x: [(ROWS * PHASES)[:2] @ x == TARGETS[:2]],
        complex=True,
        has="difference",
    ),
    Case("MCP", lambda s: prox.MCP(s, 3.0), profile=mcp, has="difference faces alpha_max"),
    Case(
        "SCAD",
        lambda s: prox.SCAD(s, 3.7),
        profile=scad,
        complex=True,
        has="difference faces alpha_max",
    ),
    Case(
        "L1 + Box",
        lambda s: prox.L1(s * WEIGHTS) + prox.Box(-0.4 * s, s * WEIGHTS + ONE_OPEN),
        lambda x: l1(x, WEIGHTS),
        lambda x: [x >= -0.4, x <= np.minimum(WEIGHTS + ONE_OPEN, 1e3)],
        has="difference faces dual alpha_max",
    ),
    Case(
        "L1 + GroupLasso",
        lambda s: prox.L1(0.4 * s * WEIGHTS) + prox.GroupLasso(s, LABELS, weights=GROUP_WEIGHTS),
        lambda x: 0.4 * l1(x, WEIGHTS) + group_norms(x),
        complex=True,
        has=NORM,
    ),
    Case(
        "GroupLasso + NonNegative + ElasticNet",
        lambda s: (
            prox.GroupLasso(s, LABELS, weights=GROUP_WEIGHTS)
            + (prox.NonNegative() + prox.ElasticNet(s, 0.6))
        ),
        lambda x: group_norms(x) + 0.6 * l1(x) + 0.4 * squares(x),
        lambda x: [x >= 0],
        homogeneous=False,
        has=NORM,
    ),
    Case(
        "TotalVariation + L1 + Box",
        lambda s: sum([prox.TotalVariation(0.5 * s), prox.L1(0.3 * s), prox.Box(-s, 1.9 * s)]),
        lambda x: 0.5 * l1(cp.diff(x)) + 0.3 * l1(x),
        lambda x: [x >= -1, x <= 1.9],
        has="difference alpha_max",
    ),
    Case(
        "Along",
        lambda s: prox.Along(prox.L1(0.4 * s * GROUP_WEIGHTS) + prox.L2Norm(2 * s), 0),
        lambda x: 0.4 * l1(x, GROUP_WEIGHTS[:, None]) + 2 * cp.sum(cp.norm(x, axis=0)),
        shape=(3, 2),
        has=NORM,
    ),
    Case(
        "Along set",
        lambda s: prox.Along(prox.L2Ball(2.2 * s), -1),
        domain=lambda x: [cp.norm(x[row]) <= 2.2 for row in range(3)],
        shape=(3, 2),
        complex=True,
        has="difference dual",
    ),
    Case(
        "Shifted",
        lambda s: prox.Shifted(prox.L1(s), s * CENTER),
        lambda x: l1(x - CENTER),
        has="difference dual",
    ),
    Case(
        "Shifted set",
        lambda s: prox.Shifted(prox.Box(-0.1 * s, 0.7 * s), s * CENTER),
        domain=lambda x: [x - CENTER >= -0.1, x - CENTER <= 0.7],
        has="difference dual",
    ),
    Case(
        "Transformed",
        lambda s: prox.Transformed(prox.L1(s), fft, ifft),
        lambda x: l1(DFT @ x),
        has="dual alpha_max",
    ),
    Case(
        "Transformed set",
        lambda s: prox.Transformed(prox.Box(-0.1 * s, 0.7 * s), dct, idct),
        domain=lambda x: [DCT @ x >= -0.1, DCT @ x <= 0.7],
        has="difference dual",
    ),
]


def each_case(wanted=lambda case: True):
    return pytest.mark.parametrize(
        "case", [case for case in CASES if wanted(case)], ids=lambda case: case.name
    )
