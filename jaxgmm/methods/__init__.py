"""Minimisation methods. Each is an immutable set of options, for a solve's `method` argument."""

from jaxgmm._core.storable import publish as _publish
from jaxgmm.methods._agmm import AGMM
from jaxgmm.methods._amgs import AMGS
from jaxgmm.methods._base import Method
from jaxgmm.methods._fista import FISTA
from jaxgmm.methods._gmm import GMM
from jaxgmm.methods._original import OriginalGMM
from jaxgmm.methods._quasi_newton import QuasiNewton
from jaxgmm.methods._restarted import Restarted

__all__ = ["AGMM", "AMGS", "FISTA", "GMM", "Method", "OriginalGMM", "QuasiNewton", "Restarted"]
_publish(globals())
