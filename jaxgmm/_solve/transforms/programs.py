"""Keeping a long-lived process from running out of memory maps.

XLA's CPU backend takes about 800 maps for each compiled solve, and aborts the process when Linux has none left.
"""

import gc
from pathlib import Path
from typing import Any

import jax

_MOST_SHARE = 0.8


def make_room() -> None:
    """Drops JAX's compiled programs if another might not fit. Those that are still in use compile again."""
    if _share_in_use() > _MOST_SHARE:
        jax.clear_caches()
        gc.collect()


def _share_in_use() -> float:
    try:
        return Path("/proc/self/maps").read_bytes().count(b"\n") / int(
            Path("/proc/sys/vm/max_map_count").read_text()
        )
    except (OSError, ValueError):
        return 0.0


def bounded_jit(function: Any, static_argnums: Any = ()) -> Any:
    """`jax.jit` for an entry point of the library, which is called with positional arguments."""
    return jax.jit(function, static_argnums=static_argnums)
