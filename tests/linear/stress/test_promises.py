"""Functions of the user's that are not what they were promised to be."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.optimize
from jax.tree_util import Partial

import jaxgmm.optax
from jaxgmm import Status, linear, methods, minimize, prox
from jaxgmm.linear._losses.custom import CustomLoss
from tests.linear.small import W0, X, assert_fit, y

slow = pytest.mark.slow
UNSCALED = prox.Transformed(prox.L1(0.1), jnp.fft.fft, jnp.fft.ifft)
TURN = np.linalg.qr(X[:5])[0]
WEIGHTS = np.arange(30) % 2


def distance(x):
    # JAX remembers the conversion of a NumPy array across precisions, hence the copy.
    return jnp.sum((x - W0.copy()) ** 2) / 2


def turned(matrix):
    return prox.Transformed(prox.L1(0.1), Partial(jnp.dot, matrix), Partial(jnp.dot, matrix.T))


@slow
def test_minimize_refuses_a_map_that_is_not_orthogonal(dtype):
    with pytest.raises(ValueError, match=r"scales a norm by 2\.24"):
        minimize(distance, np.zeros(5), UNSCALED, method=methods.FISTA())


@slow
def test_in_a_batch_only_the_lane_with_such_a_map_is_invalid():
    def solve(matrix):
        penalty = prox.Shifted(turned(matrix), 0.0)
        return minimize(distance, np.zeros(5), penalty, method=methods.FISTA())

    solutions = jax.vmap(solve)(np.stack([TURN, 1.1 * TURN]))
    assert list(solutions.status) == [Status.CONVERGED, Status.INVALID]
    shrunk = TURN @ W0 - np.clip(TURN @ W0, -0.1, 0.1)
    np.testing.assert_allclose(solutions.x[0], TURN.T @ shrunk, atol=1e-7)


@slow
@pytest.mark.parametrize("call", [linear.fit, linear.alpha_max])
def test_a_linear_model_refuses_it(call):
    with pytest.raises(ValueError, match=r"scales a norm by 1\.1"):
        call(X, y, turned(1.1 * TURN))


def test_an_optimiser_refuses_it():
    with pytest.raises(ValueError, match="must be orthogonal"):
        jaxgmm.optax.proximal(optax.sgd(0.1), UNSCALED).init(np.zeros(5))


def cox(z, events):
    return events * (jnp.log(jnp.cumsum(jnp.exp(z))) - z)


def off_centre(z, y):
    return (z - jnp.mean(z, axis=0) - y) ** 2 / 2


def couples_rows(loss, targets):
    return not jax.jit(lambda y: CustomLoss(loss).takes_weights(y))(targets)


def test_coupled_rows_are_told_from_coupled_outputs(dtype):
    events = (y > 1).astype(dtype)
    classes = np.eye(3, dtype=dtype)[np.arange(30) % 3]
    assert couples_rows(cox, events)
    assert couples_rows(off_centre, classes)
    assert couples_rows(lambda z, y: (z - jnp.roll(z, 2) - y) ** 2, events)
    assert not couples_rows(optax.softmax_cross_entropy, classes)
    assert not couples_rows(lambda z, y: np.arange(30) * optax.huber_loss(z, y), events)
    assert not couples_rows(lambda z, y: z - y * jnp.sqrt(z), events)


@slow
def test_a_loss_that_couples_rows_takes_no_weights():
    with pytest.raises(ValueError, match="loss couples the rows"):
        linear.fit(X, y > 1, prox.Ridge(0.1), loss=cox, sample_weight=WEIGHTS)


@slow
def test_nor_folds():
    with pytest.raises(ValueError, match="loss couples the rows"):
        linear.cross_validate(X, y, prox.Ridge(1.0), [0.1], 2, loss=off_centre, fit_intercept=False)


@slow
def test_but_it_fits_all_rows():
    def objective(w):
        return np.mean((y > 1) * (np.logaddexp.accumulate(X @ w) - X @ w)) + 0.05 * w @ w

    right = scipy.optimize.minimize(objective, np.zeros(5), jac="3-point", tol=1e-10)
    assert_fit(linear.fit(X, y > 1, prox.Ridge(0.1), loss=cox, fit_intercept=False), right.x)
