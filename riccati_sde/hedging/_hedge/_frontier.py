"""The continuous-time mean-variance frontier."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import as_array, as_number, result
from .._markets import Market, as_market

_TIMES = 101
_ROUNDING = 1e-14  # A mean so near what the bank pays is that amount.
_DOUBTFUL = 1e-3  # the relative error of the frontier from which it warns


def frontier(market: Market, maturity: float, wealth: float, means: ArrayLike) -> xr.Dataset:
    """Find the least standard deviation of terminal wealth for each target mean.

    With L the opportunity process at time 0 and b = wealth exp(rate T), the frontier is
    std = |mean - b| sqrt(L / (1 - L)). At time t its portfolio holds the amounts
    feedback(t) * (goal exp(-rate (T - t)) - wealth(t)), where goal = (mean - L b) / (1 - L).

    Parameters
    ----------
    market : BlackScholes or Heston
    maturity : float
    wealth : float
        At time 0.
    means : float or array_like, shape (targets,)
        The wanted means of the wealth at maturity.

    Returns
    -------
    xarray.Dataset
        Over the dimension `target`: `std` and its estimated numerical error `std_accuracy`;
        `allocation` (target, asset), the money in each asset at time 0, and `cash`; `goal`; and
        `efficient`, false for a mean below what the bank pays. Also `feedback` (time, asset) and
        `opportunity`. Write `result["std"]`, as `result.std` is xarray's method.

    Raises
    ------
    ValueError
        If no tradable asset has an excess return, and a mean is not what the bank pays.
    """
    market, wealth = as_market(market), as_number(wealth, "wealth")
    maturity = as_number(maturity, "maturity", positive=True)
    targets = np.atleast_1d(as_array(means, "means"))
    if targets.ndim != 1 or targets.size == 0:
        raise ValueError(f"means must be a number or a vector, got shape {targets.shape}.")
    opportunity = market.opportunity(maturity)
    growth = np.exp(market.rate * maturity)
    excess = targets - wealth * growth
    excess[np.abs(excess) <= _ROUNDING * np.abs(targets)] = 0.0
    start, rest = np.exp(opportunity.log_start), -np.expm1(opportunity.log_start)
    if rest <= 0 and excess.any():
        raise ValueError(
            f"means must be {wealth * growth:.15g}, what the bank pays: no tradable asset's drift "
            "differs from the rate, so no other mean can be reached."
        )
    leverage = 1 / rest if rest > 0 else 0.0
    std = np.abs(excess) * np.sqrt(start * leverage)
    relative = opportunity.accuracy * leverage / 2
    doubt = f"The frontier may be off by {relative:.1g} relative; see std_accuracy."
    times = np.linspace(0, maturity, _TIMES)
    feedback = opportunity.feedback(maturity - times)
    allocation = np.outer(excess * leverage / growth, feedback[0])
    return result(
        {
            "std": ("target", std),
            "allocation": (("target", "asset"), allocation),
            "cash": ("target", wealth - allocation.sum(axis=1)),
            "goal": ("target", wealth * growth + excess * leverage),
            "efficient": ("target", excess >= 0),
            "std_accuracy": ("target", relative * std),
            "feedback": (("time", "asset"), feedback),
            "opportunity": start,
        },
        {"target": targets, "time": times, "asset": market.assets},
        notes=[market.doubt_of_units(), doubt * bool(relative > _DOUBTFUL)],
    )
