"""What a warning says of a function that is not smooth."""

import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import ConvergenceWarning, lasso, minimize
from tests.linear.small import X, y


def pinball(z, y):
    return jnp.maximum(0.3 * (y - z), 0.7 * (z - y))


@pytest.mark.slow
def test_a_pinball_loss_is_suspected(dtype):
    with pytest.warns(ConvergenceWarning, match="The loss may not be smooth"):
        lasso(X, y, 0.01, loss=pinball)
    with pytest.warns(ConvergenceWarning, match="`fun` may not be smooth"):
        minimize(lambda w, X, y: jnp.mean(pinball(X @ w, y)), np.zeros(5), args=(X, y))


@pytest.mark.slow
def test_a_named_loss_is_not():
    with pytest.warns(ConvergenceWarning) as caught:
        lasso(X, y, 0.01, max_steps=0)
    assert "smooth" not in str(caught[0].message)
