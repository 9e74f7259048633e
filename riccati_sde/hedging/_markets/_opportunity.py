"""The opportunity process L: the Riccati solution of the LQ problem behind every hedge.

Discounted wealth x with the amounts u in the assets is a plant with control noise,
dx = excess' u dt + u' volatility dW. The least E x(T)^2 is L x^2, reached by u = -feedback x.
"""

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..._base import Array, withheld
from ..._factors import Factor
from ...lq import Plant, finite_horizon
from ._protocol import Market
from ._transition import Investment

_TIMES = 129  # at which L is kept; a spline through them is below tol
_UNKNOWN = 0.1  # an error of log L at which L is refused, and its square as a share of log L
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
        # log L at time 0, the feedback then, and the accuracy of log L
        self.start = level[-1] + slope[-1] * v, feedback[-1], accuracy

    def investment(self, times: Array) -> Investment:
        log_start, first, accuracy = self.start
        return Investment(log_start, accuracy, first, times, self.feedback(times[-1] - times), ())


def check_interest(market: Market, maturity: float) -> None:
    for name in ("rate", "dividend"):
        if (total := np.abs(getattr(market, name)).max() * maturity) > _MAX_INTEREST:
            raise ValueError(
                f"{name} * maturity is {total:g}; give both in the same unit of time (5% is 0.05)."
            )


def require_variance_of_returns(market: Market, dates: Array, maturity: float) -> None:
    longest, limit = np.diff(dates, append=maturity).max(), market.explosion_time(2)
    if longest >= limit:
        raise ValueError(
            f"dates must be less than {limit:.4g} apart in this market, got {longest:g}: the "
            "return over a longer period has infinite variance. Trade more often."
        )


def times_left(maturity: float) -> Array:
    """Return times that are dense near maturity, where a fast-reverting factor makes L bend."""
    return maturity * np.linspace(0, 1, _TIMES) ** 2


def least_wealth(plant: Plant, left: Array, tol: float, factor: Factor | None = None) -> xr.Dataset:
    """Return the policy in the order of `left`."""
    span, times = (0.0, left[-1]), left[-1] - left[::-1]
    with withheld():  # Its error estimate is held against the hedge's own tolerance.
        policy = finite_horizon(plant, 0, 0, span, terminal=1, times=times, factor=factor, tol=tol)
    return policy.isel(time=slice(None, None, -1), state=0, state_col=0)


def require_found(log_opportunity: float, accuracy: float) -> None:
    """Refuse an opportunity process that the nodes of the factor do not pin down."""
    if not accuracy <= _UNKNOWN * max(1, abs(log_opportunity) * _UNKNOWN):
        raise ValueError(
            f"The opportunity process cannot be found: the finest grids give log L = "
            f"{log_opportunity:.3g}, give or take {accuracy:.2g}. It may vanish before time 0. "
            "Shorten the maturity, or bound the Sharpe ratio where the factor goes."
        )
    check_premium(-log_opportunity, "The market's parameters")


def check_premium(squared_sharpe: float, names: str) -> None:
    if squared_sharpe > _MAX_SQUARED_SHARPE:
        raise ValueError(
            f"{names} and maturity give a squared Sharpe ratio of {squared_sharpe:.3g} over the "
            f"horizon, and the limit is {_MAX_SQUARED_SHARPE:g}. Check their units (8% is 0.08)."
        )
