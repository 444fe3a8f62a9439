"""The plots draw the numbers of the result. The results are made up, so nothing compiles."""

import dataclasses

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxgmm import Solution, Status, plot
from jaxgmm._solver.history import History
from jaxgmm.linear import CrossValidation, Path


def made(kind, **fields):
    return kind(**{field.name: None for field in dataclasses.fields(kind)} | fields)


HISTORY = History(
    np.array([5.0, 3, 2, 0]), np.array([1, 0.1, 0.01, 0]), np.array([2, 3, 7, 0]), *[None] * 5
)
SOLUTION = made(Solution, num_steps=np.array(3), history=HISTORY)
ALPHAS = np.array([1.0, 0.01, 0.1])
PATH = made(
    Path, alphas=ALPHAS, coef=np.array([[0.0, 0, 0], [1, 0, -3], [0, 0, -2]]), status=np.zeros(3)
)
CV = CrossValidation(
    ALPHAS, np.array([[4.0, 6], [2, 4], [1, 3]]), np.ones((3, 2), bool), np.array(0.1), None
)


@pytest.fixture(autouse=True)
def no_window():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def legend(ax):
    ax.figure.canvas.draw()
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_convergence_stops_at_the_last_step_and_shares_an_axis():
    ax = plot.convergence(SOLUTION, label="first")
    assert plot.convergence(SOLUTION, ax, x="gradients", optimum=1.0, label="second") is ax
    assert_array_equal(ax.lines[0].get_data(), [[1, 2, 3], [1, 0.1, 0.01]])
    assert_array_equal(ax.lines[1].get_data(), [[2, 3, 7], [4, 2, 1]])
    assert ax.get_yscale() == "log" and legend(ax) == ["first", "second"]


def test_a_batch_has_a_line_for_each_lane_and_one_label():
    history = jax.tree.map(lambda column: np.stack([column, column]), HISTORY)
    ax = plot.convergence(
        made(Solution, num_steps=np.array([3, 2]), history=history), label="batch"
    )
    assert [len(line.get_xdata()) for line in ax.lines] == [3, 2]
    assert ax.lines[0].get_color() == ax.lines[1].get_color() and legend(ax) == ["batch"]


def test_a_path_is_sorted_and_names_the_features_that_it_uses():
    ax = plot.path(PATH, feature_names=["a", "b", "c"])
    assert_array_equal(ax.lines[0].get_data(), [[0.01, 0.1, 1], [-3, -2, 0]])
    assert legend(ax) == ["c", "a"] and ax.get_xscale() == "log"


def test_a_path_with_several_targets_shows_norms():
    ax = plot.path(dataclasses.replace(PATH, coef=PATH.coef[..., None] * np.array([3, 4])))
    assert_allclose(ax.lines[0].get_ydata(), [15, 10, 0])


def test_a_path_shows_alpha_zero_and_its_failures():
    status = np.array([0, Status.MAX_STEPS, 0])
    ax = plot.path(dataclasses.replace(PATH, alphas=np.array([1, 0, 0.1]), status=status))
    assert ax.get_xscale() == "symlog" and legend(ax) == ["not converged"]
    assert_array_equal(ax.lines[-1].get_xdata(), [0])


def test_cross_validation_shows_the_mean_its_error_and_the_choice():
    ax = plot.cross_validation(CV)
    assert_array_equal(ax.lines[0].get_data(), [[0.01, 0.1, 1], [3, 2, 5]])
    assert_array_equal(ax.lines[1].get_xdata(), [0.1, 0.1])
    assert_allclose(
        np.unique(ax.collections[0].get_paths()[0].vertices[:, 1].round(9)), [1, 2, 3, 4, 6]
    )


def test_cross_validation_marks_the_one_standard_error_rule():
    ax = plot.cross_validation(dataclasses.replace(CV, alpha_1se=np.array(1.0)))
    assert_array_equal(ax.lines[2].get_xdata(), [1, 1])
    assert legend(ax)[1:] == ["alpha = 0.1", "alpha_1se = 1"]


def test_a_path_takes_the_names_of_its_frame():
    ax = plot.path(dataclasses.replace(PATH, feature_names=("$_in_$", "b", "_c")))
    assert legend(ax) == [" _c", r"\$_in_\$"]


def test_cross_validation_without_a_choice():
    ax = plot.cross_validation(dataclasses.replace(CV, alpha=np.nan, converged=~CV.converged))
    assert legend(ax) == ["mean ± standard error", "not converged"]


@pytest.mark.parametrize(
    ("draw", "words"),
    [
        (lambda: plot.convergence(made(Solution)), "history=True"),
        (lambda: plot.convergence(SOLUTION, x="time"), "x must be"),
        (
            lambda: plot.convergence(
                made(Solution, history=HISTORY._replace(value=None)), optimum=0
            ),
            "bare prox",
        ),
        (lambda: plot.path(CV), "linear.path"),
        (lambda: plot.path(PATH, feature_names=["a"]), "3 features"),
        (lambda: plot.path(dataclasses.replace(PATH, alphas=ALPHAS[None])), "batch"),
        (lambda: plot.cross_validation(PATH), "linear.cross_validate"),
    ],
)
def test_bad_input_is_named_and_opens_no_figure(draw, words):
    with pytest.raises((ValueError, TypeError), match=words):
        draw()
    assert not plt.get_fignums()
