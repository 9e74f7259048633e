"""A hedge traded at discrete dates, beside the delta hedge and no hedge."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, Seed, as_count, as_starts, result
from ..._engine import Integrals, RunOptions, run, step_model
from ..._report import describe
from .._hedge import Payoff, evaluate
from ._observations import as_series
from ._strategy import Strategy, doubt_of_states

_STRATEGIES = ["mean-variance", "delta", "none"]
_MAX_PATHS = 10**7
_SAME_SPOT = 1e-4  # in the log price; a quote that was rounded to cents is nearer
# The columns of an account: both hedges' wealths, a flag for leaving the table, their amounts.
_WEALTH, _OUTSIDE, _HELD = slice(2), 2, slice(3, None)


def backtest(
    hedge: xr.Dataset,
    payoff: Payoff,
    *,
    steps: int | None = None,
    paths: int | None = None,
    seed: Seed = None,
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
    market, start, assets = strategy.market, strategy.market.start, len(strategy.spot)
    account = np.concatenate([[strategy.capital] * 2, np.zeros(1 + 2 * assets)])
    variables, coords = {}, {"strategy": np.array(_STRATEGIES)}
    notes: list[str | None] = []
    if prices is None:
        _refuse("only together with prices", variances=variances, times=times)
        if steps is None:
            raise ValueError("Pass steps= to simulate the market, or prices= to use your own.")
        steps = as_count(steps, "steps")
        advance, substeps = market.dynamics(strategy.maturity, steps)

        def step(t: float, h: float, y: Array, integrals: Integrals) -> Array:
            """Trade inside the engine's step, so that memory does not grow with the dates."""
            before, accounts = np.hsplit(y, [len(start)])
            after, trades = advance(h, before, integrals.W), round(t / h) % substeps == 0
            return np.hstack([after, _carry(strategy, accounts, t, h, before, after, trades)])

        options = RunOptions(
            steps=steps * substeps, save="end", paths=paths, seed=seed, threads=threads,
            progress=progress,
        )  # fmt: skip
        starts = as_starts(np.concatenate([start, account]), "hedge")
        outcome = run(step_model(step, starts, (0.0, strategy.maturity), len(start)), options)
        notes += describe(outcome.remarks)
        end, accounts = np.hsplit(outcome.arrays["values"][:, -1], [len(start)])
        last = strategy.spot * np.exp(end[:, :assets])
        attrs = {"steps": steps, "seed": outcome.attrs["seed"]}
    else:
        _refuse("to a simulation, not to your own prices", steps=steps, paths=paths, seed=seed)
        times, prices, factors, doubt = as_series(
            prices, variances, times, market, strategy.maturity
        )
        states, last = np.dstack([np.log(prices / strategy.spot), *factors]), prices[:, -1]
        accounts = np.tile(account, (len(states), 1))
        wealth = [_wealth(strategy, accounts, 0.0)]
        for k, h in enumerate(np.diff(times)):
            accounts = _carry(strategy, accounts, times[k], h, states[:, k], states[:, k + 1], True)
            wealth.append(_wealth(strategy, accounts, times[k + 1]))
        variables["wealth"] = ("path", "time", "strategy"), np.stack(wealth, axis=1)
        coords["time"], attrs = times, {"steps": len(times) - 1}
        notes = [doubt, _doubt_of_spot(prices[:, 0], strategy.spot)]
        notes.append(market.doubt_of_factor(states[:, 0, assets:]))

    owed, outside = evaluate(payoff, last), accounts[:, _OUTSIDE] > 0
    pnl = _wealth(strategy, accounts, strategy.maturity) - owed[:, None]
    squares = pnl**2
    spread = squares.std(axis=0, ddof=1) if len(pnl) > 1 else np.full(len(_STRATEGIES), np.inf)
    summary = {
        "outside": ("path", outside),
        "pnl": (("path", "strategy"), pnl),
        "mean_squared_error": ("strategy", squares.mean(axis=0)),
        "standard_error": ("strategy", spread / np.sqrt(len(pnl))),
        "predicted_error": strategy.error,
        "payoff": ("path", owed),
    }
    return result(variables | summary, coords, attrs, [*notes, doubt_of_states(outside, "paths")])


def _refuse(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies {reason}; leave it out.")


def _carry(
    strategy: Strategy,
    accounts: Array,
    t: float,
    h: float,
    before: Array,
    after: Array,
    trades: bool,
) -> Array:
    """Return the accounts after a step of the market, at the start of which they may trade."""
    new, assets, interest = accounts.copy(), len(strategy.spot), strategy.market.rate * h
    held = accounts[:, _HELD].reshape(-1, 2, assets)
    if trades:
        quote = strategy.quote(t, before)
        best = strategy.best_amounts(quote, accounts[:, 0])
        held = np.stack([best, strategy.delta_amounts(quote)], axis=1)
        new[quote.outside, _OUTSIDE] = 1.0
    excess = np.expm1((after - before)[:, :assets] - interest)
    new[:, _WEALTH] += np.einsum("psa,pa->ps", held, excess)
    new[:, _WEALTH] *= np.exp(interest)
    new[:, _HELD] = (held * ((1 + excess) * np.exp(interest))[:, None]).reshape(len(new), -1)
    return new


def _wealth(strategy: Strategy, accounts: Array, time: float) -> Array:
    bank = np.full(len(accounts), strategy.capital * np.exp(strategy.market.rate * time))
    return np.column_stack([accounts[:, _WEALTH], bank])


def _doubt_of_spot(first: Array, spot: Array) -> str:
    gaps = np.abs(np.log(first / spot)).max(axis=1)
    return bool(gaps.max() > _SAME_SPOT) * (
        f"prices start at {first[gaps.argmax()]}, but the capital and the predicted error are "
        f"those for the spot {spot}. Make the market from your first prices."
    )
