"""A bounded cache of the programs that our entry points compile.

XLA's CPU backend takes several hundred memory maps for each compiled solve, and aborts the process
once Linux's 65,530 are used up. `jax.jit` keeps thousands of programs for as long as their function
lives. So each signature gets a function of its own, and the least recently used one is let go.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")

# For all entry points together. It leaves room for the batched and differentiated forms of a
# program, which JAX keeps for as long as we keep the program, and for the user's own.
MOST_PROGRAMS = 40


class _Signature(NamedTuple):
    """What a trace of an entry point depends on."""

    function: Callable[..., Any]
    static: tuple[tuple[int, Any], ...]  # each static argument, after its position
    structure: Any  # of the other arguments
    types: tuple[Any, ...]  # of their leaves


def bounded_jit(
    function: Callable[P, T], static_argnums: int | Sequence[int] = ()
) -> Callable[P, T]:
    """`jax.jit` for an entry point of the library, which is called with positional arguments.

    A program of a few kernels needs no bound, and takes `jax.jit` so that it displaces no solve.
    """
    positions = (static_argnums,) if isinstance(static_argnums, int) else tuple(static_argnums)

    @functools.wraps(function)
    def call(*args: Any) -> T:
        traced = [None if position in positions else arg for position, arg in enumerate(args)]
        leaves, structure = jax.tree.flatten(traced)
        signature = _Signature(
            function=function,
            static=tuple((position, args[position]) for position in positions),
            structure=structure,
            types=tuple(map(jax.typeof, leaves)),
        )
        return _program(signature)(*leaves)

    return call  # type: ignore[return-value]


@functools.lru_cache(maxsize=MOST_PROGRAMS)
def _program(signature: _Signature) -> Callable[..., Any]:
    """JAX's caches refer to `of_leaves` weakly, so all that was made from it goes when it does."""

    def of_leaves(*leaves: Any) -> Any:
        args = signature.structure.unflatten(leaves)
        for position, value in signature.static:
            args[position] = value
        return signature.function(*args)

    # Profiles and compilation logs show this name.
    of_leaves.__name__ = signature.function.__name__
    return jax.jit(of_leaves)
