"""Mean-variance hedging and portfolio choice."""

from ._claims import PathClaim
from ._hedge import frontier, mean_variance
from ._markets import BlackScholes, FactorMarket, Heston
from ._trading import backtest, plot_pnl, position, simulate

__all__ = [
    "BlackScholes",
    "FactorMarket",
    "Heston",
    "PathClaim",
    "backtest",
    "frontier",
    "mean_variance",
    "plot_pnl",
    "position",
    "simulate",
]
