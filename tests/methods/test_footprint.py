"""What the compiled solve holds and copies, with a million variables."""

import re

import jax
import jax.numpy as jnp
import pytest

from jaxgmm import minimize, prox
from jaxgmm._certify.stationarity import Stationarity
from jaxgmm.methods import AGMM, Restarted

SIZE = 1_000_000


def compiled_solve(memory, lanes):
    def solve(start, target):
        method = Restarted(AGMM(memory))
        return minimize(
            lambda x, t: jnp.sum(jnp.cosh(x - t)),
            start,
            prox.L1(0.1),
            args=(target,),
            method=method,
        )

    vectors = jax.ShapeDtypeStruct((*lanes, SIZE), jnp.float32)
    compiled = jax.jit(jax.vmap(solve) if lanes else solve).lower(vectors, vectors).compile()
    usage = compiled.memory_analysis()
    return compiled, (usage.temp_size_in_bytes + usage.output_size_in_bytes) / (4 * vectors.size)


@pytest.mark.parametrize(
    ("memory", "lanes"), [(8, ()), (8, (3,)), pytest.param(32, (), marks=pytest.mark.slow)]
)
def test_restarted_agmm_holds_few_vectors_and_copies_no_bundle(memory, lanes, monkeypatch):
    """In its loop. The next test adds the search that confirms a stop."""
    monkeypatch.setattr(Stationarity, "needs_search", lambda *_: False)
    compiled, vectors_held = compiled_solve(memory, lanes)
    assert memory - 1 < vectors_held <= memory + 16

    makers = {
        operation
        for shape, operation in re.findall(r"= f32\[([\d,]+)\]\S* ([\w-]+)\(", compiled.as_text())
        if sorted(map(int, shape.split(","))) == sorted([*lanes, memory - 1, SIZE])
    }
    assert makers & {"dynamic-update-slice", "scatter"}
    assert not makers & {"copy", "select", "transpose", "concatenate"}


@pytest.mark.parametrize(("memory", "lanes"), [(8, (3,)), (16, ())])
def test_the_confirmation_takes_the_place_of_the_bundle(memory, lanes):
    _, vectors_held = compiled_solve(memory, lanes)
    assert vectors_held <= 40
