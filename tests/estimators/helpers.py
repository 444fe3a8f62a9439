"""What the tests of the estimators share."""

from unittest import mock

import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal
from sklearn import linear_model

from jaxgmm import estimators
from jaxgmm.estimators import _padding as padding

TIGHT = {"tol": 1e-13, "max_iter": 1_000_000}


def assert_same_model(ours, theirs, error=1e-6):
    """The error is a share of the largest coefficient."""
    assert ours.coef_.shape == theirs.coef_.shape and np.shape(ours.intercept_) == np.shape(
        theirs.intercept_
    )
    assert_allclose(ours.coef_, theirs.coef_, rtol=0, atol=error * np.abs(theirs.coef_).max())
    assert_allclose(
        ours.intercept_, theirs.intercept_, rtol=error, atol=error * np.abs(theirs.coef_).max()
    )
    assert_array_equal(ours.coef_ == 0, theirs.coef_ == 0)


def both(name, data, fit_options=None, **params):
    ours, theirs = (
        getattr(estimators, name)(**params),
        getattr(linear_model, name)(**params, **TIGHT),
    )
    return ours.fit(*data, **fit_options or {}), theirs.fit(*data, **fit_options or {})


def uploads(model, X, y, monkeypatch):
    """How often a fit sends X to the device."""
    upload = mock.Mock(wraps=jax.device_put)
    monkeypatch.setattr(jax, "device_put", upload)
    model.fit(X, y)
    leaves = jax.tree.leaves([call.args for call in upload.call_args_list])
    return [np.shape(leaf) for leaf in leaves].count(padding.padded_shape(X))
