"""Real-world market paths on the engine's noise: prices stay positive, variances non-negative."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.special import log_ndtr

from ..._base import Array, __version__, as_count, as_number, as_word
from ...solve import solve_by_steps
from .._markets import (
    BlackScholes,
    Heston,
    Market,
    as_market,
    assets_of,
    square_root,
    warn_of_percent,
)

# Heston's step is not exact; it takes at least this many to the maturity, and to a unit of
# kappa t or of vol_of_vol^2 t / theta.
_LEAST_STEPS = 64
_STEPS_PER_REVERSION = 8


class Dynamics(NamedTuple):
    """A market's state is log(S / spot) for each asset, and then the variance, if it has one."""

    start: Array
    advance: Callable[[float, Array, Array], Array]  # (h, state, Wiener increments) -> state
    substeps: int  # to each of the user's steps


def dynamics(market: Market, maturity: float, steps: int) -> Dynamics:
    if isinstance(market, BlackScholes):
        trend = market.drift - market.volatility**2 / 2
        mixing = square_root(market.correlation) * market.volatility
        return Dynamics(np.zeros(len(trend)), lambda h, x, W: x + (h * trend + W @ mixing), 1)
    speed = max(market.kappa, min(market.vol_of_vol**2 / market.theta, 32 / maturity))
    needed = max(_LEAST_STEPS, _STEPS_PER_REVERSION * speed * maturity)
    # A power of two, so that doubling the steps refines the same Wiener path.
    substeps = 2 ** max(0, int(np.ceil(np.log2(needed / steps))))
    start = np.array([0.0, market.variance])
    return Dynamics(start, lambda h, x, W: _heston_step(market, h, x, W), substeps)


def _heston_step(market: Heston, h: float, state: Array, W: Array) -> Array:
    """Andersen's quadratic-exponential step: the new variance has the exact first two moments."""
    kappa, theta, sigma, rho = market.kappa, market.theta, market.vol_of_vol, market.correlation
    variance, normal = state[:, 1], W[:, 1] / np.sqrt(h)
    pull = -np.expm1(-kappa * h)
    mean = variance + (theta - variance) * pull
    spread = sigma**2 * pull / kappa * (mean - theta * pull / 2) / mean**2
    inverse = 2 / np.minimum(spread, 1.5)
    shift = inverse - 1 + np.sqrt(inverse * (inverse - 1))
    surprise = mean / (1 + shift) * (normal * (2 * np.sqrt(shift) + normal) - 1)
    # Near zero the law is an atom at zero and an exponential tail.
    low = np.flatnonzero(spread > 1.5)
    scale = (spread[low] + 1) / 2
    surprise[low] = mean[low] * (scale * (-np.log(scale) - log_ndtr(-normal[low])).clip(0) - 1)
    # The integral of v is its exact mean plus its share of the surprise, so that nothing is
    # lost in the division by a small vol_of_vol.
    integral = (theta * h + (variance - theta) * pull / kappa + surprise * h / 2).clip(0)
    result = np.empty_like(state)
    result[:, 0] = (
        state[:, 0]
        + market.rate * h
        + (market.risk_premium - 0.5) * integral
        + rho / sigma * (1 + kappa * h / 2) * surprise
        + np.sqrt((1 - rho**2) / h * integral) * W[:, 0]
    )
    result[:, 1] = (mean + surprise).clip(0)
    return result


def simulate(
    market: Market,
    maturity: float,
    *,
    steps: int,
    paths: int = 1,
    seed: Any = None,
    save: Any = "all",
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
    start, advance, substeps = dynamics(market, maturity, steps)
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
    states, assets = run.y.data, assets_of(market)
    prices = market.spot * np.exp(states[..., : len(assets)])
    result = xr.Dataset(
        {"prices": (("path", "time", "asset"), prices)},
        coords={"time": run.time.values, "asset": assets},
        attrs={"steps": steps, "seed": run.attrs["seed"], "version": __version__},
    )
    if isinstance(market, Heston):
        result["variances"] = ("path", "time"), states[..., 1]
    warn_of_percent(market)
    return result
