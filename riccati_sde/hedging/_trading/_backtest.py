"""A hedge traded at discrete dates, beside the delta hedge and no hedge."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    Array,
    Attributes,
    Seed,
    as_count,
    as_number,
    as_starts,
    even_times,
    matches,
    require_memory,
    result,
    snapped,
)
from ..._engine import Integrals, RunOptions, run, step_model
from ..._report import describe
from .._claims import PathClaim, Payoff
from ._ledger import STRATEGIES, Ledger
from ._observations import PriceSeries, as_series, one_factor
from ._paths import subdivided
from ._strategy import Strategy, note_on_states

_MAX_PATHS = 10**7  # Their accounts take about 1 GB.
_SAME_SPOT = 1e-4  # A quote that was rounded to cents is nearer than this to the spot, in its log.
_BYTES_A_STEP = 64  # They hold a step's time, and the marks of what happens then.


class _Settlement(NamedTuple):
    """The closed accounts and the prices at maturity, with what else the result gets."""

    accounts: Array
    prices: Array
    variables: dict[str, object]
    attrs: Attributes
    notes: list[str | None]


def backtest(
    hedge: xr.Dataset,
    payoff: Payoff | PathClaim,
    *,
    steps: int | None = None,
    paths: int | None = None,
    seed: Seed = None,
    prices: ArrayLike | None = None,
    variances: ArrayLike | None = None,
    factors: ArrayLike | None = None,
    times: ArrayLike | None = None,
    fee: float = 0.0,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Sell the claim for the hedge's capital, trade until maturity, and pay it out.

    Three strategies trade on the same paths. "mean-variance" is the hedge. "delta" holds the
    claim's delta in each asset, or in the best proxy of one that is not tradable. "none" keeps
    the capital in the bank. Between dates, shares change only by reinvested dividends. A hedge
    that was made for `dates` trades on those alone, and so does the delta hedge beside it.

    Parameters
    ----------
    hedge : xarray.Dataset
        From `mean_variance`, fresh or loaded from a file.
    payoff : callable or PathClaim
        The payoff that the hedge was made for; a file cannot hold a function.
    steps, paths : int
        Rebalance `steps` times on each of `paths` (default 1, at most 10^7) simulated paths.
        A hedge with `dates` needs no `steps`; any that are given must contain its dates.
    seed, threads, progress
        As in `riccati_sde.solve`.
    prices : array_like, Series, DataFrame or DataArray, shape ([path,] time[, asset])
        Your own prices from time 0 to the maturity, in place of a simulation. They must
        include the hedge's dates and fixings.
    variances, factors : array_like, shape ([path,] time)
        A Heston market's variances, or a FactorMarket's factors, that go with `prices`. They are
        two names for one argument.
    times : array_like, shape (time,), optional
        The times or dates of `prices`. The default is their index if it holds floats; dates and
        integers are stretched over [0, maturity], and a plain array is evenly spaced. An index
        such as 20240131 counts as dates.
    fee : float
        The fraction of its value that each trade costs, from the first purchase to the sale at
        maturity. The strategies pay it, but do not plan for it.

    Returns
    -------
    xarray.Dataset
        `pnl` (path, strategy), wealth less payoff at maturity; `mean_squared_error` and its
        `standard_error` (strategy), the latter infinite for one path; `predicted_error`, the
        hedge's `error`, which knows no fees; `turnover`, the value traded, and `fees` (path,
        strategy); `payoff` (path); and `outside` (path), true where the path left the hedge's
        table. With `prices`, also `wealth` (path, time, strategy). The attributes are `steps`, and
        for a simulation `seed`; its memory does not grow with the steps.

    Warns
    -----
    SolverWarning
        If a path leaves the table, or `prices` or `variances` do not fit the market or maturity.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> def call(S):
    ...     return (S[..., 0] - 100).clip(0)
    >>> market = rs.hedging.BlackScholes(100, 0.08, 0.2)
    >>> hedge = rs.hedging.mean_variance(market, call, 1.0, dates=4)
    >>> result = rs.hedging.backtest(hedge, call, prices=[100, 108, 97, 104, 113], fee=0.001)
    >>> result.fees.values.round(2)
    array([[0.2, 0.2, 0. ]])
    """
    strategy = Strategy(hedge)
    claim, fee = strategy.claim(payoff), as_number(fee, "fee")
    if not 0 <= fee < 1:
        raise ValueError(
            f"fee must be a fraction in [0, 1), got {fee:g}; 10 basis points are 0.001."
        )
    paths = None if paths is None else as_count(paths, "paths", maximum=_MAX_PATHS)
    ledger = Ledger(strategy, fee)
    if prices is None:
        _refuse("only together with prices", variances=variances, factors=factors, times=times)
        options = RunOptions(save="end", paths=paths, seed=seed, threads=threads, progress=progress)
        done = _on_simulated(strategy, ledger, steps, options)
    else:
        _refuse("to a simulation, not to your own prices", steps=steps, paths=paths, seed=seed)
        factor = one_factor(strategy.market, variances=variances, factors=factors)
        done = _on_series(
            strategy, ledger, as_series(prices, factor, times, strategy.market, strategy.maturity)
        )

    owed = claim.pay(ledger.outcomes(done.accounts, done.prices))
    outside = ledger.outside(done.accounts)
    pnl = ledger.wealth(done.accounts, strategy.maturity) - owed[:, None]
    squares, turnover = pnl**2, ledger.turnover(done.accounts)
    spread = squares.std(axis=0, ddof=1) if len(pnl) > 1 else np.full(len(STRATEGIES), np.inf)
    summary = {
        "outside": ("path", outside),
        "pnl": (("path", "strategy"), pnl),
        "mean_squared_error": ("strategy", squares.mean(axis=0)),
        "standard_error": ("strategy", spread / np.sqrt(len(pnl))),
        "predicted_error": strategy.error,
        "payoff": ("path", owed),
        "turnover": (("path", "strategy"), turnover),
        "fees": (("path", "strategy"), fee * turnover),
    }
    notes = [*done.notes, note_on_states(outside, "paths")]
    return result(done.variables | summary, {"strategy": STRATEGIES}, done.attrs, notes)


