"""`keep_state` and `state=`."""

from pathlib import Path

import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest

from jaxgmm import ConvergenceWarning, Status, minimize, prox
from tests.pipelines import children
from tests.pipelines.children import X, Y, assert_identical, solve
from tests.pipelines.problems import METHODS, assert_close, reference_lasso, squared_loss

STORED = Path(__file__).parents[1] / "stored" / "checkpoint-0.1.0"


def halfway(method, steps=13, **options):
    with pytest.warns(ConvergenceWarning):
        return solve(method, max_steps=steps, **options)


# These two need XLA's default flags. With its optimisations off, two programs round differently.
@pytest.mark.slow
def test_a_new_process_ends_bit_for_bit_as_the_uninterrupted_solve(tmp_path):
    for part in ("interrupt", "resume"):
        children.finish(children.start(part, "default", tmp_path, XLA_FLAGS=""))
    resumed, whole = (np.load(tmp_path / f"{name}.npz").values() for name in ("resumed", "whole"))
    for found, expected in zip(resumed, whole, strict=True):
        np.testing.assert_array_equal(found, expected, strict=True)


@pytest.mark.slow
@pytest.mark.parametrize("method", [name for name in METHODS if name != "default"])
def test_every_method_resumes_bit_for_bit(method):
    children.finish(children.start("resume_twice", method, XLA_FLAGS=""))


@pytest.mark.parametrize(
    ("alpha", "y"), [(0.01, Y), (0.5, Y), (0.05, Y[::-1])], ids=["weaker", "stronger", "new data"]
)
@pytest.mark.parametrize("steps", [13, 1000], ids=["midway", "finished"])
@pytest.mark.filterwarnings("ignore::jaxgmm.ConvergenceWarning")
def test_another_problem_gets_its_own_answer(alpha, y, steps):
    first = solve("default", max_steps=steps)
    second = solve("default", alpha, y, state=first.state)
    assert (
        second.converged
        and second.num_steps > first.num_steps
        and second.num_grads > first.num_grads
    )
    assert_close(second.x, reference_lasso(X, y, alpha), 1e-5)


def test_a_finished_solve_takes_no_more_steps():
    first = solve("default")
    assert_identical(jax.tree.leaves(solve("default", state=first.state)), first)


def test_another_version_keeps_the_point_and_the_counters_only():
    first = halfway("default")
    same, other = (
        halfway("default", 0, state=first.state | {"version": np.int32(v)})
        for v in (first.state["version"], -1)
    )
    assert same.residual == first.residual and np.isinf(other.residual)
    assert other.status == Status.MAX_STEPS and other.num_steps == first.num_steps
    np.testing.assert_array_equal(other.x, first.x)


def test_the_checkpoint_of_the_first_release_still_opens():
    """Never regenerate it: every release must go on from it. It is `halfway("default").state`."""
    state = ocp.StandardCheckpointer().restore(STORED)
    stopped = halfway("default", 0, state=state)
    assert stopped.num_steps == 13
    np.testing.assert_array_equal(stopped.x, state["x"]["0000"])
    assert_close(solve("default", state=state).x, reference_lasso(X, Y, 0.05), 1e-5)


def test_a_state_that_does_not_fit_is_refused():
    state = halfway("default").state
    with pytest.raises(ValueError, match=r"state belongs to an x of shapes \[\(48,\)\]"):
        minimize(squared_loss, np.zeros(47), prox.L1(0.1), args=(X[:, 1:], Y), state=state)
    with pytest.raises(TypeError, match="keep_state=True"):
        solve("default", state={"x": state["x"]})
