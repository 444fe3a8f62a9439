"""Weights that carry labels, and entries that stand for a mask."""

import jax
import numpy as np
import pandas as pd
import pytest

from jaxgmm import prox

HALVES = np.array([0.5, 0.5])
BY_NAME = {"size": 0, "age": 1}


@pytest.mark.parametrize(
    ("groups", "weights"),
    [
        (["size", "age"], pd.Series(BY_NAME)),
        (["size", "age"], BY_NAME),
        (np.array(["size", "age"]), BY_NAME | {"unused": 5}),
        (pd.Categorical(["size", "age"]), pd.Series(BY_NAME)),
        (np.array([7, 3]), pd.Series({7: 0, 3: 1})),
        ([2, 0], pd.Series([1, 5, 0])),
        (["size", 3], {3: 1, "size": 0}),
        (["size", "age"], pd.Series([1, 0])),  # it has no labels, so it follows the sorted ones
    ],
)
def test_weights_are_matched_by_label(groups, weights, dtype):
    for penalty in (
        prox.GroupLasso(1.0, groups, weights=weights),
        prox.SparseGroupLasso(1.0, 0.0, groups, weights=weights),
    ):
        np.testing.assert_array_equal(penalty.prox(HALVES.astype(dtype), 1), [0.5, 0])


@pytest.mark.parametrize("weights", [{1: 1, 0: 0}, pd.Series({1: 1, 0: 0}), pd.Series(BY_NAME)])
def test_a_slice_has_its_index_for_a_label(weights):
    rows = prox.GroupLasso(1.0, axis=1, weights=weights).prox(HALVES[:, None], 1)
    np.testing.assert_array_equal(rows, [[0.5], [0]])


def test_labelled_weights_can_be_traced():
    def value(weight):
        return prox.GroupLasso(1.0, ["size", "age"], weights={"size": weight, "age": 1.0}).value(
            np.array([3.0, 4.0])
        )

    assert jax.jit(jax.grad(value))(2.0) == 3


def test_weights_that_cannot_be_matched_are_refused():
    for weights, words in [
        ({"size": 0}, "no entry for 'age'"),
        (pd.Series({"Size": 0, "Age": 1}), "no entry for 'size'"),
        (pd.Series([0, 1, 2], ["size", "age", "age"]), "more than once"),
        ({"size": -1, "age": 1}, "non-negative"),
    ]:
        with pytest.raises(ValueError, match=f"weights.*{words}"):
            prox.GroupLasso(1.0, ["size", "age"], weights=weights)
    with pytest.raises(TypeError, match="groups is traced"):
        jax.jit(lambda groups: prox.GroupLasso(1.0, groups, weights={0: 1, 1: 2}))(np.arange(2))


def test_masked_entries_get_no_share_of_a_simplex(dtype):
    least = np.finfo(dtype).min
    project = jax.jit(lambda v: prox.Simplex().prox(v, 1))
    for mask in (least, least / 2, -1e30, -np.inf):
        found = project(np.array([0.5, mask, 1, mask], dtype))
        np.testing.assert_array_equal(found, [0.25, 0, 0.75, 0])
    np.testing.assert_array_equal(project(np.full(4, least)), [0.25] * 4)
    np.testing.assert_array_equal(project(np.array([-least, least, 1, -least])), [0.5, 0, 0, 0.5])


def test_a_ball_takes_the_widest_floats(dtype):
    least = np.finfo(dtype).min
    project = jax.jit(lambda radius, v: prox.L1Ball(radius).prox(v, 1))
    v = np.array([0.5, least, 1, least], dtype)
    np.testing.assert_array_equal(project(1.0, v), [0, -0.5, 0, -0.5])
    np.testing.assert_array_equal(project(np.inf, v), v)
