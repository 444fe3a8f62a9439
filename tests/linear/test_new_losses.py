"""Losses that the library does not ship, written against its private interface."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from sklearn.linear_model import GammaRegressor, PoissonRegressor

from jaxgmm import ConvergenceWarning, linear, prox
from jaxgmm.linear._fit import _fit
from jaxgmm.linear._losses import NAMED
from jaxgmm.linear._losses.base import Loss
from jaxgmm.linear._losses.canonical import relative_entropy
from jaxgmm.linear._losses.samplewise import Room, Samplewise
from jaxgmm.linear._request import checked
from tests.linear.small import X, assert_fit, y

POSITIVE = np.exp(y / 3) * np.random.default_rng(0).gamma(4, 1 / 4, 30)


class Gamma(Samplewise):
    """Half the deviance, with a log link."""

    name = "gamma"
    targets = "positive for the Gamma loss"
    has_dual = True

    def allows(self, y):
        return y > 0

    def mean(self, z):
        return jnp.exp(z)

    def values(self, z, y):
        miss = jnp.log(y) - z
        return jnp.expm1(miss) - miss

    def divergence(self, z, y, shift):
        return relative_entropy(y * jnp.exp(-z), jnp.log(y) - z, -shift)

    def room(self, z, y):
        return Room(above=y * jnp.exp(-z))


class Cox(Loss):
    """The partial likelihood. y has a column of distinct times, and one of 1 for an event."""

    name = "cox"
    takes_intercept = False

    def outputs(self, y):
        return ()

    def terms(self, z, data):
        z = data.predictor(z)
        times, events = data.y.T
        at_risk = (times[None] >= times[:, None]).astype(z.dtype)
        hazards = at_risk @ data.weigh(jnp.exp(z)) / jnp.mean(data.weights)
        return data.weigh(events * (jnp.log(hazards) - z))


@pytest.mark.slow
def test_gamma_with_a_duality_gap(monkeypatch):
    monkeypatch.setitem(NAMED, "gamma", Gamma())
    right = GammaRegressor(alpha=0.1, solver="newton-cholesky", tol=1e-12).fit(X, POSITIVE)
    fit = linear.fit(X, POSITIVE, prox.Ridge(0.1), loss="gamma")
    assert_fit(fit, right.coef_, right.intercept_)
    np.testing.assert_allclose(fit.predict(X), right.predict(X), rtol=1e-5)

    miss = np.log(POSITIVE / right.predict(X))
    least = np.mean(np.expm1(miss) - miss) + 0.05 * right.coef_ @ right.coef_
    for steps in (1, 2, 4):
        with pytest.warns(ConvergenceWarning):
            early = linear.fit(X, POSITIVE, prox.Ridge(0.1), loss="gamma", max_steps=steps)
        assert 0 < early.value - least <= early.gap < np.inf
    with pytest.raises(ValueError, match="positive for the Gamma loss"):
        linear.fit(X, y, prox.Ridge(0.1), loss="gamma")


@pytest.mark.slow
def test_cox_couples_its_samples(monkeypatch):
    monkeypatch.setitem(NAMED, "cox", Cox())
    events = np.arange(30) % 4 > 0

    def objective(w):
        z = X @ w
        terms = [np.log(np.exp(z[time <= POSITIVE]).sum()) for time in POSITIVE] - z
        return np.sum(terms, where=events) / 30 + 0.05 * w @ w

    right = scipy.optimize.minimize(objective, np.zeros(5), jac="3-point", tol=1e-10)
    fit = linear.fit(X, np.c_[POSITIVE, events], prox.Ridge(0.1), loss="cox")
    assert_fit(fit, right.x, 0)


@pytest.mark.slow
def test_an_offset_is_the_logarithm_of_an_exposure():
    exposure = 1.0 + np.arange(30) % 5
    counts = np.rint(POSITIVE * exposure)
    right = PoissonRegressor(alpha=0.1 / exposure.mean(), solver="newton-cholesky", tol=1e-12)
    right.fit(X, counts / exposure, sample_weight=exposure)
    request = checked(X, counts, prox.Ridge(0.1), loss="poisson")
    fit = _fit(request._replace(data=request.data._replace(offset=np.log(exposure))))
    assert_fit(fit, right.coef_, right.intercept_)
