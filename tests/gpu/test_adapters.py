import jax
import numpy as np
import optax
import pytest
from sklearn import linear_model

import jaxgmm.optax
from jaxgmm import compat, estimators, prox
from tests.gpu import references
from tests.gpu.references import ALPHA, TIGHT, assert_close, fitted, lasso_coef, misfit

X, Y = references.regression()
START = np.zeros(X.shape[1], np.float32)
STEPS = 300


def loss(w):
    return misfit(w, X, Y)


@pytest.mark.parametrize(
    "build",
    [
        lambda penalty: jaxgmm.optax.proximal(
            optax.adam(optax.cosine_decay_schedule(0.1, STEPS)), penalty
        ),
        jaxgmm.optax.gmm,
    ],
    ids=["proximal", "gmm"],
)
def test_an_optax_transformation_trains_to_the_lasso(build):
    optimizer = build(prox.L1(ALPHA))

    @jax.jit
    def step(w, state):
        with jax.default_matmul_precision("highest"):
            value, grad = jax.value_and_grad(loss)(w)
        updates, state = optimizer.update(grad, state, w, value=value, grad=grad, value_fn=loss)
        return optax.apply_updates(w, updates), state

    w = jax.device_put(START)
    state = optimizer.init(w)
    for _ in range(STEPS):
        w, state = step(w, state)
    expected = lasso_coef(X, Y)
    assert_close(w, expected, 1e-3)
    np.testing.assert_array_equal(w == 0, expected == 0)


def test_the_interface_of_jaxopt():
    def soft_threshold(v, alpha, step):
        return prox.L1(alpha).prox(v, step)

    solver = compat.ProximalGradient(misfit, soft_threshold, tol=1e-5)
    assert_close(solver.run(START, ALPHA, X, Y).params, lasso_coef(X, Y), 1e-3)


@pytest.mark.parametrize(
    ("name", "options", "targets"),
    [
        ("ElasticNet", {"alpha": ALPHA}, (2,)),
        ("MultiTaskLasso", {"alpha": ALPHA}, (2,)),
        ("LassoCV", {"alphas": [1.0, 0.1, 0.01], "cv": 3}, ()),
    ],
    ids=["ElasticNet", "MultiTaskLasso", "LassoCV"],
)
def test_a_regressor_agrees_with_its_namesake(name, options, targets):
    X, y = references.regression(targets=targets)
    found = getattr(estimators, name)(**options).fit(X, y)
    expected = fitted(getattr(linear_model, name)(**options, **TIGHT), X, y)
    assert_close(found.coef_, expected.coef_)
    assert_close(found.intercept_, expected.intercept_)


def test_the_classifier_agrees_with_scikit_learn():
    labels = Y > 1
    found = estimators.SparseLogisticRegression(0.05).fit(X, labels)
    assert_close(found.predict_proba(X), references.l1_logistic(X, labels, 0.05).predict_proba(X))
