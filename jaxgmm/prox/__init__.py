"""Penalties and constraints, each with `value(x)` and `prox(v, step)`."""

from jaxgmm.prox._base import Penalty
from jaxgmm.prox._box import Box, NonNegative
from jaxgmm.prox._coordinate import L1, ElasticNet, Ridge
from jaxgmm.prox._custom import Custom

__all__ = ["L1", "Box", "Custom", "ElasticNet", "NonNegative", "Penalty", "Ridge"]
