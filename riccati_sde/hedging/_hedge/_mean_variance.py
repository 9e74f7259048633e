"""The mean-variance hedge of a European claim."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr

from ..._base import Array, as_number, result
from .._markets import Market, as_market
from ._fourier import fourier_runs
from ._lognormal import lognormal_runs
from ._payoff import Payoff, fingerprint, remote_payment
from ._refine import Accuracy, Run, refine

_SOLVERS: dict[str, Callable[..., Iterator[Run]]] = {
    "heat-kernel": lognormal_runs,
    "fourier": fourier_runs,
}
_WORTHLESS = 1e-3  # of `tol` or its default: the chance of a payment that counts as none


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
    probes, payments = fingerprint(payoff, spot)

    opportunity = market.opportunity(maturity)
    runs = _SOLVERS[market.method](market, payoff, maturity, opportunity)
    run, accuracy = refine(runs, len(spot), tol)
    table, notes = run.table(), [market.doubt_of_units()]
    mismatch = abs(table.look_up(0.0, market.start[None])[0].item() - run.value)
    worst = np.max([accuracy.relative, mismatch / accuracy.size])
    blank = run.size == 0 and run.value == 0
    if blank or not worst <= tol:
        deviation = market.log_deviation(maturity)
        payment = remote_payment(payoff, spot, deviation)
        if payment and _is_worthless(run, accuracy, mismatch, deviation, payment, tol):
            worst = 0.0
        elif blank and not payment:
            notes.append(
                "payoff is zero at every price on the grid, so the hedge is that of no claim. "
                "Check the units of the strike; a spike narrower than the grid must be widened."
            )
    worst = np.max([worst, opportunity.accuracy])
    if not worst <= tol:
        notes.append(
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
    amounts = discount * run.exposure @ market.tracking() + feedback[0] * (price - capital)
    amounts_accuracy = discount * accuracy.exposure @ np.abs(market.tracking())
    amounts_accuracy += np.abs(feedback[0]) * discount * accuracy.value
    process = opportunity.log_level(left)
    for grid in table.grids[len(table.axes) :]:
        process = process[:, None] + np.outer(opportunity.log_slope(left), grid)

    return result(
        {
            "price": price,
            "error": error,
            "opportunity": start,
            "shares": ("asset", amounts / spot),
            "delta": ("asset", discount * run.exposure[: len(spot)] / spot),
            "capital": capital,
            "maturity": maturity,
            "least_error": run.error,
            "price_accuracy": discount * (accuracy.value + opportunity.accuracy * accuracy.size),
            "error_accuracy": accuracy.error
            + opportunity.accuracy * error
            + 2 * start * abs(surplus) * accuracy.value,
            "opportunity_accuracy": opportunity.accuracy * start,
            "shares_accuracy": ("asset", amounts_accuracy / spot),
            "opportunity_process": (("time", *market.factors), np.exp(process)),
            "feedback": (("time", "asset"), feedback),
            **table.variables(market.factors),
            **market.variables(),
            "probe_prices": (("probe", "asset"), probes),
            "probe_payoff": ("probe", payments),
        },
        {"asset": market.assets},
        {"method": market.method, "tol": tol},
        notes,
    )


def _is_worthless(
    run: Run, accuracy: Accuracy, mismatch: float, deviation: Array, payment: float, tol: float
) -> bool:
    """Tell whether the claim's risk, with all its numerical error, is nothing beside `payment`.

    Far out of the money every result is rounding, which has no relative accuracy and needs none.
    """
    chances = [
        (run.size + accuracy.value + mismatch) / payment,
        (np.abs(run.exposure) + accuracy.exposure)[: len(deviation)] @ deviation / payment,
        (run.error + accuracy.error) / payment / payment,
    ]
    return bool(np.max(chances) <= _WORTHLESS * min(tol, 1e-3))
