"""Every method through `minimize`: transformations, types, hard inputs and the history."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import Status, minimize, prox
from jaxgmm._objective.blackbox import BlackBox
from jaxgmm._objective.composite import Composite
from jaxgmm.methods import AGMM, AMGS, FISTA, GMM, OriginalGMM, Restarted
from tests.methods.convex import STRONGLY_CONVEX

slow = functools.partial(pytest.param, marks=pytest.mark.slow)

CURVATURES = np.array([[1.0, 2.5, 4.0], [7.0, 11.0, 16.0]], np.float32)
TARGETS = np.array([[3 + 4j, 0.1j, -2], [0.01, 1 - 1j, -0.5j]], np.complex64)
PHASES = np.fft.fft(np.eye(3), norm="ortho").astype(np.complex64)


def mixed(x):
    """Of a complex matrix z and a real vector b. Its growth is 1."""
    z = jnp.sum(CURVATURES * jnp.abs(x["z"] - TARGETS) ** 2)
    return (
        z + jnp.sum(CURVATURES[0] * jnp.abs(PHASES @ (x["b"] - 2).astype(jnp.complex64)) ** 2)
    ) / 2


each_method = pytest.mark.parametrize(
    "method",
    [
        pytest.param(GMM(lower_bound=0), id="GMM"),
        pytest.param(AGMM(mu_f=1), id="AGMM"),
        pytest.param(FISTA(), id="FISTA"),
        pytest.param(AMGS(), id="AMGS"),
        pytest.param(OriginalGMM(), id="OriginalGMM"),
        pytest.param(Restarted(AGMM(3, inner="fgm"), rule="adaptive"), id="adaptive"),
        pytest.param(Restarted(AGMM(1), mu=1), id="known"),
        slow(Restarted(AGMM()), id="restarted"),
        slow(Restarted(AGMM(2), rule="gradient", soft=False), id="gradient"),
        slow(Restarted(AGMM(mu_f=1), rule="function"), id="function"),
        slow(Restarted(GMM(2), rule="adaptive"), id="restarted-GMM"),
        slow(Restarted(FISTA()), id="restarted-FISTA"),
        slow(Restarted(AMGS(), mu=1), id="restarted-AMGS"),
        slow(GMM(128, replace="max_norm", inner="fgm"), id="GMM-128"),
        slow(AGMM(128, mu_f=1, replace="max_norm"), id="AGMM-128"),
        slow(OriginalGMM(128, replace="max_norm", inner="fgm"), id="OriginalGMM-128"),
    ],
)


@each_method
def test_float32_stays_float32_under_strict_promotion(method):
    def first_step(method, start):
        problem = BlackBox(
            lambda x: jnp.sum(CURVATURES * x**2), None, Composite(prox.Ridge(1.0), start)
        )
        state = method._init(problem, problem.linearize(problem.embed(start)), jnp.float32(1))
        state, report = method._step(problem, state, method._valid())
        return state, report, method._bound(problem, state), method._growth(state)

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        outputs = jax.eval_shape(first_step, method, CURVATURES)
    assert {leaf.dtype.name for leaf in jax.tree.leaves(outputs)} == {"float32", "int32", "bool"}


@each_method
@pytest.mark.slow
def test_a_batch_of_complex_pytrees_in_float32(method):
    def solve(method, strength):
        start = {"z": jnp.zeros((2, 3), jnp.complex64), "b": jnp.zeros(3, jnp.float32)}
        return minimize(mixed, start, {"z": prox.L1(strength), "b": None}, method=method)

    strengths = np.array([0.5, 2.0, -1.0], np.float32)
    with jax.numpy_rank_promotion("raise"), jax.enable_x64(False):
        sol = jax.device_get(jax.jit(jax.vmap(solve, (None, 0)))(method, strengths))
    assert sol.status.tolist() == [Status.CONVERGED, Status.CONVERGED, Status.INVALID]
    assert (sol.x["z"].dtype, sol.x["b"].dtype, sol.value.dtype) == (
        np.complex64,
        np.float32,
        np.float32,
    )
    expected = TARGETS * np.maximum(
        1 - strengths[:2, None, None] / (CURVATURES * np.abs(TARGETS)), 0
    )
    np.testing.assert_allclose(sol.x["z"][:2], expected, atol=3e-4)
    np.testing.assert_array_equal(sol.x["z"][:2] == 0, expected == 0)
    np.testing.assert_allclose(sol.x["b"][:2], 2, atol=3e-4)


@pytest.mark.parametrize(
    "method", [AGMM(4), slow(AGMM(1)), slow(AGMM(4, mu_f=1.0, inner="fgm")), AMGS(), slow(GMM(4))]
)
def test_a_long_float32_run_with_strong_convexity_does_not_overflow(method):
    curvatures, target = CURVATURES.ravel(), np.arange(1, 7, dtype=np.float32)

    def run(mu):
        penalty = Composite(prox.Ridge(mu), target)
        problem = BlackBox(lambda x: jnp.sum(curvatures * (x - target) ** 2) / 2, None, penalty)
        start = method._init(
            problem, problem.linearize(problem.embed(jnp.zeros(6))), jnp.float32(16)
        )

        def one_pass(state, _):
            state, report = method._step(problem, state, jnp.bool_(True))
            return state, (
                report.finite,
                report.accepted | state.search.pending.is_waiting,
                state.guarantee,
            )

        end, record = jax.lax.scan(one_pass, start, length=3000)
        return method._answer(end).point.x, *record

    mus = np.array([0.1, 10, 1e4, 1e9], np.float32)
    with jax.enable_x64(False):
        x, finite, accepted, guarantees = jax.device_get(jax.jit(jax.vmap(run))(mus))
    assert finite.all() and np.isfinite(guarantees).all() and np.all(accepted.mean(1) > 0.8)
    np.testing.assert_allclose(x, curvatures * target / (curvatures + mus[:, None]), rtol=2e-5)


def solve_case(case, method, **options):
    penalty = options.pop(
        "penalty", prox.ElasticNet(case.l1 + case.mu_psi, case.l1 / (case.l1 + case.mu_psi))
    )
    return minimize(lambda x: case.smooth(x, jnp), case.x0, penalty, method=method, **options)


def test_a_false_lower_bound_does_no_harm():
    case = STRONGLY_CONVEX[0]
    bounds = case.value(case.solution) + np.array([-np.inf, 0, 1, 1e6, np.nan])
    sol = jax.jit(jax.vmap(lambda bound: solve_case(case, GMM(2, lower_bound=bound))))(bounds)
    assert sol.status.tolist() == 4 * [Status.CONVERGED] + [Status.INVALID]
    np.testing.assert_allclose(sol.x[:4] - case.solution[None], 0, atol=1e-6)


def test_the_history_and_the_gap_describe_each_step():
    case, method = STRONGLY_CONVEX[0], Restarted(AGMM(3), rule="known", mu=0.5)

    def solve(tol):
        return solve_case(case, method, tol=tol, max_steps=400, history=True)

    sol = jax.device_get(jax.jit(jax.vmap(solve))(np.array([1e-2, 1e-4, 1e-8])))
    history, last = sol.history, (np.arange(3), sol.num_steps - 1)
    assert sol.converged.all() and np.all(np.diff(sol.num_steps) > 0)
    assert {column.shape for column in history} == {(3, 400)}
    np.testing.assert_allclose(history.value[last], case.value(sol.x), rtol=1e-13)
    np.testing.assert_array_equal(history.residual[last], sol.residual)
    np.testing.assert_array_equal(history.num_grads[last], sol.num_grads)
    assert np.all(case.error(sol.x) <= sol.gap) and sol.gap[-1] < 1e-6
    for lane, count in enumerate(sol.num_steps):
        for column in history:
            shared = count - (
                column is history.num_grads
            )  # the last count includes the closing check
            np.testing.assert_array_equal(column[lane, :shared], column[-1, :shared])
            assert not column[lane, count:].any()
    valid = jax.tree.map(lambda column: column[-1, : sol.num_steps[-1]], history)
    assert valid.restarted.any() and np.all(valid.mu == 0.5) and valid.inner_steps.any()
    np.testing.assert_array_equal(valid.guarantee == 0, valid.restarted)
    assert np.all((valid.lipschitz > 0) & (valid.lipschitz <= 2 * case.lipschitz))


@pytest.mark.parametrize("history", [False, True])
def test_the_history_is_in_the_program_only_when_asked_for(history):
    program = jax.make_jaxpr(
        lambda: solve_case(STRONGLY_CONVEX[0], FISTA(), max_steps=777, history=history)
    )()
    assert ("[777]" in str(program)) == history


@pytest.mark.parametrize(
    "method", [slow(GMM(1)), slow(AGMM(mu_f=0.5)), slow(OriginalGMM()), Restarted(AGMM(), mu=0.5)]
)
def test_a_bare_prox_is_enough_and_claims_no_gap(method):
    case = STRONGLY_CONVEX[0]

    def shrink(v, step):
        return v - jnp.clip(v, -step * case.l1, step * case.l1)

    sol = jax.jit(lambda: solve_case(case, method, penalty=shrink))()
    assert sol.converged and sol.value is None and sol.gap == np.inf
    np.testing.assert_allclose(sol.x, case.solution, atol=1e-6)


@pytest.mark.parametrize(
    "method",
    [
        Restarted(AGMM()),
        slow(Restarted(AGMM(), rule="adaptive")),
        slow(GMM(replace="max_norm")),
        slow(OriginalGMM()),
    ],
)
def test_false_cuts_of_a_nonconvex_function_do_not_stop_the_descent(method):
    def wells(x):
        return jnp.sum(CURVATURES[0].astype(float) * (x**2 - 1) ** 2) + jnp.sum(
            jnp.cos(3 * x * jnp.roll(x, 1))
        )

    starts = np.random.default_rng(0).uniform(-3, 3, (30, 3))
    sol = jax.jit(jax.vmap(lambda start: minimize(wells, start, method=method)))(starts)
    assert sol.converged.all() and np.all(sol.value < jax.vmap(wells)(starts))
    np.testing.assert_allclose(jax.jit(jax.vmap(jax.grad(wells)))(sol.x), 0, atol=1e-6)


@pytest.mark.parametrize("method", [slow(AGMM()), slow(AMGS())])
def test_the_ripples_of_an_unrestarted_method_are_not_taken_for_rounding(method):
    def valley(x):
        return jnp.sum(np.array([1, 1e-4], np.float32) * (x - 1) ** 2)

    sol = jax.jit(lambda start: minimize(valley, start, method=method))(np.zeros(2, np.float32))
    assert sol.converged
    np.testing.assert_allclose(sol.x, 1, atol=5e-3)
