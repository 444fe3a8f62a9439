"""Optax transformations that train to exact zeros: `gmm` on the full batch, and `proximal` on mini-batches."""

from jaxgmm.optax._gmm import GMMState, gmm
from jaxgmm.optax._proximal import ProximalState, proximal

__all__ = ["GMMState", "ProximalState", "gmm", "proximal"]
