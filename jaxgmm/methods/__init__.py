"""Minimisation methods. Each is an immutable set of options, for a solve's `method` argument."""

from jaxgmm._core.storable import publish as _publish
from jaxgmm.methods._lbfgs import QuasiNewton as QuasiNewton
from jaxgmm.methods._method import Method as Method
from jaxgmm.methods._paper.agmm import AGMM as AGMM
from jaxgmm.methods._paper.amgs import AMGS as AMGS
from jaxgmm.methods._paper.fista import FISTA as FISTA
from jaxgmm.methods._paper.gmm import GMM as GMM
from jaxgmm.methods._paper.original import OriginalGMM as OriginalGMM
from jaxgmm.methods._paper.restarted import Restarted as Restarted
from jaxgmm.methods._primal_dual.method import PrimalDual as PrimalDual

# One import above is all that registers a method.
__all__ = sorted(name for name, item in globals().items() if isinstance(item, type))
_publish(globals())
