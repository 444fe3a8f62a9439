"""Stops that a small gradient mapping suggests, and that F itself refutes or upholds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench.blackbox import tally
from jaxgmm import ConvergenceWarning, Status, methods, minimize, prox
from jaxgmm._jax import platform

slow = pytest.mark.slow


def barrier(x, costs):
    """Its minimum is at 1/costs, and it is not finite at 0."""
    return jnp.sum(costs * x - jnp.log(x))


def assert_solved(sol, costs):
    assert np.all(sol.converged)
    np.testing.assert_allclose(sol.x * costs, 1, rtol=1e-3)
    np.testing.assert_allclose(sol.value, np.sum(1 + np.log(costs)), atol=1e-4)


@pytest.mark.parametrize(
    ("penalty", "method"),
    [
        (None, None),
        pytest.param(prox.Box(1e-8, 10.0), None, marks=slow),
        pytest.param(None, methods.Restarted(methods.AGMM()), marks=slow),
    ],
    ids=["free", "box", "restarted AGMM"],
)
def test_the_curvature_of_a_start_at_the_edge_is_forgotten(penalty, method, dtype):
    costs = np.ones(3, dtype)
    for edge in (1e-3, 1e-6, 1e-8):
        x0 = np.array([edge, 5, 5], dtype)
        assert_solved(minimize(barrier, x0, penalty, args=(costs,), method=method), costs)


@pytest.mark.parametrize(("costs", "start"), [([1e-3, 1, 1e3], 1), ([1e-4, 1e-2, 1e2], 2)])
def test_each_variable_is_judged_at_its_own_scale(costs, start, dtype):
    costs = np.array(costs, dtype)
    assert_solved(minimize(barrier, np.full(3, start, dtype), None, args=(costs,)), costs)


@slow
def test_a_lane_goes_on_while_its_neighbour_has_stopped(dtype):
    costs = np.ones(2, dtype)
    starts = np.array([[1e-6, 5], [1, 1], [2, 3]], dtype)
    batch = jax.vmap(lambda x0: minimize(barrier, x0, args=(costs,)))(starts)
    assert_solved(batch, costs)
    assert batch.num_grads[1] < batch.num_grads[0]


@slow
def test_a_slope_that_flattens_for_ever_is_no_minimum(dtype):
    with pytest.warns(ConvergenceWarning):
        sol = minimize(lambda x: -jnp.sum(jnp.sqrt(x)), np.ones(8, dtype))
    assert sol.status == Status.DIVERGED


def shrink(v, step):
    return v - jnp.clip(v, -4 * step, 4 * step)


@pytest.mark.parametrize(
    "penalty",
    [
        prox.L1(4.0),
        *(
            pytest.param(penalty, marks=slow)
            for penalty in (shrink, prox.TotalVariation(9.0), prox.Slope(np.array([6.0, 5, 4])))
        ),
    ],
)
def test_a_start_at_zero_that_is_the_answer_is_upheld(penalty):
    target = np.float32([1, -3, 2])
    sol = minimize(lambda x: jnp.sum((x - target) ** 2) / 2, np.zeros(3, np.float32), penalty)
    assert sol.converged
    np.testing.assert_allclose(sol.x, 0, atol=1e-6)


@slow
@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
@pytest.mark.parametrize(("steps", "status"), [(3, Status.MAX_STEPS), (500, Status.CONVERGED)])
def test_every_gradient_is_counted_whether_or_not_a_stop_is_confirmed(steps, status):
    args = (1.0, jnp.array([1.0, 3.0, 10.0]))
    with platform.forced(platform.CPU):
        sol, taken = tally.count(
            lambda: minimize(tally.tallied(barrier), jnp.ones(3), args=args, max_steps=steps)
        )
    assert sol.status == status
    assert sol.num_grads == taken.grads
