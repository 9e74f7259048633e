"""Mean-variance hedging and portfolio choice in Black-Scholes and Heston markets."""

from ._frontier import frontier
from ._markets import BlackScholes, Heston
from ._mean_variance import mean_variance
from ._plot import plot_pnl
from ._strategy import position

__all__ = ["BlackScholes", "Heston", "frontier", "mean_variance", "plot_pnl", "position"]
