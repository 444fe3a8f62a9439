"""The bounded cache of compiled programs."""

import functools
import gc

import chex
import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgmm import lasso, methods, minimize, prox
from jaxgmm._jax import programs
from jaxgmm._jax.programs import MOST_PROGRAMS, bounded_jit
from tests.pipelines.problems import X, Y


@pytest.fixture(autouse=True)
def _forget_traces():
    chex.clear_trace_counter()


@pytest.fixture
def room_for_one(monkeypatch):
    """With the collector off, since a program must not wait for it to be released."""
    smallest = functools.lru_cache(maxsize=1)(programs._program.__wrapped__)
    monkeypatch.setattr(programs, "_program", smallest)
    gc.collect()
    gc.disable()
    yield
    gc.enable()


def live_programs(name):
    executables = jax.extend.backend.get_backend().live_executables()
    return sum(name in one.hlo_modules()[0].name for one in executables)


def displace():
    jax.eval_shape(bounded_jit(lambda x: x), 0.0)


def test_new_numbers_compile_nothing_and_a_static_argument_does():
    @functools.partial(bounded_jit, static_argnums=1)
    @chex.assert_max_traces(n=1)
    def power(pair, exponent, factor):
        return factor * pair["x"] ** exponent

    np.testing.assert_array_equal(power({"x": np.array([2.0])}, 3, 1.0), [8])
    np.testing.assert_array_equal(power({"x": jnp.array([3.0])}, 3, 2.0), [54])
    with pytest.raises(AssertionError, match="traced"):
        power({"x": np.array([2.0])}, 2, 1.0)


def test_transformations_pass_through_and_share_one_trace():
    cube = bounded_jit(chex.assert_max_traces(lambda x: x**3, n=1))
    x = np.array([1.0, 2.0])
    assert jax.jit(cube)(x[1]) == 8
    np.testing.assert_array_equal(jax.vmap(jax.grad(cube))(x), [3, 12])


def test_the_least_recently_used_program_goes_first():
    traced = []

    @bounded_jit
    def note(x):
        traced.append(x.size)

    def call(size):
        jax.eval_shape(lambda: note(np.zeros(size)))

    for size in range(MOST_PROGRAMS):
        call(size)
    traced.clear()
    for size in (0, MOST_PROGRAMS, 0, 2, 1):
        call(size)
    assert traced == [MOST_PROGRAMS, 1]


@pytest.mark.parametrize(
    "call",
    [
        lambda f: f(1.0),
        lambda f: jax.vmap(f)(np.ones(2)),
        lambda f: jax.grad(f)(1.0),
    ],
    ids=["plain", "vmap", "grad"],
)
def test_a_displaced_program_is_released_and_the_users_are_not(call, room_for_one):
    users = jax.jit(chex.assert_max_traces(lambda x: x + 1, n=1))
    inner = jax.jit(jnp.sin)

    @bounded_jit
    def wave(x):
        return inner(x) * x

    users(1.0)
    call(wave)
    assert live_programs("wave") > 0
    displace()
    assert live_programs("wave") == 0
    assert users(2.0) == 3


@pytest.mark.parametrize(
    "solve",
    [
        lambda: minimize(lambda x: (x - 3) ** 2, 0.0, prox.L1(1.0), method=methods.FISTA()),
        pytest.param(
            lambda: jax.vmap(lambda alpha: lasso(X, Y, alpha))(np.array([0.1, 0.2])),
            marks=pytest.mark.slow,
        ),
    ],
    ids=["minimize", "a batch of fits"],
)
def test_a_displaced_solve_is_released(solve, room_for_one):
    assert np.all(solve().converged)
    before = live_programs("")
    displace()
    assert live_programs("") < before
