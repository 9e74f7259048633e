"""The opportunity process L: the Riccati solution of the LQ problem behind every hedge.

Discounted wealth x with the amounts u in the assets is a plant with control noise,
dx = excess' u dt + u' volatility dW. The least E x(T)^2 is L x^2, reached by u = -feedback x.
"""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..._base import Array, withheld
from ...lq import Factor, Plant, finite_horizon

_TIMES = 129
_MAX_INTEREST = 50.0  # over the horizon; more is a slip in units
# L is exp(-(squared Sharpe ratio) T); beyond this the market is an arbitrage in all but name.
_MAX_SQUARED_SHARPE = 200.0


class Opportunity:
    """log L = log_level + log_slope v, and the feedback, as functions of the time that is left."""

    def __init__(
        self, left: Array, level: Array, slope: Array, feedback: Array, v: float, accuracy: float
    ) -> None:
        self.log_level, self.log_slope = CubicSpline(left, level), CubicSpline(left, slope)
        self.feedback = CubicSpline(left, feedback)
        self.log_start, self.accuracy = level[-1] + slope[-1] * v, accuracy  # both of log L


def times_left(rate: float, maturity: float) -> Array:
    """Return times that are dense near maturity, where a fast-reverting factor makes L bend."""
    if abs(rate) * maturity > _MAX_INTEREST:
        raise ValueError(
            f"rate * maturity is {rate * maturity:g}; give both in the same unit of time "
            "(5% is 0.05)."
        )
    return maturity * np.linspace(0, 1, _TIMES) ** 2


def least_wealth(plant: Plant, left: Array, tol: float, factor: Factor | None = None) -> xr.Dataset:
    """Return the policy in the order of `left`."""
    span, times = (0.0, left[-1]), left[-1] - left[::-1]
    with withheld():  # Its error estimate is held against the hedge's own tolerance.
        policy = finite_horizon(plant, 0, 0, span, terminal=1, times=times, factor=factor, tol=tol)
    return policy.isel(time=slice(None, None, -1), state=0, state_col=0)


def check_premium(squared_sharpe: float, names: str) -> None:
    if squared_sharpe > _MAX_SQUARED_SHARPE:
        raise ValueError(
            f"{names} and maturity give a squared Sharpe ratio of {squared_sharpe:.3g} over the "
            f"horizon, and the limit is {_MAX_SQUARED_SHARPE:g}. Check their units (8% is 0.08)."
        )
