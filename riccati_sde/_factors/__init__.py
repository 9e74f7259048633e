"""What makes coefficients random: a diffusion or a chain of regimes, its range, and its grid."""

from ._factor import Factor, Motion, starting_value
from ._nodes import FactorNodes, diffusion_nodes, projection, regime_nodes
from ._range import REST_MARGIN, Edge, FactorRange, inside
from ._regimes import Regimes
from ._stencils import upwind_differences

__all__ = ["Factor", "Regimes"]
