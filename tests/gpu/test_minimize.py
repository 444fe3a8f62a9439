import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import Status, methods, minimize, prox
from tests.gpu import references
from tests.gpu.references import ALPHA, assert_close, lasso_coef, misfit

X, Y = references.regression()
START = np.zeros(X.shape[1], np.float32)
METHODS = {
    "default": None,
    "restarted AGMM": methods.Restarted(methods.AGMM()),
    "AGMM": methods.AGMM(),
    "GMM": methods.GMM(),
    "OriginalGMM": methods.OriginalGMM(),
    "FISTA": methods.FISTA(),
    "AMGS": methods.AMGS(),
}


def solve(alpha=ALPHA, y=Y, **options):
    return minimize(misfit, START, prox.L1(alpha), args=(X, y), **options)


@pytest.mark.parametrize("name", METHODS)
def test_each_method_solves_a_lasso(name):
    solution = solve(method=METHODS[name], tol=1e-5)
    assert solution.converged
    assert solution.x.devices() == {jax.devices()[0]}
    assert_close(solution.x, lasso_coef(X, Y), 1e-3)


def test_a_budget_of_steps_is_kept_whatever_the_passes_to_each_test():
    for steps in (1, 2, 3, 5):
        with pytest.warns(UserWarning):
            solution = solve(method=METHODS["restarted AGMM"], tol=0.0, max_steps=steps)
        assert solution.status == Status.MAX_STEPS
        assert solution.num_steps == steps


def test_float64_gives_nine_digits():
    with jax.enable_x64(True):
        data = (X.astype(float), Y.astype(float))
        solution = minimize(misfit, START.astype(float), prox.L1(ALPHA), args=data)
        assert_close(solution.x, lasso_coef(X, Y), 1e-8)


def test_each_lane_of_a_batch_has_its_own_answer_and_status():
    alphas = np.array([0.01, 0.1, -1.0, 1.0], np.float32)
    solutions = jax.jit(jax.vmap(solve))(alphas)
    assert solutions.converged.tolist() == [True, True, False, True]
    assert solutions.status[2] == Status.INVALID
    for lane in (0, 1, 3):
        assert_close(solutions.x[lane], lasso_coef(X, Y, alphas[lane]), 1e-4)


def test_the_derivative_is_that_of_the_optimality_condition():
    found = jax.jit(jax.grad(lambda alpha: jnp.sum(solve(alpha).x)))(ALPHA)
    assert found == pytest.approx(references.lasso_slope(X, lasso_coef(X, Y)).sum(), rel=1e-3)


def test_a_solve_goes_on_from_a_state_that_was_on_the_host():
    def some_steps(steps, state):
        return solve(max_steps=steps, keep_state=True, state=state)

    first = jax.jit(some_steps)(2, None)
    assert first.status == Status.MAX_STEPS
    rest = jax.jit(some_steps)(1000, jax.device_get(first.state))
    assert rest.converged
    assert rest.num_steps > first.num_steps == 2
    assert_close(rest.x, lasso_coef(X, Y), 1e-4)


def test_an_exported_solve_runs():
    program = jax.jit(lambda y: solve(y=y, method=METHODS["restarted AGMM"]).x)
    exported = jax.export.export(program, platforms=("cpu", "cuda", "rocm"))(Y)
    assert_close(exported.call(Y), lasso_coef(X, Y), 1e-4)
