"""Linear-quadratic control of plants with multiplicative noise and random coefficients."""

from ._design import finite_horizon, foresight_cost, lqr
from ._loop import closed_loop, mean_square_rate, moments, simulate, time_response
from ._model import Factor, IllPosedError, NotStabilizableError, Plant, Regimes

# Not public: hedging builds its factor markets on these.
from ._model import FactorRange as FactorRange
from ._model import Motion as Motion
from ._model import inside as inside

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
