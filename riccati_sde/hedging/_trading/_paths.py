"""Real-world market paths on the engine's noise: prices stay positive, variances non-negative."""

from dataclasses import replace

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import (
    SINGLE_ROUNDING,
    Array,
    Save,
    Seed,
    as_number,
    as_starts,
    even_times,
    result,
    time_slack,
)
from ..._engine import RunOptions, run, step_model
from ..._report import describe
from .._markets import Market, as_market


def subdivided(times: Array, substeps: int) -> Array:
    """Split the steps between `times`, until none is longer than their mean over `substeps`."""
    if substeps == 1:
        return times
    longest = times[-1] / (len(times) - 1) / substeps
    parts = np.ceil(np.diff(times) / longest - SINGLE_ROUNDING).clip(1)
    return np.interp(np.arange(parts.sum() + 1), np.append(0, parts.cumsum()), times)


def simulate(
    market: Market,
    maturity: float,
    *,
    steps: ArrayLike,
    paths: int = 1,
    seed: Seed = None,
    save: Save = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate a market under the real-world measure.

    Black-Scholes paths are exact. Heston paths take Andersen's quadratic-exponential step, and
    those of a FactorMarket one like it, on a finer grid than `steps` where that is needed. For
    Heston each step is halved until there are 64 in all (up to 256 for a large `vol_of_vol`), and 8
    to a unit of kappa * time. Times in `save` may lie anywhere on that grid. A step that holds
    a jump or a short event of a FactorMarket takes the mean of the coefficients over it.

    Parameters
    ----------
    market : BlackScholes, Heston or FactorMarket
    maturity : float
    steps : int or array_like
        A count of equal steps, or increasing times from 0 to the maturity.
    paths : int
    seed, save, chunks, threads, progress
        As in `riccati_sde.solve`. One seed gives the same paths here and in `backtest`.

    Returns
    -------
    xarray.Dataset
        `prices` (path, time, asset), without dividends; for Heston `variances` (path, time), and
        for a FactorMarket `factors` (path, time).

    Examples
    --------
    >>> import riccati_sde as rs
    >>> market = rs.hedging.Heston(100, 0.04, 2, 0.05, 0.4, -0.7, 2)
    >>> rs.hedging.simulate(market, 1.0, steps=12, paths=5, seed=1).prices.shape
    (5, 13, 1)
    """
    market, maturity = as_market(market), as_number(maturity, "maturity", positive=True)
    options = RunOptions(
        steps=steps, paths=paths, seed=seed, save=save, chunks=chunks, threads=threads,
        progress=progress,
    )  # fmt: skip
    times = options.steps
    if times is None:
        raise TypeError("steps must be a whole number or a list of times, got None.")
    if isinstance(times, int):
        steps = times
    elif times[0] == 0 and abs(times[-1] - maturity) <= time_slack((0, maturity)):
        times, steps = np.append(times[:-1], maturity), len(times) - 1
    else:
        raise ValueError(
            f"steps, as a list of times, must run from 0 to the maturity {maturity:g}; got "
            f"{times[0]:g} to {times[-1]:g}."
        )
    market = market.examined(maturity)
    advance, substeps = market.traded(maturity).dynamics(maturity, steps)
    finer = steps * substeps if isinstance(times, int) else subdivided(times, substeps)
    if options.saves_all and substeps > 1:
        save = even_times((0, maturity), steps) if isinstance(times, int) else times
    options = replace(options, steps=finer, save=save)
    model = step_model(
        lambda t, h, state, integrals: advance(t, h, state, integrals.W),
        as_starts(market.start, "market"), (0.0, maturity), len(market.start),
    )  # fmt: skip
    outcome = run(model, options)
    states, assets = outcome.arrays["values"], len(market.assets)
    variables: dict[str, object] = {
        "prices": (("path", "time", "asset"), market.spot * np.exp(states[..., :assets]))
    }
    for column, name in enumerate(market.factors, assets):
        variables[f"{name}s"] = ("path", "time"), states[..., column]
    coords = {"time": outcome.times, "asset": market.assets}
    attrs = {"steps": steps, "seed": outcome.attrs["seed"]}
    return result(
        variables, coords, attrs, [*describe(outcome.remarks), market.note_on_units(maturity)]
    )
