"""The mean-variance hedge of a European claim."""

import numpy as np
import xarray as xr

from ..._base import Array, __version__, as_number, warn
from .._markets import (
    Heston,
    Market,
    as_market,
    assets_of,
    log_deviation,
    market_variables,
    tracking,
    warn_of_percent,
)
from ._fourier import fourier_runs
from ._lognormal import lognormal_runs
from ._opportunity import opportunity_process
from ._payoff import Payoff, check_pointwise, evaluate, remote_payment
from ._refine import Accuracy, Run, refine

FORMAT_VERSION = 1


def mean_variance(
    market: Market,
    payoff: Payoff,
    maturity: float,
    *,
    capital: float | None = None,
    tol: float = 1e-3,
) -> xr.Dataset:
    """Find the self-financing hedge that minimises E (wealth(T) - payoff(S(T)))^2.

    With V the claim's value under the variance-optimal measure, the best hedge holds the amounts
    that track V, plus feedback * (V - wealth). From a capital c its expected squared error is
    least_error + opportunity * (exp(rate T) (c - price))^2.

    Parameters
    ----------
    market : BlackScholes or Heston
    payoff : callable
        Takes terminal prices, shape (points, assets), and returns shape (points,). It may have
        kinks and jumps, and may depend on up to three of the assets.
    maturity : float
    capital : float, optional
        The wealth at time 0. The default is the best one, `price`.
    tol : float
        The grids are refined until price, error and shares have this relative accuracy. The first
        grids are usually far better than the default.

    Returns
    -------
    xarray.Dataset
        `price`, the best capital; `error`, the expected squared shortfall at maturity from
        `capital`, and `least_error`, that from `price`; `opportunity`, the stochastic Riccati
        solution at time 0 in discounted units; `shares` and `delta` (asset) at time 0;
        `price_accuracy`, `error_accuracy`, `opportunity_accuracy` and `shares_accuracy`, estimates
        of the absolute numerical errors; `opportunity_process` (time[, variance]) and `feedback`
        (time, asset); `capital` and `maturity`. The other variables store the
        hedge for `position` and `backtest`.

    Raises
    ------
    ValueError
        If the payoff depends on more than three assets, mixes its rows or has no finite variance,
        or if the opportunity process vanishes before time 0.

    Warns
    -----
    SolverWarning
        If the finest grid misses `tol`, the payoff is never seen to pay, or a parameter of the
        market looks like a percentage.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> market = rs.hedging.BlackScholes(100, 0.08, 0.2, rate=0.05)
    >>> hedge = rs.hedging.mean_variance(market, lambda S: (S[..., 0] - 100).clip(0), 1.0)
    >>> round(float(hedge.price), 4), float(hedge.error)
    (10.4506, 0.0)
    """
    market = as_market(market)
    maturity = as_number(maturity, "maturity", positive=True)
    capital = None if capital is None else as_number(capital, "capital")
    tol = as_number(tol, "tol", positive=True)
    spot = np.atleast_1d(market.spot)
    # More points than assets, so that a payoff that reads the wrong axis fails here.
    probes = spot * np.exp(np.random.default_rng(0).normal(0, 0.4, (len(spot) + 63, len(spot))))
    fingerprint = evaluate(payoff, probes)
    if np.abs(fingerprint).max() > 1e100:
        raise ValueError(
            f"payoff reaches {np.abs(fingerprint).max():.1e} near the spot, and its square would "
            "overflow. Express it in larger units."
        )
    check_pointwise(payoff, probes, fingerprint)

    opportunity = opportunity_process(market, maturity)
    if isinstance(market, Heston):
        method, runs = "fourier", fourier_runs(market, payoff, maturity, opportunity)
    else:
        method, runs = "heat-kernel", lognormal_runs(market, payoff, maturity, opportunity)
    run, accuracy = refine(runs, tol)
    table = run.table()
    variance = np.array([market.variance]) if isinstance(market, Heston) else None
    stored = table.look_up(0.0, np.zeros((1, len(spot))), variance)[0].item()
    mismatch = abs(stored - run.value)
    worst = np.max([accuracy.relative, mismatch / accuracy.size])
    blank = run.size == 0 and run.value == 0
    if blank or not worst <= tol:
        deviation = log_deviation(market, maturity)
        payment = remote_payment(payoff, spot, deviation)
        if payment and _is_worthless(run, accuracy, mismatch, deviation, payment, tol):
            worst = 0.0
        elif blank and not payment:
            warn(
                "payoff is zero at every price on the grid, so the hedge is that of no claim. "
                "Check the units of the strike; a spike narrower than the grid must be widened."
            )
    warn_of_percent(market)
    worst = np.max([worst, opportunity.accuracy])
    if not worst <= tol:
        warn(
            f"The hedge may be off by {min(worst, 1):.1g} relative on the finest grid, against "
            f"tol={tol:g}. See price_accuracy, error_accuracy and shares_accuracy; a smoother or "
            "capped payoff converges sooner."
        )

    discount = np.exp(-market.rate * maturity)
    price, start = discount * run.value, np.exp(opportunity.log_start)
    capital = price if capital is None else capital
    surplus = (capital - price) / discount
    error = run.error + start * surplus**2
    left = maturity - table.times
    feedback = opportunity.feedback(left)
    amounts = discount * run.exposure @ tracking(market) + feedback[0] * (price - capital)
    amounts_accuracy = discount * accuracy.exposure @ np.abs(tracking(market))
    amounts_accuracy += np.abs(feedback[0]) * discount * accuracy.value
    process: tuple[tuple[str, ...], Array] = (("time",), np.exp(opportunity.log_level(left)))
    if isinstance(market, Heston):
        slopes = np.outer(opportunity.log_slope(left), table.grids[-1])
        process = (("time", "variance"), process[1][:, None] * np.exp(slopes))

    return xr.Dataset(
        {
            "price": price,
            "error": error,
            "opportunity": start,
            "shares": ("asset", amounts / spot),
            "delta": ("asset", discount * run.exposure[:-1] / spot),
            "capital": capital,
            "maturity": maturity,
            "least_error": run.error,
            "price_accuracy": discount * (accuracy.value + opportunity.accuracy * accuracy.size),
            "error_accuracy": accuracy.error
            + opportunity.accuracy * error
            + 2 * start * abs(surplus) * accuracy.value,
            "opportunity_accuracy": opportunity.accuracy * start,
            "shares_accuracy": ("asset", amounts_accuracy / spot),
            "opportunity_process": process,
            "feedback": (("time", "asset"), feedback),
            **table.variables(),
            **market_variables(market),
            "probe_prices": (("probe", "asset"), probes),
            "probe_payoff": ("probe", fingerprint),
        },
        coords={"asset": assets_of(market)},
        attrs={
            "method": method,
            "tol": tol,
            "format_version": FORMAT_VERSION,
            "version": __version__,
        },
    )


def _is_worthless(
    run: Run, accuracy: Accuracy, mismatch: float, deviation: Array, payment: float, tol: float
) -> bool:
    """Tell whether the claim's risk, with all its numerical error, is nothing beside `payment`.

    Far out of the money every result is rounding, which has no relative accuracy and needs none.
    """
    chances = [
        (run.size + accuracy.value + mismatch) / payment,
        (np.abs(run.exposure) + accuracy.exposure)[:-1] @ deviation / payment,
        (run.error + accuracy.error) / payment / payment,
    ]
    return bool(np.max(chances) <= 1e-3 * min(tol, 1e-3))
