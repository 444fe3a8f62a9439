"""Where a signal jumps once its rises and falls have a price, in a few parallel rounds.

The problem is to minimise ‖x − y‖²/2 plus `rise` times each rise of x and `fall` times each fall.
Equal prices give total variation, and an infinite `rise` with a free `fall` isotonic regression.

The method is divide and conquer on level sets (Hochbaum, 2001; Chambolle and Darbon, 2009). Known
jumps part the problem into runs, and fix the mean of x on each. Which entries lie above that mean
is a minimum cut in a chain, which two scans find for all runs at once. Wherever the answer changes
there is a jump, and a run without one is flat.

A round about halves the length of a run or the range of its values. So the rounds grow like log n,
and with the number of binary orders that the jumps span.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxgmm._core.numerics import largest, unit_for
from jaxgmm._linalg import scans

# The rounding of a mean can hide a short jump in a long run. So a round without news is followed by
# one that corrects the means.
_QUIET_ROUNDS = 2


class Jumps(NamedTuple):
    signs: Array  # of each x[i+1] − x[i]
    rounds: Array


class _Search(NamedTuple):
    signs: Array  # of the jump after each entry, where one is known
    centres: Array  # the means of the last round if it found nothing, and else 0
    quiet_rounds: Array
    rounds: Array


class _Clamp(NamedTuple):
    """The function m ↦ clip(m + shift, low, high)."""

    shift: Array
    low: Array
    high: Array


@jax.jit
def find_jumps(y: Array, rise: Array, fall: Array) -> Jumps:
    """The jumps of the prox of a real vector y. It always ends: every other round must find one."""
    unit = unit_for(largest(y))
    y, rise, fall = y / unit, rise / unit, fall / unit

    def one_round(search: _Search) -> _Search:
        signs, means = _split_runs(y, rise, fall, search.signs, search.centres)
        has_news = jnp.any(signs != search.signs)
        return _Search(
            signs=signs,
            centres=jnp.where(has_news, 0, means),
            quiet_rounds=jnp.where(has_news, 0, search.quiet_rounds + 1),
            rounds=search.rounds + 1,
        )

    zeros = jnp.zeros_like(y + rise + fall)  # typed as all three are, for `shard_map`
    none = zeros[0].astype(jnp.int32)
    start = _Search(signs=zeros.astype(jnp.int8), centres=zeros, quiet_rounds=none, rounds=none)
    end = lax.while_loop(lambda search: search.quiet_rounds < _QUIET_ROUNDS, one_round, start)
    return Jumps(signs=end.signs[:-1].astype(y.dtype), rounds=end.rounds)


def _split_runs(
    y: Array, rise: Array, fall: Array, signs: Array, centres: Array
) -> tuple[Array, Array]:
    """The signs with the jumps across each run's mean, and those means."""
    ends = (signs != 0) | (jnp.arange(y.size) == y.size - 1)
    # The running sum of x − y stays between the prices, and is at one of them where x jumps.
    at_ends = jnp.where(signs > 0, rise, jnp.where(signs < 0, -fall, 0))
    pulls = at_ends - _previous(at_ends, 0)
    corrections = scans.rough_run_means((y - centres) + pulls, _previous(ends, True))
    excess = corrections - (y - centres)

    # Viterbi's algorithm. A margin is the least cost up to an entry if that lies above the mean,
    # less the least cost if it does not.
    low = jnp.where(ends, at_ends, -fall)
    high = jnp.where(ends, at_ends, rise)
    infinity = jnp.full((), jnp.inf, y.dtype)
    identity = _Clamp(shift=jnp.zeros_like(infinity), low=-infinity, high=infinity)
    shift, least, most = scans.scan(_compose, _Clamp(shift=excess, low=low, high=high), identity)
    margins = _previous(jnp.clip(shift, least, most), 0) + excess
    # Between the prices an entry follows the next one.
    is_above = scans.next_marked(margins < low, ends | (margins < low) | (margins > high))

    sides = is_above.astype(signs.dtype)
    return jnp.where(ends, signs, jnp.pad(jnp.diff(sides), (0, 1))), centres + corrections


def _compose(first: _Clamp, second: _Clamp) -> _Clamp:
    return _Clamp(
        shift=first.shift + second.shift,
        low=jnp.clip(first.low + second.shift, second.low, second.high),
        high=jnp.clip(first.high + second.shift, second.low, second.high),
    )


def _previous(values: Array, first: float) -> Array:
    return jnp.pad(values[:-1], (1, 0), constant_values=first)
