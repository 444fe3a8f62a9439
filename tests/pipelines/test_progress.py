"""`progress=True`."""

import re
import sys

import jax
import numpy as np
import pytest

from jaxgmm import lasso, linear, minimize, prox
from tests.pipelines.problems import LEAN, W1, X, Y, assert_close, squared_loss


def solve(alpha, progress=True):
    return minimize(
        squared_loss, np.zeros(5), prox.L1(alpha), args=(X, Y), method=LEAN, progress=progress
    )


def finished_bars(capsys):
    """The last state of each bar: its label, percentage and step."""
    jax.effects_barrier()
    lines = [line.split("\r")[-1] for line in capsys.readouterr().err.split("\n") if line]
    found = [re.match(r"(\w+): +(\d+)%.*step (\d+)", line) for line in lines]
    return [(bar[1], int(bar[2]), int(bar[3])) for bar in found]


def test_a_batch_draws_one_bar_a_run_for_its_slowest_lane(capsys, monkeypatch):
    from tqdm.auto import tqdm

    shown, update = [], tqdm.update
    monkeypatch.setattr(tqdm, "update", lambda bar, n: (update(bar, n), shown.append(bar.n)))
    batch = jax.jit(jax.vmap(solve))
    for alphas in ([10.0, 0.1], [1.0, 10.0]):
        shown.clear()
        steps = np.array(batch(np.array(alphas)).num_steps)
        assert finished_bars(capsys) == [("minimize", 100, steps.max())]
        assert steps.min() < steps.max() and len(shown) <= steps.max() + 3
        assert shown == sorted(shown) and any(10 < percent < 90 for percent in shown)


@pytest.mark.slow
def test_a_fit_draws_a_bar_under_grad(capsys):
    def first(alpha):
        fit = lasso(X, Y, alpha, fit_intercept=False, progress=True)
        return fit.coef[0], fit

    _, fit = jax.jit(jax.grad(first, has_aux=True))(0.1)
    assert_close(fit.coef, W1, 1e-6)
    assert finished_bars(capsys) == [("fit", 100, fit.num_steps)]


@pytest.mark.slow
def test_a_path_draws_one_bar(capsys):
    steps = np.sum(
        jax.jit(lambda y: linear.path(X, y, prox.L1(1.0), [1.0, 0.1], progress=True).num_steps)(Y)
    )
    assert finished_bars(capsys) == [("path", 100, steps)]


@pytest.mark.slow
def test_cross_validation_draws_one_bar(capsys):
    search = jax.jit(
        lambda y: linear.cross_validate(X, y, prox.L1(1.0), [1.0, 0.1], folds=2, progress=True)
    )
    jax.block_until_ready(search(Y))
    assert [percent for _, percent, _ in finished_bars(capsys)] == [100]


def test_nothing_is_in_the_program_when_it_is_off():
    assert not jax.make_jaxpr(lambda alpha: solve(alpha, progress=False))(0.1).effects
    assert jax.make_jaxpr(solve)(0.1).effects


def test_a_missing_tqdm_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    for call in (lambda: solve(0.1), lambda: lasso(X, Y, 0.1, progress=True)):
        with pytest.raises(ImportError, match=r"extra \[progress\]"):
            call()
