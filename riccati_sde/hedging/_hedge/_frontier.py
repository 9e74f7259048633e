"""The mean-variance frontier."""

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.special import exprel

from ..._base import ROUNDING, as_array, as_number, even_times, result
from .._claims import as_trading_dates
from .._markets import Market, as_market, invest, require_found, require_variance_of_returns

_INTERVALS = 100  # The feedback of continuous trading is given at the ends of so many.
_WARNED = 1e-3  # A larger relative error of the frontier gives a warning.


def frontier(
    market: Market,
    maturity: float,
    wealth: float,
    means: ArrayLike,
    *,
    dates: ArrayLike | None = None,
    contribution: float = 0.0,
) -> xr.Dataset:
    r"""Find the least standard deviation of terminal wealth for each target mean.

    Let L be the opportunity process at time 0, and b what the bank makes of the wealth and the
    contributions by the maturity T. The frontier is

    .. math:: \text{std} = |\text{mean} - b|\, \sqrt{L / (1 - L)} .

    At time t its portfolio holds the amounts feedback(t) * (goal exp(-rate (T - t)) - wealth(t)),
    where goal = (mean - L b) / (1 - L), and wealth(t) includes the present value of the
    contributions that are still to come. L is that of :cite:t:`cerny_kallsen`.

    Parameters
    ----------
    market : BlackScholes, Heston or FactorMarket
    maturity : float
    wealth : float
        At time 0.
    means : float or array_like, shape (targets,)
        The wanted means of the wealth at maturity.
    dates : int or array_like, optional
        As in `mean_variance`. The default trades continuously.
    contribution : float
        Money paid in, steadily, in each unit of time; a negative one is drawn out.

    Returns
    -------
    xarray.Dataset
        Over the dimension `target`: `std` and its estimated numerical error `std_accuracy`, which
        warns above 0.1%; `allocation` (target, asset), the money in each asset at time 0, and
        `cash`; `goal`; and `efficient`, false for a mean below what the bank pays. Also
        `opportunity`, and `feedback` (time, asset), which on dates or in a FactorMarket is also
        over any variance or factor. Write ``result["std"]``, as `result.std` is xarray's method.

    Raises
    ------
    ValueError
        If no tradable asset has an excess return, and a mean is not what the bank pays.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> market = rs.hedging.BlackScholes(100, 0.08, 0.2, rate=0.02)
    >>> plan = rs.hedging.frontier(market, 10, 0, 150, dates=120, contribution=10)
    >>> round(plan["std"].item(), 2)
    32.78
    """
    market, wealth = as_market(market), as_number(wealth, "wealth")
    maturity = as_number(maturity, "maturity", positive=True)
    targets = np.atleast_1d(as_array(means, "means"))
    if targets.ndim != 1 or targets.size == 0:
        raise ValueError(f"means must be a number or a vector, got shape {targets.shape}.")
    contribution = as_number(contribution, "contribution")
    dates = as_trading_dates(dates, maturity, np.empty(0))
    market = market.examined(maturity)
    if dates is None:
        best = market.investment(even_times((0, maturity), _INTERVALS))
    else:
        require_variance_of_returns(market, dates, maturity)
        times, factors = np.append(dates, maturity), len(market.factors)
        best = invest(market.transitions(maturity, [0]), times, on_dates=True, factors=factors)
    require_found(best.log_opportunity, best.accuracy)
    growth = np.exp(market.rate * maturity)
    bank = wealth * growth + contribution * maturity * exprel(market.rate * maturity)
    excess = targets - bank
    excess[np.abs(excess) <= ROUNDING * np.abs(targets)] = 0.0
    start = np.exp(best.log_opportunity)
    rest = -np.expm1(best.log_opportunity) if best.feedback.any() else 0.0
    if rest <= 0 and excess.any():
        raise ValueError(
            f"means must be {bank:.15g}, what the bank pays: no tradable asset's drift "
            "differs from the rate, so no other mean can be reached."
        )
    leverage = 1 / rest if rest > 0 else 0.0
    std = np.abs(excess) * np.sqrt(start * leverage)
    relative = best.accuracy * leverage / 2
    notes = [market.note_on_units(maturity)]
    if relative > _WARNED:
        notes.append(f"The frontier may be off by {relative:.1g} relative; see std_accuracy.")
    allocation = np.outer(excess * leverage / growth, best.first_feedback)
    grids = dict(zip(market.factors, best.grids, strict=False))
    return result(
        {
            "std": ("target", std),
            "allocation": (("target", "asset"), allocation),
            "cash": ("target", wealth - allocation.sum(axis=1)),
            "goal": ("target", bank + excess * leverage),
            "efficient": ("target", excess >= 0),
            "std_accuracy": ("target", relative * std),
            "feedback": (("time", *grids, "asset"), best.feedback),
            "opportunity": start,
        },
        {"target": targets, "time": best.times, **grids, "asset": market.assets},
        notes=notes,
    )
