"""The opportunity process L: the Riccati solution of the LQ problem behind every hedge.

Discounted wealth x with the amounts u in the assets is a plant with control noise,
dx = excess' u dt + u' volatility dW. The least E x(T)^2 is L x^2, reached by u = -feedback x.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ._protocol import Market
from ._transition import Investment

_UNKNOWN = 0.1  # L is refused if log L is this uncertain, and by more than the square of it.
_MAX_INTEREST = 50.0  # More interest than this over the horizon is a slip in units.
# L is exp(-(squared Sharpe ratio) T); beyond this the market is an arbitrage in all but name.
_MAX_SQUARED_SHARPE = 200.0


class Opportunity(NamedTuple):
    """The closed form log L = log_level + log_slope v, where v is the variance if that moves.

    Both terms are functions of the time that is left.
    """

    log_level: Callable[[Array], Array]
    log_slope: Callable[[Array], Array]
    myopic: Array  # (asset,): the feedback at maturity
    tracking: Array  # (asset,): the amounts that best follow a unit of the variance
    log_start: float  # log L at time 0
    accuracy: float  # of `log_start`

    def feedback(self, left: Array | float) -> Array:
        """Return the feedback, with the assets on the last axis."""
        return self.myopic + np.multiply.outer(self.log_slope(np.asarray(left)), self.tracking)

    def investment(self, times: Array) -> Investment:
        feedback = self.feedback(times[-1] - times)
        return Investment(self.log_start, self.accuracy, feedback[0], times, feedback, ())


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