def _refuse(reason: str, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ValueError(f"{name} applies {reason}; leave it out.")


def _on_series(strategy: Strategy, ledger: Ledger, series: PriceSeries) -> _Settlement:
    times, prices, dates = series.times, series.prices, strategy.table.dates
    states = np.dstack([np.log(prices / strategy.spot), *series.factors])
    fixes = series.places(strategy.fixings, "fixings").tolist() if len(strategy.fixings) else []
    # The hedge is asked at its own times, which calendar dates may miss by a day or two.
    if dates is None:
        ends = [0, strategy.maturity]
        theirs, ours = np.union1d(times[fixes], ends), np.union1d(strategy.fixings, ends)
        clock = np.interp(times, theirs, ours)
        trades = dict(enumerate(clock[:-1]))
    else:
        trades = dict(zip(series.places(dates, "dates").tolist(), dates, strict=True))
    accounts, wealth, fixed = np.tile(ledger.opening(), (len(states), 1)), [], 0
    for k, time in enumerate(times):
        if k:
            ledger.carry(accounts, time - times[k - 1], states[:, k - 1], states[:, k])
        known = strategy.fixings.searchsorted(trades[k], "right") if k in trades else None
        if k in fixes and known != fixed:
            ledger.fix(accounts, prices[:, k, 0], fixed)
            fixed += 1
        if known not in (None, fixed):
            raise ValueError(
                f"prices cannot tell the trading date {trades[k]:g} from the fixing "
                f"{strategy.fixings[fixed]:g} before it. Make the hedge with dates and fixings "
                "among the times of the prices."
            )
        if k == len(times) - 1:
            ledger.close(accounts)
        wealth.append(ledger.wealth(accounts, time))
        if k in trades and k < len(times) - 1:
            ledger.trade(accounts, trades[k], states[:, k])
        if fixed < len(fixes) and fixes[fixed] == k:  # It falls on this day, but after the trade.
            ledger.fix(accounts, prices[:, k, 0], fixed)
            fixed += 1
    variables: dict[str, object] = {
        "time": ("time", times),
        "wealth": (("path", "time", "strategy"), np.stack(wealth, axis=1)),
    }
    notes: list[str | None] = [series.note, _note_on_spot(prices[:, 0], strategy.spot)]
    notes.append(strategy.market.note_on_factor(states[:, 0, len(strategy.spot) :]))
    return _Settlement(accounts, prices[:, -1], variables, {"steps": len(trades)}, notes)


def _on_simulated(
    strategy: Strategy, ledger: Ledger, steps: int | None, options: RunOptions
) -> _Settlement:
    """Trade inside the engine's step, so that memory does not grow with the dates."""
    market, maturity, fixings = strategy.market, strategy.maturity, strategy.fixings
    dates, marks = _schedule(strategy, steps)
    advance, substeps = market.dynamics(maturity, len(marks) - 1)
    times, start, opening = subdivided(marks, substeps), market.start, ledger.opening()
    slack, middles = strategy.slack, (times[1:] + times[:-1]) / 2
    trades = dict(zip(matches(dates, times, slack).tolist(), dates, strict=True))
    fixes = {node: k for k, node in enumerate(matches(fixings, times, slack).tolist())}
    if 0 in fixes:
        ledger.fix(opening[None], strategy.spot, 0)

    def step(t: float, h: float, y: Array, integrals: Integrals) -> Array:
        node, new = int(middles.searchsorted(t)), y.copy()
        before = y[:, : len(start)]
        after, accounts = np.hsplit(new, [len(start)])
        if node in trades:
            ledger.trade(accounts, trades[node], before)
        after[:] = advance(t, h, before, integrals.W)
        ledger.carry(accounts, h, before, after)
        if node + 1 in fixes:
            ledger.fix(accounts, strategy.spot * np.exp(after[:, 0]), fixes[node + 1])
        return new

    starts = as_starts(np.concatenate([start, opening]), "hedge")
    model = step_model(step, starts, (0.0, maturity), len(start))
    outcome = run(model, replace(options, steps=times))
    end, accounts = np.hsplit(outcome.arrays["values"][:, -1], [len(start)])
    ledger.close(accounts)
    prices = strategy.spot * np.exp(end[:, : len(strategy.spot)])
    attrs = {"steps": len(dates), "seed": outcome.attrs["seed"]}
    return _Settlement(accounts, prices, {}, attrs, list(describe(outcome.remarks)))


def _schedule(strategy: Strategy, steps: int | None) -> tuple[Array, Array]:
    """Return the trading dates, and all the times at which a path must be known."""
    dates, maturity, fixings = strategy.table.dates, strategy.maturity, strategy.fixings
    slack = strategy.slack
    steps = None if steps is None else as_count(steps, "steps")
    if dates is not None and steps in (None, len(dates)):
        marks = np.append(dates, maturity)
    elif steps is None:
        raise ValueError("Pass steps= to simulate the market, or prices= to use your own.")
    else:
        require_memory(_BYTES_A_STEP * steps, f"{steps:,} steps", "Take fewer.")
        marks = snapped(even_times((0, maturity), steps), fixings, slack)
    if dates is None:
        dates = marks[:-1]
    elif (matches(dates, marks, slack) < 0).any():
        raise ValueError(
            f"steps={steps} does not contain the {len(dates)} dates that the hedge was made for. "
            "Leave steps out, or run mean_variance with other dates."
        )
    return dates, np.union1d(marks, fixings[matches(fixings, marks, slack) < 0])


def _note_on_spot(first: Array, spot: Array) -> str | None:
    gaps = np.abs(np.log(first / spot)).max(axis=1)
    if gaps.max() <= _SAME_SPOT:
        return None
    return (
        f"prices start at {first[gaps.argmax()]}, but the capital and the predicted error are "
        f"those for the spot {spot}. Make the market from your first prices."
    )
