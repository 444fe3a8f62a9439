"""Time on a card is scarce, so the benchmark's own machinery is tested without one."""

import math
import os
import time

import chex
import jax
import numpy as np
import pytest
from sklearn.linear_model import Lasso

from bench.common.reference import Regression
from bench.gpu import contest, rows, suite
from bench.gpu.problems.l1 import L1Instance

CONTESTS = [row for row in rows.rows(tiny=True) if row.measure.func is contest.measure]


def tuned(error_of, efforts, stride):
    entry = contest.Entry(lambda effort: effort, efforts, stride=stride)
    judge = contest.Judge(lambda answer, every: error_of(answer), "")
    return contest.tune("peer", entry, judge, target=1.0, patience=math.inf)


@pytest.mark.parametrize("needed", [0, 1, 4, 7, 12])
def test_a_solver_is_timed_at_the_least_effort_that_suffices(needed):
    timing = tuned(lambda effort: 0.0 if effort >= needed else 2.0, range(13), stride=4)
    assert timing.reached
    assert timing.effort == str(needed)


def test_a_nan_is_not_an_answer():
    assert not tuned(lambda effort: math.nan, range(3), stride=1).reached


def test_the_check_finds_the_true_error_from_any_start():
    rng = np.random.default_rng(0)
    X = rng.standard_normal((30, 50)).astype(np.float32).astype(float)
    y = X[:, 0] + X[:, 1] ** 2
    problem = Regression(X, y, intercept=False)
    best = Lasso(0.125, fit_intercept=False, tol=1e-12).fit(X, y).coef_
    excess = problem.l1_value(0.9 * best, 0, 0.125) - problem.l1_value(best, 0, 0.125)

    judge = L1Instance(X, y, 0.125).judge(np.full(50, np.nan), patience=60.0)
    assert abs(judge.error(best, 1)) <= 1e-7
    assert judge.error(0.9 * best, 1) == pytest.approx(excess / problem.null_value(), abs=2e-7)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["lasso, 30", "minimize", "proximal", "sparse"])
def test_every_installed_solver_of_a_tiny_row_reaches_the_accuracy(name):
    (row,) = (row for row in rows.rows(tiny=True) if row.name.startswith(name))
    allowance = contest.Allowance(deadline=math.inf, peers=True, always_capture=False, suspects=())
    with jax.enable_x64(False):
        events = list(row.measure(allowance))
    timings = {event.solver: event for event in events if isinstance(event, contest.Timing)}
    ran = [timing for timing in timings.values() if "not installed" not in timing.note]
    assert len(ran) >= 2
    assert all(timing.reached for timing in ran), ran


@pytest.mark.parametrize("row", CONTESTS, ids=lambda row: row.name)
def test_a_row_is_compiled_for_the_shapes_of_its_data(row):
    _, build = row.measure.args
    with jax.enable_x64(False):
        chex.assert_trees_all_equal_shapes_and_dtypes(row.specs[:-1], build().arguments)


def report_then(ending, pipe):
    pipe.send(contest.Remark("so far"))
    if ending == "crash":
        os._exit(7)
    time.sleep(600)


@pytest.mark.slow
def test_a_row_that_crashes_keeps_what_it_had_reported():
    first, last = suite.supervise(report_then, ["crash"], limit=300)
    assert first.text == "so far"
    assert "exit code 7" in last.text


def test_a_row_that_hangs_is_ended():
    *_, last = suite.supervise(report_then, ["hang"], limit=0.1)
    assert last.text.startswith("Ended")
