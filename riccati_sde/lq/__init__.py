"""Linear-quadratic control of plants with multiplicative noise and random coefficients."""

from ._errors import IllPosedError, NotStabilizableError
from ._factor import Factor, Regimes
from ._horizon import finite_horizon
from ._plant import Plant

__all__ = ["Factor", "IllPosedError", "NotStabilizableError", "Plant", "Regimes", "finite_horizon"]
