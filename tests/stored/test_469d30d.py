"""What users stored with the release 469d30d opens and goes on. See `later_specimens.py`."""

import pickle
from pathlib import Path

import cvxpy as cp
import jax
import numpy as np
import orbax.checkpoint as ocp
import pytest
from numpy.testing import assert_allclose
from sklearn.base import clone
from sklearn.linear_model import Lasso

import jaxgmm
from tests.stored import later_specimens, specimens
from tests.stored.opening import PublicUnpickler, assert_same
from tests.stored.specimens import ALPHA, STEPS, X, Y

STORED = Path(__file__).parent / "469d30d"
LASSO = Lasso(ALPHA, fit_intercept=False, tol=1e-14, max_iter=100_000).fit(X, Y).coef_
slow = pytest.mark.slow


def load(name):
    with (STORED / f"{name}.pickle").open("rb") as file:
        return PublicUnpickler(file).load()


def restore(name):
    with ocp.StandardCheckpointer() as checkpointer:
        return checkpointer.restore(STORED / name)


def test_every_file_names_only_public_classes():
    opened = {file.stem: load(file.stem) for file in STORED.glob("*.pickle")}
    assert len(opened) == 16
    assert pickle.loads(pickle.dumps(opened)).keys() == opened.keys()


def test_settings_are_the_same():
    assert_same(load("penalties"), specimens.penalties())
    assert_same(load("methods"), specimens.all_methods())
    assert_same(load("settings"), later_specimens.settings())


def test_fits_and_estimators_predict_as_they_did():
    fits = load("fits")
    assert fits["named"][0].feature_names == tuple("abcdef")
    for model, *_, predictions in [*fits.values(), *load("estimators").values()]:
        assert_allclose(model.predict(X), predictions, rtol=1e-12)


def test_a_gram_is_fitted_and_a_fit_is_a_start():
    assert_allclose(jaxgmm.lasso(load("gram"), None, ALPHA).coef, LASSO, atol=1e-8)
    fit = jaxgmm.lasso(X, Y, ALPHA, fit_intercept=False, init=load("results")["Fit"])
    assert_allclose(fit.coef, LASSO, atol=1e-8)


@slow
@pytest.mark.parametrize("name", ["Lasso", "LassoCV", "GLMRegressor"])
def test_an_estimator_refits_to_the_same_model(name):
    model, y, predictions = load("estimators")[name]
    assert_allclose(clone(model).fit(X, y).predict(X), predictions, atol=1e-5)


@slow
@pytest.mark.parametrize("name", specimens.SOLVER_METHODS)
@pytest.mark.parametrize("opened", [load, restore], ids=["pickle", "orbax"])
def test_a_solve_goes_on(name, opened):
    solution = specimens.solve(specimens.SOLVER_METHODS[name], state=opened(f"solver-{name}"))
    assert solution.converged and solution.num_steps > STEPS
    assert_allclose(solution.x, LASSO, atol=1e-6)


@slow
def test_a_solve_without_a_closed_form_goes_on():
    w = cp.Variable(6)
    cost = cp.sum_squares(X @ w - Y) / 60 + ALPHA * (cp.norm1(w) + cp.norm1(cp.diff(w)))
    cp.Problem(cp.Minimize(cost)).solve("CLARABEL")
    solution = later_specimens.solve_fused(state=load("solver-fused"))
    assert solution.converged
    assert_allclose(solution.x, w.value, atol=1e-5)


@slow
@pytest.mark.parametrize("name", ["gmm", "proximal"])
def test_an_optimiser_goes_on(name):
    stored = jax.tree.map(np.asarray, load(f"optax-{name}"))
    w, _ = specimens.train(specimens.optimizers()[name], stored["params"], stored["state"], 600)
    assert_allclose(w, LASSO, atol=1e-4)
