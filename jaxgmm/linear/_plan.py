"""The one place that chooses, by shape, which cheaper problems a fit goes through."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxgmm._core.lanes import is_sharded, lane_count
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._model import Model
from jaxgmm.linear._operator import MatrixFree
from jaxgmm.linear._sparse import Sparse
from jaxgmm.methods import AGMM, Method, QuasiNewton, Restarted

# Before a Newton finish the method only has to find the support, so the cheapest pass wins.
_LEAN = Restarted(AGMM(1), rule="gradient", soft=False)
_THOROUGH = QuasiNewton()

_MANY_LANES = 15
_MOST_GROWTH = 64
_CHEAP_FINISH = 20
_MOST_FACTORED = 512
_MOST_GRAM = 512
_MOST_GRAM_ON_PATH = 2048
# A sparse design gets a Gram matrix only if it has an entry in every so many places.
_MOST_SPARSITY = 24


class Effort(NamedTuple):
    steps: Array
    finish_after: Array  # steps in all
    newton_steps: Array  # the most that it takes
    pins: Array  # the most coordinates that each of those pins


class Tier(NamedTuple):
    """One way to improve a fit."""

    size: int | None  # of the working set; None for every column
    gram: bool
    capacity: int  # the largest support that the Newton finish factors; 0 for no finish
    lean: bool
    finish_cost: int = 0  # in passes of the method
    on_path: bool = False

    @property
    def method(self) -> Method:
        return _LEAN if self.lean else _THOROUGH

    @property
    def watched(self) -> bool:
        """Whether the method estimates its residual, and so may end a round early."""
        return not self.lean or (self.on_path and self.finish_cost > _CHEAP_FINISH)

    def effort(self, rounds: Array) -> Effort:
        """For the next round, after so many.

        The finish waits until the steps have cost as much as it will. In a large batch it costs more, because
        a step is then a matrix product while each lane factors alone, and all wait for the slowest.
        """
        many = lane_count(rounds) > _MANY_LANES
        first = (
            jnp.where(many, _CHEAP_FINISH, min(max(self.finish_cost, _CHEAP_FINISH), 50))
            if self.capacity
            else 100
        )
        growth = jnp.minimum(2 ** (rounds.astype(jnp.float32) / 3), _MOST_GROWTH)
        steps = (first * jnp.where(many | self.lean, 1, 4) * growth).astype(jnp.int32)
        wait = jnp.where(many, 5 * self.finish_cost // 2, self.finish_cost)
        if self.on_path and not self.watched and self.capacity:
            # The start is close, so one step finds the newcomers.
            steps, wait = jnp.where(~many & (rounds == 0), 1, steps), jnp.where(many, wait, 0)
        return Effort(
            steps,
            wait,
            jnp.where(many, 1 + rounds // 3, 6),
            jnp.where(many, 2 + rounds * rounds // 2, 48),
        )


class Plan(NamedTuple):
    gram: bool  # whether the Gram matrix of all columns is formed
    tiers: tuple[Tier, ...]  # by size; the last has every column
    packs: bool  # whether lanes can be packed


def choose(data: Data, model: Model, w: Array, *, on_path: bool, own_method: bool) -> Plan:
    design, penalty, (n, p) = data.design, model.scaled, data.design.shape
    # Gathering columns would move them between devices.
    spread_out = is_sharded(design)
    blocks = design.dense or (
        isinstance(design, Sparse) and n * p <= _MOST_SPARSITY * design.entries.size
    )
    gram = (
        model.quadratic
        and blocks
        and p <= min(_MOST_GRAM_ON_PATH if on_path else _MOST_GRAM, 1.5 * n)
    )
    gathers = gram or (design.dense and not spread_out)
    face, surplus = jax.eval_shape(lambda: (penalty._face(w), penalty._surplus(w)))

    sizes = _set_sizes(n, p, gram) if gathers and surplus is not None and not own_method else []
    # The last tier is then only a safety net, which should be quick to compile.
    sets_suffice = penalty._polyhedral and w.ndim == 1 and bool(sizes) and sizes[-1] >= _roomy(n)

    def tier(size: int | None) -> Tier:
        width = size or p
        as_gram = gram or (
            size is not None and model.quadratic and size <= min(2 * n + 16, _MOST_FACTORED)
        )
        if size is None and sets_suffice:
            return Tier(size, as_gram, 0, lean=True)
        if not (gathers and face is not None and w.ndim == 1 and width <= _MOST_FACTORED):
            return Tier(size, as_gram, 0, lean=False)
        capacity = min(width, _roomy(n)) if size or not penalty._polyhedral else min(width, n + 8)
        newton = capacity**3 / 3 + (0 if as_gram else n * capacity**2 / 2)
        one_pass = 4 * (width**2 if as_gram else 2 * n * width) + 200 * width
        return Tier(
            size,
            as_gram,
            capacity,
            lean=True,
            finish_cost=int(2.5 * newton / one_pass),
            on_path=on_path,
        )

    packs = not (
        isinstance(design, MatrixFree) or penalty._calls_user or not model.loss.has_conjugate
    )
    return Plan(gram, tuple(map(tier, (*sizes, None))), packs)


def _roomy(n: int) -> int:
    """A size that holds a support of n with room for newcomers."""
    return 8 * (n // 6 + 2)


def _set_sizes(n: int, p: int, gram: bool) -> list[int]:
    """Few, since each is a loop to compile."""
    largest = min(_roomy(n), p // 3)
    if p <= _MOST_FACTORED and (gram or 4 * _roomy(n) > p):
        return []
    sizes = [largest]
    while sizes[0] > 256:
        sizes.insert(0, min(max(sizes[0] // 5, 128), 1024))
    return sizes
