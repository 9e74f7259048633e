"""A hedge traded at discrete dates, beside the delta hedge and no hedge."""

from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, __version__, as_count, as_labels, warn
from ...solve import solve_by_steps
from .._hedge import Payoff, evaluate
from .._markets import Heston, Market
from ._observations import Series, as_series
from ._paths import dynamics
from ._strategy import Strategy, warn_outside

_STRATEGIES = ["mean-variance", "delta", "none"]
_MAX_PATHS = 10**7


def backtest(
    hedge: xr.Dataset,
    payoff: Payoff,
    *,
    steps: int | None = None,
    paths: int | None = None,
    seed: Any = None,
    prices: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    times: ArrayLike | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sell the claim for the hedge's capital, trade until maturity, and pay it out.

    Three strategies trade on the same paths. "mean-variance" is the hedge. "delta" holds the
    claim's delta in each asset, or in the best proxy of one that is not tradable. "none" keeps
    the capital in the bank. Shares are fixed between dates, and trading costs nothing.

    Parameters
    ----------
    hedge : xarray.Dataset
        From `mean_variance`, fresh or loaded from a file.
    payoff : callable
        The payoff that the hedge was made for; a file cannot hold a function.
    steps, paths : int
        Rebalance `steps` times on each of `paths` (default 1, at most 10^7) simulated paths.
    seed, threads, progress
        As in `riccati_sde.solve`.
    prices : array_like, Series, DataFrame or DataArray, shape ([path,] time[, asset])
        Your own prices from time 0 to the maturity, in place of a simulation.
    variances : array_like, shape ([path,] time)
        The variances that go with `prices`, for a Heston market only.
    times : array_like, shape (time,), optional
        The times or dates of `prices`. The default is their index if it holds floats; dates and
        integers are stretched over [0, maturity], and a plain array is evenly spaced.

    Returns
    -------
    xarray.Dataset
        `pnl` (path, strategy), wealth less payoff at maturity; `mean_squared_error` and its
        `standard_error` (strategy), the latter infinite for one path; `predicted_error`, the
        hedge's error under continuous trading; `payoff` (path); and `outside` (path), true where
        the path left the hedge's table. With `prices`, also `wealth` (path, time, strategy).

    Warns
    -----
    SolverWarning
        If a path leaves the table, or `prices` or `variances` do not fit the market or maturity.
    """
    strategy = Strategy(hedge)
    strategy.check_payoff(payoff)
    paths = None if paths is None else as_count(paths, "paths", maximum=_MAX_PATHS)
    simulation = {"paths": paths, "seed": seed, "threads": threads, "progress": progress}
    if prices is None:
        _refuse("only together with prices", variances=variances, times=times)
        if steps is None:
            raise ValueError("Pass steps= to simulate the market, or prices= to use your own.")
        result, last, wealth = _on_simulated(strategy, as_count(steps, "steps"), simulation)
    else:
        _refuse("to a simulation, not to your own prices", steps=steps, paths=paths, seed=seed)
        series = as_series(prices, variances, times, strategy.market, strategy.maturity)
        result, last, wealth = _on_series(strategy, series)
    warn_outside(result.outside.values, "paths")

    owed = evaluate(payoff, last)
    pnl = wealth - owed[:, None]
    squares = pnl**2
    spread = squares.std(axis=0, ddof=1) if len(pnl) > 1 else np.full(len(_STRATEGIES), np.inf)
    result = result.assign(
        pnl=(("path", "strategy"), pnl),
        mean_squared_error=("strategy", squares.mean(axis=0)),
        standard_error=("strategy", spread / np.sqrt(len(pnl))),
        predicted_error=strategy.error,
        payoff=("path", owed),
    )
    return result.assign_coords(strategy=as_labels(_STRATEGIES)).assign_attrs(version=__version__)


def _refuse(reason: str, **options: Any) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies {reason}; leave it out.")


def _trade(strategy: Strategy, time: float, state: Array, wealth: Array) -> tuple[Array, Array]:
    """Return the amounts (2, paths, assets) that both hedges hold, and who is off the table."""
    assets = len(strategy.spot)
    variance = state[:, assets] if state.shape[1] > assets else None
    quote = strategy.quote(time, state[:, :assets], variance)
    amounts = np.array([strategy.best_amounts(quote, wealth), strategy.delta_amounts(quote)])
    return amounts, quote.outside


def _gains(amounts: Array, log_returns: Array, interest: float) -> Array:
    """Return the gains (paths, 2) over the bank, in money at the start of the period."""
    return np.einsum("spa,pa->ps", amounts, np.expm1(log_returns - interest))


def _check_first_variances(first: Array, market: Market) -> None:
    """An estimate may differ from the market's variance; volatilities differ by far more."""
    assert isinstance(market, Heston)
    worst = first[np.abs(first - market.variance).argmax()]
    if abs(worst - market.variance) > 0.75 * max(market.variance, market.theta):
        warn(
            f"variances start at {worst:g}, but the hedge was made for {market.variance:g}. Pass "
            "squared volatilities (20% is 0.04), and make the market from the first of them."
        )


def _on_series(strategy: Strategy, series: Series) -> tuple[xr.Dataset, Array, Array]:
    times, rate, assets = series.times, strategy.market.rate, len(strategy.spot)
    states = np.log(series.prices / strategy.spot)
    if np.abs(states[:, 0]).max() > 1e-4:
        worst = series.prices[np.abs(states[:, 0]).max(axis=1).argmax(), 0]
        warn(
            f"prices start at {worst}, but the capital and the predicted error are those for the "
            f"spot {strategy.spot}. Make the market from your first prices."
        )
    if series.variances is not None:
        _check_first_variances(series.variances[:, 0], strategy.market)
        states = np.dstack([states, series.variances])
    wealth = np.full((len(states), len(times), len(_STRATEGIES)), strategy.capital)
    outside = np.zeros(len(states), bool)
    for k, interest in enumerate(rate * np.diff(times)):
        amounts, off = _trade(strategy, times[k], states[:, k], wealth[:, k, 0])
        outside |= off
        wealth[:, k + 1] = wealth[:, k]
        returns = (states[:, k + 1] - states[:, k])[:, :assets]
        wealth[:, k + 1, :2] += _gains(amounts, returns, interest)
        wealth[:, k + 1] *= np.exp(interest)
    result = xr.Dataset(
        {"wealth": (("path", "time", "strategy"), wealth), "outside": ("path", outside)},
        coords={"time": times},
        attrs={"steps": len(times) - 1},
    )
    return result, series.prices[:, -1], wealth[:, -1]


def _on_simulated(
    strategy: Strategy, steps: int, options: dict[str, Any]
) -> tuple[xr.Dataset, Array, Array]:
    """Trade inside the engine's step, so that memory does not grow with the dates."""
    rate, assets = strategy.market.rate, len(strategy.spot)
    start, advance, substeps = dynamics(strategy.market, strategy.maturity, steps)
    # The engine's state: the market, two wealths, the amounts that they hold, and a flag.
    market, wealth = slice(len(start)), slice(len(start), len(start) + 2)
    held = slice(wealth.stop, -1)

    def step(t: float, h: float, y: Array, integrals: Any) -> Array:
        new = y.copy()
        if round(t / h) % substeps == 0:
            amounts, off = _trade(strategy, t, y[:, market], y[:, wealth.start])
            new[off, -1] = 1.0
        else:
            amounts = y[:, held].reshape(-1, 2, assets).transpose(1, 0, 2)
        new[:, market] = advance(h, y[:, market], integrals.W)
        returns = new[:, :assets] - y[:, :assets]
        new[:, wealth] = (y[:, wealth] + _gains(amounts, returns, rate * h)) * np.exp(rate * h)
        if substeps > 1:
            new[:, held] = np.hstack(list(amounts * np.exp(returns)))
        return new

    carried = np.zeros(2 * assets * (substeps > 1) + 1)
    run = solve_by_steps(
        step,
        np.concatenate([start, [strategy.capital] * 2, carried]),
        (0.0, strategy.maturity),
        noises=len(start),
        steps=steps * substeps,
        save="end",
        **options,
    )
    end = run.y.values[:, -1]
    bank = np.full(len(end), strategy.capital * np.exp(rate * strategy.maturity))
    result = xr.Dataset(
        {"outside": ("path", end[:, -1] > 0)}, attrs={"steps": steps, "seed": run.attrs["seed"]}
    )
    return result, strategy.spot * np.exp(end[:, :assets]), np.column_stack([end[:, wealth], bank])
