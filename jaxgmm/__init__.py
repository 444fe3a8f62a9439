"""Gradient methods with memory for minimising f(x) + Ψ(x), in JAX."""

from jaxgmm import linear, methods, prox
from jaxgmm._solve.minimize import minimize
from jaxgmm._solve.result import Solution
from jaxgmm._status import ConvergenceWarning, Status
from jaxgmm.linear._fit import lasso

__all__ = ["ConvergenceWarning", "Solution", "Status", "lasso", "linear", "methods", "minimize", "prox"]
