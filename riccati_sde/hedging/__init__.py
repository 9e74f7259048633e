"""Mean-variance hedging and portfolio choice in Black-Scholes and Heston markets."""

from ._backtest import backtest
from ._frontier import frontier
from ._markets import BlackScholes, Heston
from ._mean_variance import mean_variance
from ._paths import simulate
from ._plot import plot_pnl
from ._strategy import position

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
