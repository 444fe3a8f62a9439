"""The opt-in progress bar. It is the only part of the library that calls back to the host."""

import threading
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxgmm._core.extras import optional
from jaxgmm._core.lanes import any_lane, if_any

_FORMAT = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}{postfix}"


def bar_type() -> Any:
    return optional("tqdm.auto", "progress", "progress=True").tqdm


class Bar:
    """A bar for a program that is being traced. Each run of that program draws it anew.

    Under `vmap` there is one bar, which shows the lane that is furthest behind.
    """

    def __init__(self, label: str) -> None:
        self._label, self._lock = label, threading.Lock()
        self._shown: Any = None

    def update(
        self, fraction: ArrayLike, steps: ArrayLike, residual: ArrayLike, where: ArrayLike = True
    ) -> None:
        """Shows the share of the work that is done, if `where` holds in any lane."""
        if_any(
            jnp.asarray(where), lambda _: self._send(fraction, steps, residual, last=False), None
        )

    def close(self, steps: ArrayLike, residual: ArrayLike) -> None:
        """Ends the bar. Pass final results, which is what orders this after the updates."""
        self._send(1.0, steps, residual, last=True)

    def _send(self, fraction: ArrayLike, steps: ArrayLike, residual: ArrayLike, last: bool) -> None:
        figures = (
            jnp.asarray(figure, jnp.float32)
            for figure in (1 - jnp.clip(fraction, 0, 1), steps, residual)
        )
        jax.debug.callback(
            lambda *worst: self._draw(*map(float, worst), last=last), *map(_worst_lane, figures)
        )

    def _draw(self, left: float, steps: float, residual: float, *, last: bool) -> None:
        with self._lock:
            if self._shown is None:
                self._shown = bar_type()(
                    desc=self._label, total=100, bar_format=_FORMAT, miniters=0
                )
            self._shown.set_postfix_str(f"step {steps:.0f}, residual {residual:.1e}", refresh=False)
            self._shown.update(max(int(100 * (1 - left)) - self._shown.n, 0) if left <= 1 else 0)
            if last:
                self._shown.close()
                self._shown = None


def share_done(residual: Array, tol: Array, steps: ArrayLike, max_steps: ArrayLike) -> Array:
    """How far a solve has come: in digits of its residual, or in steps if that is further."""
    digits = jnp.log(residual) / jnp.log(jnp.clip(tol, jnp.finfo(residual.dtype).eps, 0.5))
    return jnp.fmax(jnp.fmax(digits, 0), jnp.divide(steps, jnp.maximum(max_steps, 1)))


def _worst_lane(figure: Array) -> Array:
    """The largest of a non-negative float32 over the lanes. A callback would be unrolled once for each."""
    bits = jax.lax.bitcast_convert_type(jnp.abs(jax.lax.stop_gradient(figure)), jnp.int32)

    def try_bit(done: Array, found: Array) -> Array:
        trial = found | (jnp.int32(2**30) >> done.astype(jnp.int32))
        return jnp.where(any_lane(bits >= trial), trial, found)

    return jax.lax.bitcast_convert_type(
        jax.lax.fori_loop(0, 31, try_bit, jnp.int32(0)), jnp.float32
    )
