"""Linear-quadratic control of plants with multiplicative noise and random coefficients."""

from .._factors import Factor, Regimes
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
from ._model import IllPosedError, NotStabilizableError, Plant, Sensor, UndecidedError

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
