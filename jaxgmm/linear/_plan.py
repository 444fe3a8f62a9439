"""The one place that chooses, by shape, which cheaper problems a fit goes through."""

from typing import NamedTuple

import jax

from jaxgmm._lanes import is_sharded
from jaxgmm.linear._design import Operator, Sparse
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._model import Model
from jaxgmm.methods import AGMM, Method, QuasiNewton, Restarted

# Before a Newton finish the method only has to find the support, so the cheapest pass wins.
_LEAN = Restarted(AGMM(1), rule="gradient", soft=False)
_THOROUGH = QuasiNewton()

_MOST_FACTORED = 512
_MOST_GRAM = 512
_MOST_GRAM_ON_PATH = 2048
_MOST_SPARSE_GRAM = 256


class Tier(NamedTuple):
    """One way to improve a fit."""

    size: int | None  # of the working set; None for every column
    gram: bool
    capacity: int  # the largest support that the Newton finish factors; 0 for no finish
    steps: int  # of the first round

    @property
    def method(self) -> Method:
        return _LEAN if self.capacity else _THOROUGH


class Plan(NamedTuple):
    gram: bool  # whether the Gram matrix of all columns is formed
    tiers: tuple[Tier, ...]  # by size; the last has every column
    packs: bool  # whether lanes can be packed


def choose(data: Data, model: Model, w: jax.Array, *, on_path: bool, own_method: bool) -> Plan:
    design, penalty, (n, p) = data.design, model.scaled, data.design.shape
    # Gathering columns would move them between devices.
    spread_out = is_sharded(design)
    most = _MOST_SPARSE_GRAM if isinstance(design, Sparse) else _MOST_GRAM_ON_PATH if on_path else _MOST_GRAM
    gram = model.quadratic and not isinstance(design, Operator) and p <= min(most, 1.5 * n)
    gathers = gram or (design.dense and not spread_out)
    face, surplus = jax.eval_shape(lambda: (penalty._face(w), penalty._surplus(w)))

    def tier(size: int | None) -> Tier:
        width = size or p
        as_gram = model.quadratic and width <= 2 * n if size else gram
        factors = gathers and face is not None and w.ndim == 1 and width <= _MOST_FACTORED
        if not factors:
            return Tier(size, as_gram, 0, 100)
        # A support is rarely much larger than the number of rows.
        capacity = min(width, n + n // 4 + 8)
        newton = capacity**3 / 3 + (0 if as_gram else 2 * n * capacity**2)
        one_pass = 4 * (width**2 if as_gram else 2 * n * width) + 200 * width
        return Tier(size, as_gram, capacity, int(min(max(newton / one_pass, 16), 50)))

    sizes: list[int] = []
    if gathers and surplus is not None and not own_method:
        size = 64 if n <= 64 else 128
        while 4 * size <= p and (not sizes or sizes[-1] < 1.25 * n):
            sizes.append(size)
            size *= 4
    packs = not (isinstance(design, Operator) or penalty._calls_user or not model.loss.has_conjugate)
    return Plan(gram, tuple(map(tier, (*sizes, None))), packs)
