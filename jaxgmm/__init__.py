"""Gradient methods with memory for minimising f(x) + Ψ(x), in JAX."""

from jaxgmm import methods, prox
from jaxgmm._solve.minimize import minimize
from jaxgmm._solve.result import Solution
from jaxgmm._status import ConvergenceWarning, Status

__all__ = ["ConvergenceWarning", "Solution", "Status", "methods", "minimize", "prox"]
