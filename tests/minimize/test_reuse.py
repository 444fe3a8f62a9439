"""A function that is written again reuses its program, and a changed one never does."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import methods, minimize, prox
from jaxgmm._jax.arguments import Bound
from jaxgmm._solver.smooth import Smooth

START = np.zeros(3)
TARGET = np.array([3.0, -0.5, 2.0])
CELL = """
def fun(x):
    return jnp.sum((x - target) ** 2) / 2
"""


@pytest.fixture
def compilations():
    """Those of a solve."""
    events = []

    def note(event, *_, fun_name="", **__):
        if event.endswith("backend_compile_duration") and "solve" in fun_name:
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield events
    jax.monitoring.unregister_event_duration_listener(note)


def run_cell(namespace):
    exec(CELL, namespace)
    return namespace["fun"]


def assert_solves(fun, target, method=None):
    solution = minimize(fun, START, prox.L1(1.0), method=method or methods.FISTA())
    assert solution.converged
    assert_allclose(solution.x, target - np.clip(target, -1, 1), atol=1e-7)


def test_a_cell_that_is_run_again_compiles_no_solve(compilations):
    assert_solves(run_cell({"jnp": jnp, "target": TARGET}), TARGET)
    assert compilations
    compilations.clear()
    assert_solves(run_cell({"jnp": jnp, "target": TARGET.copy()}), TARGET)
    assert not compilations


def test_a_global_that_changes_reaches_no_program_of_the_old_function():
    namespace = {"jnp": jnp, "target": TARGET}
    fun = run_cell(namespace)
    assert_solves(fun, TARGET)
    namespace["target"] = -TARGET
    assert_solves(run_cell(namespace), -TARGET)
    # Another method traces the first function again, which now has the new value.
    assert_solves(fun, -TARGET, methods.AMGS())
    jax.clear_caches()
    assert_solves(run_cell({"jnp": jnp, "target": TARGET}), TARGET, methods.AMGS())


def test_clearing_the_caches_shows_an_array_that_changed_in_place():
    target = TARGET.copy()
    fun = run_cell({"jnp": jnp, "target": target})
    assert_solves(fun, TARGET)
    target *= -2
    jax.clear_caches()
    assert_solves(fun, -2 * TARGET)
    assert_solves(run_cell({"jnp": jnp, "target": TARGET}), TARGET)


def square_with_slope(slope):
    square = jax.custom_vjp(lambda x: x @ x)
    square.defvjp(lambda x: (x @ x, x), lambda x, bar: (slope * bar * x,))
    return square


def large(value):
    """Printers elide the middle of an array."""
    return np.where(np.arange(30_000) == 12_345, value, 1.0).reshape(-1, 3)


def closing_over(data):
    return lambda x: jnp.sum(data @ x)


def noisy(seed):
    key = jax.random.key(seed)
    return lambda x: x @ jax.random.normal(key, (3,))


# Each makes a new function, which depends on the number in one way.
WRITERS = {
    "a last digit": lambda n: lambda x: x @ x * (1 + n * 2.0**-52),
    "an operation": lambda n: lambda x: jnp.sum([jnp.sin, jnp.cos][n - 1](x)),
    "one entry of an array": lambda n: closing_over(large(n)),
    "one entry on the device": lambda n: closing_over(jnp.asarray(large(n))),
    "one entry under jit": lambda n: jax.jit(closing_over(jnp.asarray(large(n)))),
    "a key": noisy,
    "a custom derivative": square_with_slope,
    "a stopped gradient": lambda n: lambda x: x @ [jnp.copy, jax.lax.stop_gradient][n - 1](x),
}


def identity(fun, grad=None, has_aux=False):
    """What the cache of programs compares."""
    smooth = Smooth.checked(Bound(fun, ()), grad and Bound(grad, ()), has_aux)
    return jax.tree.structure(smooth.reusable(START))


@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_copy_is_the_same_and_a_change_is_not(write):
    assert identity(write(1)) == identity(write(1))
    assert identity(write(1)) != identity(write(2))


def test_a_given_gradient_and_the_aux_count():
    assert identity(jnp.sum, lambda x: x) == identity(jnp.sum, lambda x: x)
    assert identity(jnp.sum, lambda x: x) != identity(jnp.sum, lambda x: -x)
    by_aux = [identity(lambda x, k=k: (x @ x, {k: x}), has_aux=True) for k in "aab"]
    assert by_aux[0] == by_aux[1] != by_aux[2]


def test_a_function_with_a_callback_shares_no_program():
    def write(factor):
        return lambda x: jax.pure_callback(lambda x: factor * x, x, x)

    assert identity(jnp.sum, write(1)) != identity(jnp.sum, write(2))
