"""The one place that chooses, by shape, which cheaper problems a fit goes through."""

from typing import NamedTuple

import jax

from jaxgmm._lanes import is_sharded
from jaxgmm.linear._inputs import Data
from jaxgmm.linear._model import Model
from jaxgmm.linear._operator import MatrixFree
from jaxgmm.linear._sparse import Sparse
from jaxgmm.methods import AGMM, Method, QuasiNewton, Restarted

# Before a Newton finish the method only has to find the support, so the cheapest pass wins.
_LEAN = Restarted(AGMM(1), rule="gradient", soft=False)
_THOROUGH = QuasiNewton()

_FEWEST_STEPS = 20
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
    lean: bool

    @property
    def method(self) -> Method:
        return _LEAN if self.lean else _THOROUGH


class Plan(NamedTuple):
    gram: bool  # whether the Gram matrix of all columns is formed
    tiers: tuple[Tier, ...]  # by size; the last has every column
    packs: bool  # whether lanes can be packed


def choose(data: Data, model: Model, w: jax.Array, *, on_path: bool, own_method: bool) -> Plan:
    design, penalty, (n, p) = data.design, model.scaled, data.design.shape
    # Gathering columns would move them between devices.
    spread_out = is_sharded(design)
    most = _MOST_SPARSE_GRAM if isinstance(design, Sparse) else _MOST_GRAM_ON_PATH if on_path else _MOST_GRAM
    gram = model.quadratic and not isinstance(design, MatrixFree) and p <= min(most, 1.5 * n)
    gathers = gram or (design.dense and not spread_out)
    face, surplus = jax.eval_shape(lambda: (penalty._face(w), penalty._surplus(w)))

    sizes = _set_sizes(n, p, gram) if gathers and surplus is not None and not own_method else []
    # The last tier is then only a safety net, which should be quick to compile.
    sets_suffice = penalty._polyhedral and w.ndim == 1 and bool(sizes) and sizes[-1] >= _roomy(n)

    def tier(size: int | None) -> Tier:
        width = size or p
        as_gram = model.quadratic and width <= 2 * n + 16 if size else gram
        if size is None and sets_suffice:
            return Tier(size, as_gram, 0, 100, lean=True)
        if not (gathers and face is not None and w.ndim == 1 and width <= _MOST_FACTORED):
            return Tier(size, as_gram, 0, 100, lean=False)
        capacity = min(width, _roomy(n)) if size or not penalty._polyhedral else min(width, n + 8)
        # A round spends about as long on first-order steps as on the finish.
        newton = capacity**3 / 3 + (0 if as_gram else 2 * n * capacity**2)
        one_pass = 4 * (width**2 if as_gram else 2 * n * width) + 200 * width
        return Tier(size, as_gram, capacity, int(min(max(2 * newton / one_pass, _FEWEST_STEPS), 80)), lean=True)

    packs = not (isinstance(design, MatrixFree) or penalty._calls_user or not model.loss.has_conjugate)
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
