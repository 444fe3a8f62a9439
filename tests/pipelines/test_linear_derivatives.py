"""Implicit derivatives of linear models, on each of their fast paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from jaxgmm import lasso, linear, minimize, prox
from tests.pipelines.problems import (
    W1,
    W1_SLOPE,
    X,
    Y,
    accuracy,
    assert_close,
    reference_lasso,
    regression,
)

slow = pytest.mark.slow


def on_support(X, y, weights, alpha, signs):
    """The LASSO's coefficients, intercept and minimum in closed form, given its signs."""
    support, shares = np.flatnonzero(signs), weights / weights.sum()
    columns = jnp.column_stack([X[:, support], jnp.ones(len(y))])
    weighted = columns.T * shares
    w = jnp.linalg.solve(weighted @ columns, weighted @ y - alpha * np.append(signs[support], 0))
    value = shares @ (columns @ w - y) ** 2 / 2 + alpha * signs[support] @ w[:-1]
    return jnp.concatenate([jnp.zeros(len(signs)).at[support].set(w[:-1]), w[-1:], value[None]])


def figures(fit):
    return jnp.concatenate([fit.coef, fit.intercept[None], fit.value[None]])


def dense(X, pattern):
    return X


def sparse(X, pattern):
    return BCOO((X[pattern], np.argwhere(pattern)), shape=X.shape)


def operator(X, pattern):
    return linear.Operator(lambda w: X @ w, X.shape)


@pytest.mark.parametrize(
    ("shape", "wrap", "precision"),
    [
        pytest.param((60, 12), dense, np.float64, id="gram"),
        pytest.param((40, 300), dense, np.float32, id="working sets-float32"),
        pytest.param((40, 300), dense, np.float64, id="working sets", marks=slow),
        pytest.param((60, 12), dense, np.float32, id="gram-float32", marks=slow),
        pytest.param((30, 60), sparse, np.float64, id="sparse", marks=slow),
        pytest.param((30, 60), operator, np.float64, id="operator", marks=slow),
    ],
)
def test_data_weights_and_strength_match_the_closed_form(shape, wrap, precision):
    X, y = regression(*shape)
    pattern = X > -0.5
    inputs = (X * pattern, y, 1.0 + np.arange(len(y)) % 3, np.float64(0.15))
    random = np.random.RandomState(1)
    directions = [
        random.randn(*np.shape(part)) * mask
        for part, mask in zip(inputs, (pattern, 1, 1, 1), strict=True)
    ]
    signs = np.sign(
        reference_lasso(*inputs[:2], inputs[3], fit_intercept=True, sample_weight=inputs[2])
    )

    def moved(t):
        return [
            part + t[i] * direction
            for i, (part, direction) in enumerate(zip(inputs, directions, strict=True))
        ]

    def solve(t):
        X, y, weights, alpha = moved(t)
        return figures(lasso(wrap(X, pattern), y, alpha, sample_weight=weights))

    def both(t):
        _, push = jax.linearize(solve, t)
        return jax.vmap(push, out_axes=1)(jnp.eye(4)), jax.linear_transpose(push, t)(
            jnp.ones(shape[1] + 2)
        )[0]

    expected = jax.jit(jax.jacfwd(lambda t: on_support(*moved(t), signs)))(jnp.zeros(4))
    with jax.enable_x64(precision is np.float64):
        forward, reverse = map(np.array, jax.jit(both)(jnp.zeros(4)))
    for column in range(4):
        assert_close(forward[:, column], np.array(expected)[:, column], accuracy(precision))
    assert_close(reverse, expected.sum(0), accuracy(precision))
    assert not forward[:-2][signs == 0].any()


def test_a_packed_batch_has_each_lane_s_derivative_and_nan_for_a_bad_lane():
    alphas = np.append(np.linspace(0.09, 0.11, 39), -1.0)
    slopes = jax.jit(
        jax.vmap(jax.jacrev(lambda alpha: lasso(X, Y, alpha, fit_intercept=False).coef))
    )(alphas)
    assert_close(slopes[:-1], np.tile(W1_SLOPE, (39, 1)), 1e-6)
    assert np.isnan(slopes[-1]).all()


