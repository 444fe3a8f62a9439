"""The active set solves single fits and paths by each of its routes, and the gap judges it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from jax.sharding import PartitionSpec as P
from sklearn.linear_model import ElasticNet, Lasso, enet_path

from jaxgmm import lasso, linear, prox
from jaxgmm._jax import platform
from jaxgmm.linear._proposers.active_set import lanes as active_set
from jaxgmm.linear._proposers.active_set import steps
from tests.linear.small import assert_fit, assert_proposed, correlated

slow = pytest.mark.slow
TIGHT = {"tol": 1e-14, "max_iter": 10**6}
SHAPES = {"a Gram matrix": (60, 40), "its rows": (30, 400), "a working set": (200, 3000)}
on_each_route = pytest.mark.parametrize("shape", SHAPES.values(), ids=SHAPES)


@pytest.fixture
def fresh_programs():
    """A program that was compiled on one side of a patch must not serve the other."""
    jax.clear_caches()
    yield
    jax.clear_caches()


@on_each_route
def test_a_fit_is_proposed(shape):
    X, y = correlated(*shape)
    for alpha in (1.0, 0.03):
        assert_proposed(lasso(X, y, alpha), Lasso(alpha, **TIGHT).fit(X, y).coef_)


@slow
@on_each_route
def test_a_path_of_positive_elastic_nets_is_proposed(shape):
    X, y = correlated(*shape)
    alphas, coefs, _ = enet_path(X, y, l1_ratio=0.8, eps=0.03, alphas=12, positive=True, **TIGHT)
    penalty = prox.ElasticNet(1.0, 0.8, positive=True)
    assert_proposed(linear.path(X, y, penalty, alphas[1:], fit_intercept=False), coefs.T[1:])


@slow
@on_each_route
def test_weights_and_a_warm_start(shape):
    X, y = correlated(*shape)
    weights = np.arange(len(y)) % 3
    near, right = (ElasticNet(a, l1_ratio=0.9, **TIGHT).fit(X, y, weights) for a in (0.11, 0.1))
    fit = linear.fit(X, y, prox.ElasticNet(0.1, 0.9), sample_weight=weights, init=near.coef_)
    assert_proposed(fit, right.coef_)
    assert fit.num_steps < np.count_nonzero(right.coef_) / 2


def test_a_support_as_large_as_the_rank_exchanges_columns():
    X, y = correlated(30, 400)
    right = Lasso(0.003, **TIGHT).fit(X, y).coef_
    assert np.count_nonzero(right) == len(X) - 1
    assert_proposed(lasso(X, y, 0.003), right)


@slow
def test_the_lanes_of_nested_maps_are_one_batch():
    X, y = correlated(24, 40)
    targets = y + np.random.default_rng(1).standard_normal((5, len(y)))
    alphas = np.array([1.0, 0.3, 0.1, 0.03])
    right = np.array([Lasso(alpha, **TIGHT).fit(X, targets.T).coef_ for alpha in alphas])
    # Neither axis alone has enough lanes for an accelerator's proposer.
    for plan in (platform.CPU, platform.ACCELERATOR):
        with platform.forced(plan):
            fits = jax.vmap(lambda alpha: jax.vmap(lambda y: lasso(X, y, alpha))(targets))(alphas)
        assert_proposed(fits, right)


@slow
@on_each_route
def test_any_one_argument_may_differ_by_device(shape):
    """Loops under `shard_map` refuse a carry that comes to vary, which tracing alone shows."""
    X, y = correlated(*shape)
    given = {"X": X, "y": y, "alpha": 0.1, "sample_weight": y * y, "init": X[0], "tol": 1e-8}
    for name, value in given.items():

        def lanes(values, name=name):
            return jax.vmap(lambda own: lasso(**given | {name: own}).coef)(values)

        by_device = jax.shard_map(lanes, in_specs=P("d"), out_specs=P("d"))
        with jax.set_mesh(jax.make_mesh((2,), ("d",), (AxisType.Auto,))):
            values = jax.ShapeDtypeStruct((32, *np.shape(value)), float)
            assert jax.eval_shape(by_device, values).shape == (32, shape[1])


@slow
def test_a_sweep_that_is_cut_short_loses_no_column(monkeypatch, fresh_programs):
    """Each sweep then begins with a refinement, often while a coefficient is on its way to 0."""
    monkeypatch.setattr(steps, "STEPS_PER_SWEEP", 2)
    monkeypatch.setattr(steps, "_allowed_error", lambda net: 1e-18 * net.size)
    X, y = correlated(60, 40)
    X += 3 * X[:, :1]
    targets = y + 3 * np.random.default_rng(1).standard_normal((16, len(y)))
    with platform.forced(platform.ACCELERATOR):
        fits = jax.vmap(lambda y: lasso(X, y, 0.1))(targets)
    assert_proposed(fits, Lasso(0.1, **TIGHT).fit(X, targets.T).coef_)


@pytest.mark.parametrize("factor", [1.01, pytest.param(jnp.nan, marks=slow)])
def test_the_guard_is_compiled_only_for_a_wrong_proposal(
    factor, monkeypatch, caplog, fresh_programs
):
    X, y = correlated(60, 40)
    right = Lasso(0.1, **TIGHT).fit(X, y).coef_

    def fit_and_count():
        jax.clear_caches()
        caplog.clear()
        with jax.log_compiles():
            fit = lasso(X, y, 0.1)
        return fit, caplog.text.count("Compiling")

    fit, programs = fit_and_count()
    assert_proposed(fit, right)
    assert programs == 1

    solve = active_set.solve

    def spoilt(jobs, route):
        codes = solve(jobs, route)
        return codes._replace(w=factor * codes.w)

    monkeypatch.setattr(active_set, "solve", spoilt)
    fit, programs = fit_and_count()
    assert_fit(fit, right)
    assert programs == 2
    assert_fit(jax.jit(lambda y: lasso(X, y, 0.1))(y), right)
