"""As in jaxopt, `init_state` needs neither the prox's parameters nor, without aux, the data."""

import jax
import numpy as np
import pytest

from jaxgmm.compat import ProximalGradient
from tests.pipelines.problems import X, Y, accuracy, assert_close, reference_lasso, squared_loss
from tests.test_compat import prox_lasso


@pytest.mark.slow
def test_a_state_made_without_a_strength_serves_a_scan_over_strengths(dtype):
    solver = ProximalGradient(squared_loss, prox_lasso)
    start = np.zeros(5, dtype)

    def update(step, strengths):
        step = solver.update(*step, strengths, X.astype(dtype), Y.astype(dtype))
        return tuple(step), step.params

    # The second problem differs from the first only in the order of its strengths.
    strengths = np.array([[0.1, 0.2, 0.3, 0.4, 0.5], [0.5, 0.4, 0.3, 0.2, 0.1]], dtype)
    first = start, solver.init_state(start, None)
    _, iterates = jax.lax.scan(update, first, np.repeat(strengths, 60, axis=0))
    for found, alphas in zip(iterates[59::60], strengths.astype(float), strict=True):
        assert_close(found, reference_lasso(X / alphas, Y, 1.0) / alphas, accuracy(dtype))
