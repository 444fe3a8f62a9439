"""Optax transformations that train to exact zeros.

`gmm` works on the full batch, and `proximal` on mini-batches.
"""

from jaxgmm._core.storable import publish as _publish
from jaxgmm.optax._gmm import GMMState, gmm
from jaxgmm.optax._proximal import ProximalState, proximal

__all__ = ["GMMState", "ProximalState", "gmm", "proximal"]
_publish(globals())
