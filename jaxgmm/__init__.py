"""Gradient methods with memory for minimising f(x) + Ψ(x), in JAX."""

from jaxgmm import prox
from jaxgmm._status import ConvergenceWarning, Status

__all__ = ["ConvergenceWarning", "Status", "prox"]
