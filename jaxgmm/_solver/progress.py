"""The opt-in progress bar. It is the only part of the library that calls back to the host."""

import math
import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.extras import optional
from jaxgmm._jax.lanes import any_lane, if_any

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"
_PERCENT = 100
# All bits of a float32 but its sign. Read as an integer, they are ordered as the float is.
_MAGNITUDE_BITS = 31
# The least that a solve is taken to ask for, so that its digits are never a count of 0.
_LOOSEST_TOL = 0.5


def bar_type() -> Any:
    """tqdm's class, or an ImportError that says what to install."""
    return optional("tqdm.auto", "progress", "progress=True").tqdm


class Bar:
    """A bar for a program that is being traced. Each run of that program draws it anew.

    Under `vmap` there is one bar, which shows the lane that is furthest behind.
    """

    def __init__(self, label: str) -> None:
        self._label = label
        self._lock = threading.Lock()
        self._shown: Any = None

    def update(
        self, fraction: ArrayLike, steps: ArrayLike, residual: ArrayLike, where: ArrayLike = True
    ) -> None:
        """Shows the share of the work that is done, if `where` holds in any lane."""

        def send(_: None) -> None:
            self._send(fraction, steps, residual, last=False)

        if_any(jnp.asarray(where), send, None)

    def close(self, steps: ArrayLike, residual: ArrayLike) -> None:
        """Ends the bar. Pass final results, which is what orders this after the updates."""
        self._send(1.0, steps, residual, last=True)

    def _send(self, fraction: ArrayLike, steps: ArrayLike, residual: ArrayLike, last: bool) -> None:
        remaining = 1 - jnp.clip(fraction, 0, 1)
        worst = [_worst_lane(figure) for figure in (remaining, steps, residual)]
        jax.debug.callback(lambda *figures: self._draw(*map(float, figures), last=last), *worst)

    def _draw(self, remaining: float, steps: float, residual: float, *, last: bool) -> None:
        percent = 0 if math.isnan(remaining) else int(_PERCENT * (1 - remaining))
        with self._lock:
            if self._shown is None:
                self._shown = bar_type()(
                    desc=self._label, total=_PERCENT, bar_format=_FORMAT, miniters=0
                )
            self._shown.set_postfix_str(f"step {steps:.0f}, residual {residual:.1e}", refresh=False)
            # A residual may rise, but the bar never goes back.
            self._shown.update(max(percent - self._shown.n, 0))
            if last:
                self._shown.close()
                self._shown = None


def share_done(residual: Array, tol: Array, steps: ArrayLike, max_steps: ArrayLike) -> Array:
    """How far a solve has come: in digits of its residual, or in steps if that is further."""
    dtype = residual.dtype
    goal = jnp.clip(tol, jnp.finfo(dtype).eps, _LOOSEST_TOL)
    by_digits = jnp.log(residual) / jnp.log(goal)
    by_steps = jnp.asarray(steps, dtype) / jnp.maximum(max_steps, 1).astype(dtype)
    return jnp.fmax(by_digits, by_steps)


def _worst_lane(figure: ArrayLike) -> Array:
    """The largest modulus over the lanes, by binary search on its bits.

    A callback with a batched argument would be unrolled once for each lane.
    """
    size = jnp.abs(jax.lax.stop_gradient(jnp.asarray(figure, jnp.float32)))
    bits = jax.lax.bitcast_convert_type(size, jnp.int32)
    top_bit = jnp.int32(1 << (_MAGNITUDE_BITS - 1))

    def try_bit(index: Array, found: Array) -> Array:
        trial = found | (top_bit >> index.astype(jnp.int32))
        return jnp.where(any_lane(bits >= trial), trial, found)

    largest = jax.lax.fori_loop(0, _MAGNITUDE_BITS, try_bit, jnp.int32(0))
    return jax.lax.bitcast_convert_type(largest, jnp.float32)
