"""Real-world market paths on the engine's noise: prices stay positive, variances non-negative."""

import numpy as np
import xarray as xr

from ..._base import Save, Seed, as_count, as_number, as_starts, as_word, result
from ..._engine import RunOptions, run, step_model
from ..._report import describe
from .._markets import Market, as_market


def simulate(
    market: Market,
    maturity: float,
    *,
    steps: int,
    paths: int = 1,
    seed: Seed = None,
    save: Save = "all",
    chunks: int | None = None,
    threads: int | None = None,
    progress: bool | None = None,
) -> xr.Dataset:
    """Simulate a market under the real-world measure.

    Black-Scholes paths are exact. Heston paths take Andersen's quadratic-exponential step, on a
    finer grid than `steps` where that is needed.

    Parameters
    ----------
    market : BlackScholes or Heston
    maturity : float
    steps, paths : int
    seed, save, chunks, threads, progress
        As in `riccati_sde.solve`. One seed gives the same paths here and in `backtest`.

    Returns
    -------
    xarray.Dataset
        `prices` (path, time, asset), and for Heston `variances` (path, time).
    """
    market, steps = as_market(market), as_count(steps, "steps")
    maturity = as_number(maturity, "maturity", positive=True)
    start, (advance, substeps) = market.start, market.dynamics(maturity, steps)
    if substeps > 1 and isinstance(save, str) and as_word(save, "save", ("all", "end")) == "all":
        save = np.linspace(0, maturity, steps + 1)
    options = RunOptions(
        steps=steps * substeps, paths=paths, seed=seed, save=save, chunks=chunks, threads=threads,
        progress=progress,
    )  # fmt: skip
    model = step_model(
        lambda t, h, state, integrals: advance(h, state, integrals.W),
        as_starts(start, "market"), (0.0, maturity), len(start),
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
    return result(variables, coords, attrs, [*describe(outcome.remarks), market.doubt_of_units()])
