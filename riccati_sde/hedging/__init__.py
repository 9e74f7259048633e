"""Mean-variance hedging and portfolio choice in Black-Scholes and Heston markets."""

from ._markets import BlackScholes, Heston
from ._mean_variance import mean_variance
from ._strategy import position
from ._frontier import frontier
from ._plot import plot_pnl
