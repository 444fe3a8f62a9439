"""The default method of `minimize`: a quasi-Newton proposer, with the paper's method as guard."""

from jaxgmm.methods._lbfgs.method import QuasiNewton

__all__ = ["QuasiNewton"]
