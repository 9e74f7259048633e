"""Mean-variance hedging and portfolio choice."""

from ._hedge import frontier, mean_variance
from ._markets import BlackScholes, Heston
from ._trading import backtest, plot_pnl, position, simulate

__all__ = [
    "BlackScholes",
    "Heston",
    "backtest",
    "frontier",
    "mean_variance",
    "plot_pnl",
    "position",
    "simulate",
]
