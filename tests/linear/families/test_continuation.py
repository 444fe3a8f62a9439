"""Paths of losses other than the squared, whose fits the continuation proposes."""

import jax
import numpy as np
import pytest
import scipy.sparse

from bench.linear.families import drawn, reference
from jaxgmm import ConvergenceWarning, linear, prox
from jaxgmm._jax import platform

pytestmark = pytest.mark.slow

STRENGTHS = 30
# The rounds alone take several times as many on these data.
MOST_STEPS_PER_FIT = 25


def model_of(family, n, p, density=1.0):
    """With a repeated column, a constant one, and rows that have no weight."""
    rng = np.random.default_rng(0)
    X = rng.standard_normal((n, p)) + rng.standard_normal((n, 1))
    X *= rng.random(X.shape) < density
    X[:, 3] = X[:, 0]
    X[:, 4] = 2
    offset = rng.standard_normal(n) / 2
    y = drawn.targets(family, X[:, :3] @ [0.7, -0.6, 0.4] + offset, rng)
    scales = 10 ** rng.uniform(-0.5, 0.5, p)
    scales[3] = scales[0]
    return reference.Model(X * scales, y, family, np.arange(n) % 4.0, offset)


def errors(model, fits, l1_ratio=1.0):
    """Above NumPy's minimum, in units of F(0), at a few of the strengths."""
    found = []
    for index in range(STRENGTHS - 1, 0, -7):
        alpha, w = float(fits.alphas[index]), np.asarray(fits.coef[index], float)
        l1, l2 = alpha * l1_ratio, alpha * (1 - l1_ratio)
        value = model.misfit(w, fits.intercept[index], "float64") + l1 * np.abs(w).sum()
        found.append(value + l2 * w @ w / 2 - reference.least_value(model, l1, l2)[0])
    return np.abs(found) / model.null_value()


@pytest.mark.parametrize(
    ("family", "shape", "l1_ratio", "dtype", "costs"),
    [
        ("poisson", (60, 400), 1.0, "float64", platform.CPU),
        ("efron", (120, 60, 0.2), 0.7, "float64", platform.CPU),
        ("gamma", (100, 40), 1.0, "float32", platform.ACCELERATOR),
    ],
)
def test_a_path_is_right_and_takes_few_steps(family, shape, l1_ratio, dtype, costs):
    model = model_of(family, *shape)
    X = scipy.sparse.csr_array(model.X) if len(shape) > 2 else model.X
    penalty = prox.L1(1.0) if l1_ratio == 1 else prox.ElasticNet(1.0, l1_ratio)
    alphas = model.alpha_max() / l1_ratio * np.geomspace(1.01, 0.02, STRENGTHS)
    loss = "cox" if model.is_cox else family

    def path(alphas=alphas, **options):
        given = {"loss": loss, "sample_weight": model.weights, "offset": model.offset}
        with (
            jax.enable_x64(dtype == "float64"),
            platform.forced(costs),
            jax.numpy_dtype_promotion("strict"),
            jax.numpy_rank_promotion("raise"),
        ):
            return jax.device_get(linear.path(X, model.y, penalty, alphas, **given, **options))

    fits = path()
    assert fits.converged.all()
    assert not fits.coef[0].any()
    assert errors(model, fits, l1_ratio).max() < (1e-10 if dtype == "float64" else 1e-6)
    assert fits.num_steps.mean() < MOST_STEPS_PER_FIT

    # A leap is more than it can follow, and is left to the rounds.
    leaping = path(np.r_[alphas[0], np.full(STRENGTHS - 1, alphas[-1])])
    assert leaping.converged.all()
    np.testing.assert_allclose(leaping.value[1:], fits.value[-1], rtol=1e-5)

    with pytest.warns(ConvergenceWarning):
        assert path(max_steps=2).num_steps.max() == 2
