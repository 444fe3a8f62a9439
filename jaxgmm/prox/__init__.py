"""Penalties and constraints, each with `value(x)` and `prox(v, step)`."""

from jaxgmm.prox._ball import L1Ball, L2Ball, Simplex
from jaxgmm.prox._base import Penalty
from jaxgmm.prox._box import Box, NonNegative
from jaxgmm.prox._concave import MCP, SCAD
from jaxgmm.prox._coordinate import L1, ElasticNet, Ridge
from jaxgmm.prox._custom import Custom
from jaxgmm.prox._group import GroupLasso, L2Norm, SparseGroupLasso
from jaxgmm.prox._linear import Affine, Halfspace
from jaxgmm.prox._nuclear import Nuclear
from jaxgmm.prox._shifted import Shifted
from jaxgmm.prox._slope import Slope
from jaxgmm.prox._total_variation import TotalVariation
from jaxgmm.prox._transformed import Transformed

__all__ = [
    "L1",
    "MCP",
    "SCAD",
    "Affine",
    "Box",
    "Custom",
    "ElasticNet",
    "GroupLasso",
    "Halfspace",
    "L1Ball",
    "L2Ball",
    "L2Norm",
    "NonNegative",
    "Nuclear",
    "Penalty",
    "Ridge",
    "Shifted",
    "Simplex",
    "Slope",
    "SparseGroupLasso",
    "TotalVariation",
    "Transformed",
]
