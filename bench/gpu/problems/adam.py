"""What `proximal` adds to Adam, on the two matrices of a transformer's feed-forward block."""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

import jaxgmm.optax
from bench.common import report
from bench.gpu.contest import OURS, Allowance, Event, Remark, Timing
from bench.gpu.device import FLOAT_BYTES, Work

PLAIN = "plain Adam"
_EXPANSION = 4
_RATE = 1e-3
_ALPHA = 1e-4
_EPSILON = 1e-8  # Adam's
_STEPS = 50  # in each timed call
_TARGET = 1e-3  # of the largest move
# Adam reads the gradient, and reads and writes the parameters and two moments.
_ARRAYS_MOVED = 7
_FLOPS_FOR_EACH_WEIGHT = 12


def _optimizer(proximal: bool) -> optax.GradientTransformation:
    adam = optax.adam(_RATE, eps=_EPSILON)
    return jaxgmm.optax.proximal(adam, jaxgmm.prox.L1(_ALPHA)) if proximal else adam


def _loss(params: Any, inputs: Array) -> Array:
    up, down = params
    return jnp.mean((jax.nn.gelu(inputs @ up) @ down - inputs) ** 2)


def train(params: Any, inputs: Array, *, proximal: bool = True) -> Any:
    return _steps(params, lambda params: jax.grad(_loss)(params, inputs), proximal)


def _update_alone(params: Any, grads: Any, *, proximal: bool) -> Any:
    return _steps(params, lambda _: grads, proximal)


def _steps(params: Any, gradient: Any, proximal: bool) -> Any:
    optimizer = _optimizer(proximal)

    def step(_: Array, carry: Any) -> Any:
        params, state = carry
        updates, state = optimizer.update(gradient(params), state, params)
        return optax.apply_updates(params, updates), state

    return jax.lax.fori_loop(0, _STEPS, step, (params, optimizer.init(params)))[0]


def specs(width: int, tokens: int) -> tuple[Any, ...]:
    shapes = [(width, _EXPANSION * width), (_EXPANSION * width, width), (tokens, width)]
    up, down, inputs = (jax.ShapeDtypeStruct(shape, np.float32) for shape in shapes)
    return (up, down), inputs


def _error(found: Any, start: Any, grads: Any, proximal: bool) -> float:
    """Under a constant gradient g, Adam's step is exactly rate/(|g| + ε), at every update."""
    g = np.asarray(grads, float)
    step = _RATE / (np.abs(g) + _EPSILON)
    threshold = step * _ALPHA * proximal
    start = np.asarray(start, float)
    expected = start
    for _ in range(_STEPS):
        v = expected - step * g
        expected = v - v.clip(-threshold, threshold)
    return float(np.abs(np.asarray(found) - expected).max() / np.abs(expected - start).max())


def measure(width: int, tokens: int, allowance: Allowance) -> Iterator[Event]:
    rng = np.random.default_rng(0)

    def draw(spec: jax.ShapeDtypeStruct, scale: float) -> Array:
        return jnp.asarray(scale * rng.standard_normal(spec.shape), jnp.float32)

    matrices, batch = specs(width, tokens)
    params = tuple(draw(spec, spec.shape[0] ** -0.5) for spec in matrices)
    grads = tuple(draw(spec, _ALPHA) for spec in matrices)
    inputs = draw(batch, 1.0)
    weights = sum(matrix.size for matrix in params)
    yield Work(flops=_FLOPS_FOR_EACH_WEIGHT * weights, bytes=_ARRAYS_MOVED * FLOAT_BYTES * weights)

    def timed(function: Any, proximal: bool, operand: Any) -> tuple[Any, float, float]:
        program = jax.jit(functools.partial(function, proximal=proximal))
        result, setup = report.timed(lambda: program(params, operand))
        return result, report.best_seconds(lambda: program(params, operand)) / _STEPS, setup

    for name, proximal in ((OURS, True), (PLAIN, False)):
        found, seconds, setup = timed(_update_alone, proximal, grads)
        error = _error(found[0], params[0], grads[0], proximal)
        yield Timing(name, seconds, reached=error <= _TARGET, error=error, setup_seconds=setup)
    ours, plain = (timed(train, proximal, inputs)[1] for proximal in (True, False))
    yield Remark(
        "Times are for one update. Errors are against its closed form, over the largest move. "
        f"With the gradient of {tokens:,} tokens, a training step takes {1e3 * ours:.3g} ms "
        f"against Adam's {1e3 * plain:.3g} ms: {ours / plain:.2f} times as long."
    )
