"""Real-world market paths on the engine's noise: prices stay positive, variances non-negative."""

import numpy as np
import xarray as xr

from ..._base import Save, Seed, as_count, as_number, as_word, result
from ...solve import solve_by_steps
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
    run = solve_by_steps(
        lambda t, h, state, integrals: advance(h, state, integrals.W),
        start,
        (0.0, maturity),
        noises=len(start),
        steps=steps * substeps,
        paths=paths,
        seed=seed,
        save=save,
        chunks=chunks,
        threads=threads,
        progress=progress,
    )
    states, assets = run.y.data, len(market.assets)
    variables: dict[str, object] = {
        "prices": (("path", "time", "asset"), market.spot * np.exp(states[..., :assets]))
    }
    for column, name in enumerate(market.factors, assets):
        variables[f"{name}s"] = ("path", "time"), states[..., column]
    coords = {"time": run.time.values, "asset": market.assets}
    attrs = {"steps": steps, "seed": run.attrs["seed"]}
    return result(variables, coords, attrs, [market.doubt_of_units()])
