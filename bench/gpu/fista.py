"""FISTA (Beck and Teboulle, 2009) for f + α‖x‖₁, in JAX and in PyTorch.

As a peer it is told L and the number of steps that it needs, so it makes no test and never waits:
the host queues one block of steps after another.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array

from bench.gpu.contest import Entry, describe

_STEPS_IN_BLOCK = 16
_RUNGS_TO_DOUBLE = 4
_DOUBLINGS = 13
_STEP_COUNTS = tuple(
    _STEPS_IN_BLOCK * round(2 ** (rung / _RUNGS_TO_DOUBLE))
    for rung in range(_RUNGS_TO_DOUBLE * _DOUBLINGS + 1)
)
_WARM_UPS = 3  # PyTorch's libraries set themselves up in their first calls, which a graph forbids


class Setup(NamedTuple):
    """The functions are written with operators, so they take the arrays of either library."""

    gradient: Callable[[Any, Any, Any], Any]  # from `jax.numpy` or `torch`, the data, and x
    x0: np.ndarray
    alphas: np.ndarray
    lipschitz: float
    prepare: Callable[[Any], Any] | None = None  # changes the data, once in each timed call


def one_step(gradient: Callable[[Any], Any], state: Any, step: Any, threshold: Any) -> Any:
    x, y, age = state
    v = y - step * gradient(y)
    new = v - v.clip(-threshold, threshold)
    return new, new + age / (age + 3) * (new - x), age + 1


def _block(setup: Setup, xp: Any, data: Any, threshold: Any, state: Any) -> Any:
    gradient = functools.partial(setup.gradient, xp, data)
    for _ in range(_STEPS_IN_BLOCK):
        state = one_step(gradient, state, 1 / setup.lipschitz, threshold)
    return state


def in_jax(setup: Setup, data: Any) -> Entry:
    block = jax.jit(functools.partial(_block, setup, jnp))
    prepare = jax.jit(setup.prepare) if setup.prepare else None
    x0 = jnp.asarray(setup.x0, jnp.float32)
    threshold = jnp.asarray(setup.alphas / setup.lipschitz, jnp.float32)
    start = (x0, x0, jnp.float32(0))

    def call(steps: int) -> Array:
        with jax.default_matmul_precision("highest"):
            prepared = prepare(data) if prepare else data
            state = start
            for _ in range(steps // _STEPS_IN_BLOCK):
                state = block(prepared, threshold, state)
        return state[0]

    return Entry(call, _STEP_COUNTS, stride=_RUNGS_TO_DOUBLE, fetch=lambda x: x.T)


def in_torch(setup: Setup, host_data: Any) -> Entry:
    """On a GPU the block is a CUDA graph. PyTorch's float32 products are exact by default."""
    import torch

    on_card = jax.devices()[0].platform == "gpu"
    device = "cuda" if on_card else "cpu"

    def tensor(array: Any) -> Any:
        if not scipy.sparse.issparse(array):
            return torch.tensor(array, dtype=torch.float32, device=device)
        rows = scipy.sparse.csr_array(array)
        parts = (torch.tensor(part) for part in (rows.indptr, rows.indices, rows.data))
        return torch.sparse_csr_tensor(*parts, size=rows.shape, check_invariants=True).to(device)

    data = [tensor(array) for array in host_data]
    x0 = tensor(setup.x0)
    threshold = tensor(setup.alphas / setup.lipschitz)
    start = (x0, x0, tensor(0.0))
    # A graph replays its work on fixed addresses, so these are only ever overwritten in place.
    prepared = setup.prepare(data) if setup.prepare else data
    state = [part.clone() for part in start]

    def overwrite(buffers: Any, values: Any) -> None:
        for buffer, value in zip(buffers, values, strict=True):
            buffer.copy_(value)

    def block() -> None:
        overwrite(state, _block(setup, torch, prepared, threshold, state))

    replay: Callable[[], None] = block
    note = "no CUDA graph, on a CPU"
    if on_card:
        try:
            replay = _captured(torch, block)
            note = ""
        except RuntimeError as failure:
            note = f"no CUDA graph: {describe(failure)}"

    def call(steps: int) -> Any:
        if setup.prepare:
            overwrite(prepared, setup.prepare(data))
        overwrite(state, start)
        for _ in range(steps // _STEPS_IN_BLOCK):
            replay()
        if on_card:
            torch.cuda.synchronize()
        return state[0]

    return Entry(
        call, _STEP_COUNTS, stride=_RUNGS_TO_DOUBLE, fetch=lambda x: x.cpu().numpy().T, note=note
    )


def _captured(torch: Any, work: Callable[[], None]) -> Callable[[], None]:
    side = torch.cuda.Stream()
    side.wait_stream(torch.cuda.current_stream())
    with torch.cuda.stream(side):
        for _ in range(_WARM_UPS):
            work()
    torch.cuda.current_stream().wait_stream(side)
    graph = torch.cuda.CUDAGraph()
    # JAX's own threads may call CUDA meanwhile, which must not spoil the capture.
    with torch.cuda.graph(graph, capture_error_mode="thread_local"):
        work()
    return graph.replay
