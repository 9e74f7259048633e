"""A hedge at work: positions, simulated markets and backtests."""

from ._backtest import backtest
from ._paths import simulate
from ._plot import plot_pnl
from ._position import position

__all__ = ["backtest", "plot_pnl", "position", "simulate"]
