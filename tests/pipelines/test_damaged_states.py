"""A `state` that is no longer what a solve returned."""

import jax
import numpy as np
import pytest

from jaxgmm import minimize, prox
from jaxgmm._solver.checksum import checksum
from tests.pipelines.problems import (
    X,
    Y,
    accuracy,
    assert_close,
    reference_lasso,
    squared_loss,
)

pytestmark = pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")


def solve(y, dtype, **options):
    data = X.astype(dtype), y.astype(dtype)
    start = np.zeros(5, dtype)
    return minimize(squared_loss, start, prox.L1(0.1), args=data, keep_state=True, **options)


def zeroed(tree):
    return jax.tree.map(np.zeros_like, tree)


@pytest.mark.slow
def test_a_run_that_is_not_the_states_own_is_dropped(dtype):
    first = solve(Y, dtype, max_steps=3)
    state = jax.device_get(first.state)
    other = jax.device_get(solve(Y[::-1], dtype).state)
    run = state["run"]
    damaged = [
        state | {"run": zeroed(run)},
        state | {"run": other["run"]},
        state | {"run": other["run"], "seal": other["seal"]},
        other | {"x": state["x"], "witness": state["witness"], "lipschitz": state["lipschitz"]},
        state | {"lipschitz": dtype(np.nan)},
        zeroed(state),
        *(state | {"run": run | {key: other["run"][key]}} for key in run),
        *(state | {"run": run | {key: zeroed(run[key])}} for key in run),
    ]
    right = reference_lasso(X, Y, 0.1)
    for one in damaged:
        solution = solve(Y, dtype, state=one)
        assert solution.converged
        assert_close(solution.x, right, accuracy(dtype))
    # A whole state keeps its run, which alone knows the residual.
    assert solve(Y, dtype, state=state, max_steps=0).residual == first.residual < np.inf


@pytest.mark.parametrize(
    "entry",
    [
        {"lipschitz": np.ones(2)},
        {"num_steps": np.zeros((1, 1), int)},
        {"version": None},
        {"method": "default"},
        {"seal": np.zeros(2, int)},
        {"x": np.zeros(5)},
        {"x": {"0000": np.zeros((5, 1))}},
        {"x": {"0000": np.zeros(5, complex)}},
        {"run": np.zeros(3)},
        {"run": {"first": np.zeros(3)}},
        {"witness": {"0000": None}},
    ],
)
def test_an_entry_of_the_wrong_form_is_named(entry):
    counters = dict.fromkeys(("version", "method", "num_steps", "num_grads"), 0)
    state = counters | {"x": {"0000": np.zeros(5)}, "lipschitz": 1.0}
    with pytest.raises((TypeError, ValueError), match=r"^state"):
        solve(Y, np.float64, state=state | entry)


def test_a_checksum_sees_each_bit_and_each_place():
    ones = np.ones((2, 512))
    trees = [(ones, 1.0), (0 * ones, 1.0), (ones, 0.0), (ones, np.nextafter(1, 2))]
    for place in ((0, 0), (0, 1), (1, 0)):
        changed = ones.copy()
        changed[place] = 2
        trees.append((changed, 1.0))
    assert len({int(jax.jit(checksum)(tree)) for tree in trees}) == len(trees)
