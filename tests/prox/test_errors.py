"""Bad arguments raise errors that name them."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest

from jaxgmm import prox

VECTOR, TREE = np.ones(3), {"a": np.ones(3), "b": np.ones((2, 2))}


def at(penalty, v):
    return lambda: penalty.prox(v, 1.0)


BAD_VALUES = [
    (lambda: prox.L1(-1), "alpha must be non-negative"),
    (lambda: prox.Nuclear(np.nan), "alpha must be non-negative"),
    (lambda: prox.L2Norm([1, 2]), "alpha must be a scalar"),
    (lambda: prox.ElasticNet(1, 1.5), "l1_ratio must be between"),
    (lambda: prox.Box(1, 0), "lower must be at most upper"),
    (lambda: prox.L1(1).prox(VECTOR, -1), "step must be non-negative"),
    (lambda: prox.GroupLasso(1), "give either groups, one label per coordinate, or axis"),
    (lambda: prox.GroupLasso(1, [0, 1], axis=0), "not both"),
    (lambda: prox.GroupLasso(1, [0, np.nan]), "groups must be free of missing"),
    (
        lambda: prox.GroupLasso(1, [0, 1], weights=[1]),
        "weights must have an entry for each of the 2",
    ),
    (lambda: prox.GroupLasso(1, [0, 1], weights=[1, -1]), "weights must be non-negative"),
    (lambda: prox.Slope([1, 2]), "alphas must be sorted"),
    (lambda: prox.Slope(1), "alphas must be a vector"),
    (lambda: prox.Simplex(np.inf), "total must be"),
    (lambda: prox.L1Ball(-1), "radius must be"),
    (lambda: prox.Halfspace([0, 0], 1), "a must have an entry that is not zero"),
    (lambda: prox.Affine([[1, 1], [2, 2]], [1, 3]), "A and b are inconsistent"),
    (lambda: prox.Affine([[1, 1]], [1, 3]), "b must have an entry for each"),
    (lambda: prox.Affine([[1, np.inf]], 1), "A must be finite"),
    (lambda: prox.TopK(-1), "k must be a count"),
    (lambda: prox.TopK(0.5), "at least 1, got 0.5"),
    (lambda: prox.TopK([1, 2]), "k must be a scalar"),
    (lambda: prox.NOfM(4, 2), "n must be at most m = 2"),
    (lambda: prox.NOfM(0, 0), "m must be between"),
    (at(prox.NOfM(1, 2), VECTOR), "m must divide the length"),
    (at(prox.NOfM(1, 3, axis=1), VECTOR), "axis must name an axis"),
    (at(prox.NOfM(1, 2), TREE), "NOfM needs a single array"),
    (lambda: prox.MCP(1, 0), "gamma must be"),
    (lambda: prox.SCAD(1, 1), "gamma must be"),
    (lambda: prox.Shifted(prox.L1(1), np.nan), "center must be finite"),
    (lambda: prox.Custom(lambda v, step: v, convex=False), "value is needed"),
    (at(prox.L1([1, 2]), VECTOR), "alpha has shape"),
    (at(prox.GroupLasso(1, [0, 1]), VECTOR), "groups has shape"),
    (at(prox.GroupLasso(1, axis=1), VECTOR), "axis must name"),
    (
        at(prox.GroupLasso(1, axis=1, weights=VECTOR), TREE["b"]),
        "weights must have an entry per group",
    ),
    (at(prox.GroupLasso(1, axis=0), TREE), "needs a single array"),
    (at(prox.Nuclear(1), TREE), "needs a single array"),
    (at(prox.Shifted(prox.TotalVariation(1), 0), TREE), "needs a single array"),
    (at(prox.Nuclear(1), VECTOR), "needs a matrix"),
    (at(prox.TotalVariation(1, axis=2), TREE["b"]), "distinct axes"),
    (at(prox.Composed(prox.L1(1), np.eye(7)), VECTOR), "operator has shape"),
    (lambda: prox.Composed(prox.L1(1), np.ones(3)), "a function or a matrix"),
    (lambda: prox.Composed(prox.L1(1), [[np.nan]]), "operator must be finite"),
    (lambda: prox.Composed(prox.MCP(1, 3), np.eye(2)), "convex penalty"),
    (at(prox.Slope([2, 1]), VECTOR), "alphas has shape"),
    (at(prox.Affine([1, 1], 0), VECTOR), "A has 2 columns"),
    (at(prox.Shifted(prox.L1(1), {"a": VECTOR}), TREE), "center has the structure"),
    (at(prox.Shifted(prox.L1(1), {"a": VECTOR, "b": VECTOR}), TREE), "center has a leaf of shape"),
    (at(prox.Transformed(prox.L1(1), jnp.fft.fft, jnp.fft.ifft), VECTOR), "scales a norm by 1.73"),
    (at(prox.Transformed(prox.L1(1), jnp.diff, jnp.cumsum), VECTOR), "maps 3 numbers to 2"),
    (at(prox.Transformed(prox.L1(1), jnp.flip, jnp.negative), VECTOR), "inverse must undo forward"),
    (at(prox.Custom(lambda v, step: v[:1]), VECTOR), "was given shapes"),
]
BAD_TYPES = [
    (lambda: prox.L1(1j), "alpha must be a real"),
    (lambda: prox.GroupLasso(1, 3), "groups must hold one label"),
    (lambda: prox.GroupLasso(1, [[0, 1], [2]]), "not lists of indices"),
    (lambda: prox.GroupLasso(1, [1, "a"], weights=[1, 2]), "cannot be sorted"),
    (lambda: prox.GroupLasso(1, axis=1.0), "axis must be a Python integer"),
    (lambda: prox.NOfM(2, 4.0), "m must be a Python integer"),
    (lambda: prox.Shifted(abs, 0), "penalty must be a prox.Penalty"),
    (lambda: prox.Transformed(prox.L1(1), np.eye(3), abs), "forward must be a function"),
    (lambda: prox.Custom(optax.projections.projection_l2_ball), "Wrap it"),
    (at(prox.L1(1, positive=True), 1j * VECTOR), "L1 .* complex"),
    (at(prox.NonNegative(), 1j * VECTOR), "NonNegative .* complex"),
    (at(prox.Simplex(), 1j * VECTOR), "Simplex .* complex"),
    (lambda: prox.TotalVariation(1, axis=0.5), "axis must be a Python integer"),
    (at(prox.Halfspace(1j, 0), VECTOR), "a is complex"),
    (at(prox.Affine(VECTOR, 1j), VECTOR), "b is complex"),
    (at(prox.Affine([1, 1], 0), (1.0, 1j)), "all real or all complex"),
    (at(prox.Shifted(prox.L1(1), 1j), VECTOR), "center is complex"),
]


@pytest.mark.parametrize(
    ("call", "message"), BAD_VALUES, ids=[message for _, message in BAD_VALUES]
)
def test_bad_values(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize(("call", "message"), BAD_TYPES, ids=[message for _, message in BAD_TYPES])
def test_bad_types(call, message):
    with pytest.raises(TypeError, match=message):
        call()


def test_penalties_are_immutable():
    with pytest.raises(AttributeError, match="immutable"):
        prox.L2Norm(1).alpha = 2
