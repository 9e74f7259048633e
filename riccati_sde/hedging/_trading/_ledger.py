"""The accounts of the strategies in a backtest, as the columns of one array over the paths."""

import numpy as np

from ..._base import Array
from ._strategy import Strategy

STRATEGIES = ["mean-variance", "delta", "none"]
# The two hedges' wealths and turnovers, a flag for leaving the table, the path's statistic, and
# the money that each hedge has in each asset.
_WEALTH, _TURNOVER, _OUTSIDE, _STATISTIC, _HELD = slice(2), slice(2, 4), 4, 5, slice(6, None)


class Ledger:
    """Each method that returns nothing changes the `accounts` in place."""

    def __init__(self, strategy: Strategy, fee: float) -> None:
        self._strategy, self._fee, self._assets = strategy, fee, len(strategy.spot)

    def opening(self) -> Array:
        return np.concatenate([[self._strategy.capital] * 2, np.zeros(4 + 2 * self._assets)])

    def fix(self, accounts: Array, prices: Array, earlier: int) -> None:
        a = accounts[:, _STATISTIC]
        a[:] = self._strategy.statistic.update(a, prices, earlier)

    def trade(self, accounts: Array, time: float, states: Array) -> None:
        strategy = self._strategy
        quote = strategy.quote(time, states, accounts[:, _STATISTIC])
        best = strategy.best_amounts(quote, accounts[:, 0])
        self._hold(accounts, np.hstack([best, strategy.delta_amounts(quote)]))
        accounts[quote.outside, _OUTSIDE] = 1.0

    def carry(self, accounts: Array, span: float, before: Array, after: Array) -> None:
        """Hold the positions while the state moves. Dividends buy more of their asset."""
        market, assets = self._strategy.market, self._assets
        growth = np.exp((after[:, :assets] - before[:, :assets]) + market.dividend * span)
        bank, held = np.exp(market.rate * span), accounts[:, _HELD].reshape(-1, 2, assets)
        gains = np.einsum("psa,pa->ps", held, growth - bank)
        accounts[:, _WEALTH] = accounts[:, _WEALTH] * bank + gains
        accounts[:, _HELD] = (held * growth[:, None]).reshape(len(accounts), -1)

    def close(self, accounts: Array) -> None:
        self._hold(accounts, np.zeros_like(accounts[:, _HELD]))

    def _hold(self, accounts: Array, amounts: Array) -> None:
        traded = np.abs(amounts - accounts[:, _HELD]).reshape(-1, 2, self._assets).sum(axis=2)
        accounts[:, _TURNOVER] += traded
        accounts[:, _WEALTH] -= self._fee * traded
        accounts[:, _HELD] = amounts

    def wealth(self, accounts: Array, time: float) -> Array:
        bank = self._strategy.capital * np.exp(self._strategy.market.rate * time)
        return np.column_stack([accounts[:, _WEALTH], np.full(len(accounts), bank)])

    def turnover(self, accounts: Array) -> Array:
        return np.column_stack([accounts[:, _TURNOVER], np.zeros(len(accounts))])

    def outside(self, accounts: Array) -> Array:
        return accounts[:, _OUTSIDE] > 0

    def outcomes(self, accounts: Array, prices: Array) -> Array:
        if not len(self._strategy.fixings):
            return prices
        return np.column_stack([prices, accounts[:, _STATISTIC]])
