"""Linear-quadratic control of plants with multiplicative noise and random coefficients."""

from ._algebraic import lqr
from ._errors import IllPosedError, NotStabilizableError
from ._factor import Factor, Regimes
from ._foresight import foresight_cost
from ._horizon import finite_horizon
from ._moments import moments
from ._plant import Plant
from ._python_control import closed_loop, time_response
from ._simulate import simulate
from ._stability import mean_square_rate

__all__ = [
    "Factor",
    "IllPosedError",
    "NotStabilizableError",
    "Plant",
    "Regimes",
    "closed_loop",
    "finite_horizon",
    "foresight_cost",
    "lqr",
    "mean_square_rate",
    "moments",
    "simulate",
    "time_response",
]