@slow
def test_second_derivatives_match_the_closed_form():
    signs = np.sign(reference_lasso(X, Y, 0.2, fit_intercept=True))

    def inputs(t):
        return X + t[0] * np.cos(X), Y, 1 + t[1] * np.sin(Y), 0.2 + t[2]

    def solve(t):
        X, y, weights, alpha = inputs(t)
        return figures(lasso(X, y, alpha, sample_weight=weights))

    expected = jax.jit(jax.hessian(lambda t: on_support(*inputs(t), signs)))(jnp.zeros(3))
    assert_close(jax.jit(jax.hessian(solve))(jnp.zeros(3)), expected, 1e-6)


@slow
@pytest.mark.parametrize(
    ("loss", "y", "penalty"),
    [
        ("logistic", Y > 1, lambda alpha: prox.GroupLasso(alpha, groups=[0, 0, 1, 2, 2])),
        ("multinomial", np.digitize(Y, [-1, 2]), lambda alpha: prox.ElasticNet(alpha, 0.7)),
    ],
    ids=["logistic", "multinomial"],
)
def test_other_losses_match_finite_differences(loss, y, penalty):
    def solve(t):
        fit = linear.fit(X + t[1] * np.cos(X), y, penalty(t[0]), loss=loss, tol=0)
        return (jnp.concatenate([fit.coef.ravel(), fit.intercept.ravel(), fit.value[None]]),) * 2

    run, t = jax.jit(jax.jacrev(solve, has_aux=True)), np.array([0.1, 0.0])
    stencil = {-2: 1 / 12, -1: -8 / 12, 1: 8 / 12, 2: -1 / 12}
    expected = [
        sum(c * run(t + k * 1e-3 * axis)[1] for k, c in stencil.items()) / 1e-3
        for axis in np.eye(2)
    ]
    assert_close(run(t)[0], np.transpose(expected), 1e-6)


@slow
def test_a_path_is_differentiated_at_every_strength():
    def coefs(scale):
        return linear.path(
            X, Y, prox.L1(1.0), scale * np.array([0.1, 0.11, 10]), fit_intercept=False
        ).coef

    assert_close(jax.jit(jax.jacrev(coefs))(1.0), np.outer([0.1, 0.11, 0], W1_SLOPE), 1e-6)


@slow
@pytest.mark.parametrize("function", ["fit", "path"])
def test_a_fit_without_steps_has_an_estimate_if_derivatives_are_not_strict(function):
    """The start has the right support, on which the slope is the same at every point."""
    options = {"init": 1.001 * W1, "max_steps": 0, "tol": 0.0, "strict_derivatives": False}

    def solve(alpha):
        if function == "fit":
            fit = lasso(X, Y, alpha, fit_intercept=False, **options)
        else:
            fit = linear.path(X, Y, prox.L1(1.0), alpha[None], fit_intercept=False, **options)
        return fit.coef.ravel(), fit.residual

    slope, residual = jax.jit(jax.jacrev(solve, has_aux=True))(0.1)
    assert residual > 1e-7  # too large for a strict derivative
    assert_close(slope, W1_SLOPE, 1e-6)


@pytest.mark.parametrize("entry", ["fit", "minimize"])
def test_a_strength_that_only_the_prox_closes_over_has_its_derivative(entry):
    """Outside `jit`, no argument of the solve is then traced."""
    design = np.array([[1.0, 0.0], [-1.0, 0.0], [0.0, 1.0], [0.0, -1.0]])
    targets = np.array([3.0, -3.0, 0.1, -0.1])

    def first_coefficient(alpha):
        def shrink(v, step):
            return v - jnp.clip(v, -alpha * step, alpha * step)

        if entry == "fit":
            return linear.fit(design, targets, shrink).coef[0]
        return minimize(lambda w: jnp.mean((design @ w - targets) ** 2) / 2, np.zeros(2), shrink).x[
            0
        ]

    # It is 3 − 2α.
    np.testing.assert_allclose(jax.grad(first_coefficient)(0.5), -2, rtol=1e-6)
