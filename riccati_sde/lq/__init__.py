"""Linear-quadratic control of plants with multiplicative noise and random coefficients."""

from ._design import finite_horizon, foresight_cost, lqe, lqg, lqr
from ._loop import (
    closed_loop,
    controller,
    mean_square_rate,
    moments,
    noise_margin,
    simulate,
    stationary,
    time_response,
)
from ._model import (
    Factor,
    IllPosedError,
    NotStabilizableError,
    Plant,
    Regimes,
    Sensor,
    UndecidedError,
)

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
    "Sensor",
    "UndecidedError",
    "closed_loop",
    "controller",
    "finite_horizon",
    "foresight_cost",
    "lqe",
    "lqg",
    "lqr",
    "mean_square_rate",
    "moments",
    "noise_margin",
    "simulate",
    "stationary",
    "time_response",
]
