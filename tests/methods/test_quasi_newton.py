"""The quasi-Newton method: its model, its safeguard, what it saves and what it holds."""

import re

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import minimize, prox
from jaxgmm.methods import AGMM, GMM, QuasiNewton, Restarted
from jaxgmm.methods._bundle import pairs
from jaxgmm.methods._lbfgs import face
from tests.methods.convex import passes

_random = np.random.default_rng(0)
COLUMNS = _random.standard_normal((60, 40)) @ (np.eye(40) + 0.8 * np.eye(40, k=1))
TARGET = COLUMNS[:, :8] @ _random.standard_normal(8) + _random.standard_normal(60)
ACGM = Restarted(AGMM(1), rule="gradient")


def misfit(w, columns):
    return jnp.mean((columns @ w - TARGET) ** 2) / 2


def soft_threshold(v, step):
    return jnp.sign(v) * jnp.maximum(jnp.abs(v) - 0.01 * step, 0)


def fit(penalty, method=None, columns=COLUMNS):
    return minimize(misfit, np.zeros(40), penalty, args=(columns,), method=method)


@pytest.mark.parametrize("count", [0, 2, 7])
def test_the_move_minimises_the_dense_bfgs_model_on_the_free_coordinates(count):
    rng = np.random.default_rng(count)
    root = rng.standard_normal((9, 9))
    hessian, stored = root @ root.T + np.eye(9), []
    store = pairs.empty(jnp.zeros(9), 4, jnp.asarray(10.0))
    for move in rng.standard_normal((count, 9)):
        store = _learn(store, move, hessian @ move)
        stored.append((np.asarray(store.latest.move), np.asarray(store.latest.change)))
        np.testing.assert_allclose(hessian @ stored[-1][0], stored[-1][1], atol=1e-12)

    model = np.diag(store.latest.diagonal)
    for move, turn in stored[-4:]:
        image = model @ move
        model = (
            model - np.outer(image, image) / (move @ image) + np.outer(turn, turn) / (move @ turn)
        )
    gradient, wanted, free = rng.standard_normal(9), rng.standard_normal(9), np.arange(9) % 3 > 0
    got = jax.jit(pairs.newton_move)(store, gradient, free, wanted.copy())
    wanted[free] = -np.linalg.solve(
        model[free][:, free], gradient[free] + model[free][:, ~free] @ wanted[~free]
    )
    np.testing.assert_allclose(got, wanted, atol=1e-11)


@jax.jit
def _learn(store, move, turn):
    return pairs.add(store, move, turn, move @ turn, jnp.asarray(10.0), True)


def test_a_pair_without_positive_curvature_is_passed_over():
    move = np.arange(9.0)
    store = _learn(pairs.empty(jnp.zeros(9), 4, jnp.asarray(10.0)), move, 2 * move)
    for turn in (-move, 0 * move, np.nan * move):
        chex.assert_trees_all_equal(_learn(store, move, turn), store)


def test_the_objective_never_rises_and_the_safeguard_keeps_its_guarantee():
    for case, record in passes(lambda case: QuasiNewton()):
        errors, guarantee = case.error(record.x), record.state.guarantee
        anchors = record.state.memory.inner.inner.anchor.x
        assert np.diff(errors).max() < 1e-12
        assert np.all(
            2 * guarantee * (errors - 1e-12) <= np.sum((anchors - case.solution) ** 2, axis=1)
        )
        trials = np.diff(
            np.flatnonzero(np.r_[True, record.state.memory.schedule.guard_steps > 0, True])
        )
        assert trials.max() <= 32
        assert errors[-1] < 1e-9 * case.error(case.x0)


def test_it_needs_under_half_the_gradients_of_acgm_and_learns_the_scale_of_each_variable():
    penalty, unscaled = prox.L1(0.01), COLUMNS * np.geomspace(1, 100, 40)
    for columns, share in ((COLUMNS, 1 / 2), (unscaled, 1 / 10)):
        ours, theirs = fit(penalty, None, columns), fit(penalty, ACGM, columns)
        np.testing.assert_allclose(ours.x, theirs.x, atol=1e-5)
        assert int(ours.num_grads) < share * int(theirs.num_grads)


@pytest.mark.slow
def test_a_bare_prox_gains_as_much():
    bare, full = fit(soft_threshold), fit(prox.L1(0.01))
    np.testing.assert_allclose(bare.x, full.x, atol=1e-6)
    assert int(bare.num_grads) <= 1.1 * int(full.num_grads)


@pytest.mark.slow
def test_a_group_penalty_gains_too():
    penalty = prox.GroupLasso(0.05, np.arange(40) // 4)
    ours, theirs = fit(penalty), fit(penalty, ACGM)
    np.testing.assert_allclose(ours.x, theirs.x, atol=1e-6)
    assert int(ours.num_grads) < int(theirs.num_grads) / 2


def test_useless_trials_cost_little(monkeypatch):
    monkeypatch.setattr(face, "newton_move", lambda pairs, gradient, free, forced: 1e9 * gradient)
    penalty, columns = prox.L1(0.01), COLUMNS * np.geomspace(1, 30, 40)
    misled, alone = fit(penalty, QuasiNewton(memory=1), columns), fit(penalty, ACGM, columns)
    np.testing.assert_allclose(misled.x, alone.x, atol=1e-5)
    assert int(alone.num_grads) / 2 < int(misled.num_grads) <= 1.3 * int(alone.num_grads)


@pytest.mark.parametrize("lanes", [(3,), pytest.param((), marks=pytest.mark.slow)])
def test_it_holds_few_vectors_and_copies_no_buffer(lanes):
    def solve(start, target):
        return minimize(lambda x, t: jnp.sum(jnp.cosh(x - t)), start, prox.L1(0.1), args=(target,))

    vectors = jax.ShapeDtypeStruct((*lanes, 1_000_000), jnp.float32)
    compiled = jax.jit(jax.vmap(solve) if lanes else solve).lower(vectors, vectors).compile()
    usage = compiled.memory_analysis()
    assert 2 * 8 < (usage.temp_size_in_bytes + usage.output_size_in_bytes) / (4 * vectors.size) < 70
    loops, _ = compiled.as_text().split("\nENTRY ")
    # Each run begins with two blank buffers, of which one is a copy of the other.
    copied = re.findall(r"= f32\[([\d,]+)\]\S* copy\((?!%\w*broadcast)", loops)
    assert "while" in loops
    assert [
        shape for shape in copied if np.prod(list(map(int, shape.split(",")))) >= 8 * vectors.size
    ] == []


@pytest.mark.parametrize("safeguard", [AGMM(), Restarted(GMM()), "AGMM"])
def test_the_safeguard_must_be_restarted_and_accelerated(safeguard):
    with pytest.raises(TypeError, match="safeguard must be Restarted"):
        QuasiNewton(safeguard=safeguard)
