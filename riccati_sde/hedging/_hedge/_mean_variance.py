"""The mean-variance hedge of a claim."""

from collections.abc import Callable, Iterator

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from ..._base import Array, as_number, result
from .._claims import PathClaim, Payoff, as_claim, as_trading_dates, fingerprint, remote_payment
from .._markets import Market, as_market, require_found
from ._backward import lattice_runs
from ._fourier import fourier_runs
from ._lognormal import lognormal_runs
from ._refine import Accuracy, Run, refine

_SOLVERS: dict[str, Callable[..., Iterator[Run]]] = {
    "heat-kernel": lognormal_runs,
    "fourier": fourier_runs,
    "lattice": lattice_runs,
}
_FAR_OFF = 0.1  # A price that is uncertain by this share of the payoff's size is refused.
# A chance of payment below this share of `tol`, or of its default, counts as none.
_WORTHLESS = 1e-3


def mean_variance(
    market: Market,
    payoff: Payoff | PathClaim,
    maturity: float,
    *,
    capital: float | None = None,
    tol: float = 1e-3,
    dates: ArrayLike | None = None,
) -> xr.Dataset:
    r"""Find the self-financing hedge with the least expected squared error at maturity.

    With V the claim's value under the variance-optimal measure, the best hedge holds the amounts
    that track V, plus feedback * (V - wealth); see :cite:t:`cerny_kallsen`. From a capital c, and
    with the opportunity L, its wealth X misses the payoff H by

    .. math:: \mathbb{E} (X_T - H)^2 = \text{least error} + L\, e^{2rT} (c - \text{price})^2 .

    Parameters
    ----------
    market : BlackScholes, Heston or FactorMarket
    payoff : callable or PathClaim
        Takes terminal prices, shape (points, assets), and returns shape (points,). It may have
        kinks and jumps, and may depend on up to three of the assets.
    maturity : float
    capital : float, optional
        The wealth at time 0. The default is the best one, `price`.
    tol : float
        The grids are refined until price, error and shares have this relative accuracy: the price
        beside the payoff's mean absolute deviation, and the error beside itself or a millionth of
        that deviation squared. The first grids are usually far better than the default.
    dates : int or array_like, optional
        Trade only at these increasing times from 0, or at the start of so many equal periods.
        The default trades continuously.

    Returns
    -------
    xarray.Dataset
        `price`, the best capital; `error`, the expected squared shortfall at maturity from
        `capital`, and `least_error`, that from `price`; `opportunity`, the stochastic Riccati
        solution at time 0 in discounted units; `shares` and `delta` (asset) at time 0;
        `price_accuracy`, `error_accuracy`, `opportunity_accuracy` and `shares_accuracy`, estimates
        of the absolute numerical errors; `opportunity_process` (time[, factor]) and `feedback`
        (time[, factor], asset), where Heston's factor is called `variance`; `capital`, `maturity`,
        and any `dates` and `fixings`. `delta` is the derivative of `price` in each spot. The other
        variables store the hedge for `position` and `backtest`. The attributes are `method`, `tol`
        and `format_version`.

    Raises
    ------
    ValueError
        If the payoff depends on more than three assets, mixes its rows or has no finite variance,
        if the opportunity process vanishes before time 0, or if no grid gets near the price. Also
        if the squared Sharpe ratio over the horizon exceeds 200, or rate * maturity 50, which is
        nearly always a slip in units.

    Warns
    -----
    SolverWarning
        If the finest grid misses `tol`, the payoff is never seen to pay, a parameter of the
        market looks like a percentage, or the maturity like days.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> market = rs.hedging.BlackScholes(100, 0.08, 0.2, rate=0.05)
    >>> hedge = rs.hedging.mean_variance(market, lambda S: (S[..., 0] - 100).clip(0), 1.0)
    >>> round(float(hedge.price), 4), float(hedge.error)
    (10.4506, 0.0)
    >>> monthly = rs.hedging.mean_variance(market, lambda S: (S[..., 0] - 100).clip(0), 1, dates=12)
    >>> round(float(monthly.error), 2)
    3.58
    """
    market = as_market(market)
    maturity = as_number(maturity, "maturity", positive=True)
    capital = None if capital is None else as_number(capital, "capital")
    tol = as_number(tol, "tol", positive=True)
    spot = np.atleast_1d(market.spot)
    claim = as_claim(payoff, maturity, len(spot))
    dates = as_trading_dates(dates, maturity, claim.fixings)
    market = market.examined(maturity)
    deviation = np.linalg.norm(market.log_law(maturity)[1], axis=1)
    around = claim.per_outcome(spot), claim.per_outcome(deviation)
    probes, payments = fingerprint(claim.pay, *around)

    is_plain = dates is None and not len(claim.fixings)
    runs = (
        _SOLVERS[market.method](market, claim) if is_plain else lattice_runs(market, claim, dates)
    )
    run, accuracy = refine(runs, tol)
    require_found(run.log_opportunity, accuracy.log_opportunity)
    table, on_units = run.table(), market.note_on_units(maturity)
    notes = [on_units]
    mismatch = abs(table.quote(0.0, market.start[None], spot[:1]).value.item() - run.value)
    worst = np.max([accuracy.relative, mismatch / accuracy.size])
    blank = run.size == 0 and run.value == 0
    if blank or not worst <= tol:
        payment = remote_payment(claim.pay, *around)
        if payment and _is_worthless(run, accuracy, mismatch, deviation, payment, tol):
            worst = 0.0
        elif blank and not payment:
            notes.append(
                "payoff is zero at every price on the grid, so the hedge is that of no claim. "
                "Check the units of the strike; a spike narrower than the grid must be widened."
            )
        elif not accuracy.value <= max(_FAR_OFF, tol) * max(
            accuracy.size, _WORTHLESS * (payment or 0)
        ):
            raise ValueError(
                f"The price cannot be found: the finest grids give {run.value:.6g} at maturity, "
                f"give or take {accuracy.value:.2g}. The payoff may have no finite variance in "
                f"this market; cap it, or shorten the maturity. {on_units}".strip()
            )
    worst = np.max([worst, accuracy.log_opportunity])
    if not worst <= tol:
        notes.append(
            f"The hedge may be off by {np.fmin(worst, 1):.1g} relative on the finest grid, against "
            f"tol={tol:g}. See price_accuracy, error_accuracy and shares_accuracy; a smoother or "
            "capped payoff converges sooner."
        )

    discount = np.exp(-market.rate * maturity)
    price, start = discount * run.value, np.exp(run.log_opportunity)
    capital = price if capital is None else capital
    surplus = (capital - price) / discount
    error = run.error + start * surplus**2
    amounts = discount * (run.amounts - run.feedback * surplus)
    amounts_accuracy = discount * (
        accuracy.amounts + np.abs(run.feedback) * accuracy.value + accuracy.feedback * abs(surplus)
    )
    variables = {
        "price": price,
        "error": error,
        "opportunity": start,
        "shares": ("asset", amounts / spot),
        "delta": ("asset", discount * run.exposure / spot),
        "capital": capital,
        "maturity": maturity,
        "least_error": run.error,
        "price_accuracy": discount * (accuracy.value + run.opportunity_accuracy * accuracy.size),
        "error_accuracy": accuracy.error
        + accuracy.log_opportunity * error
        + 2 * start * abs(surplus) * accuracy.value,
        "opportunity_accuracy": accuracy.log_opportunity * start,
        "shares_accuracy": ("asset", amounts_accuracy / spot),
        **table.variables(market.factors),
        **market.traded(maturity).variables(),
        "probe_prices": (("probe", "asset"), probes[:, : len(spot)]),
        "probe_payoff": ("probe", payments),
    }
    attrs = {"method": market.method if is_plain else "lattice", "tol": tol}
    if len(claim.fixings):
        variables.update(fixings=("fixing", claim.fixings), probe_statistic=("probe", probes[:, 1]))
        attrs["statistic"] = claim.name
    # What format 1 can hold stays in it, so that the releases which know no other can read it.
    version = 1 if "forward_value" in variables and not np.any(market.dividend) else 2
    if version == 1:
        del variables["market_dividend"]
    return result(variables, {"asset": market.assets}, attrs, notes, version)


def _is_worthless(
    run: Run, accuracy: Accuracy, mismatch: float, deviation: Array, payment: float, tol: float
) -> bool:
    """Tell whether the claim's risk, with all its numerical error, is nothing beside `payment`.

    Far out of the money every result is rounding, which has no relative accuracy and needs none.
    """
    chances = [
        (run.size + accuracy.value + mismatch) / payment,
        (np.abs(run.exposure) + accuracy.exposure) @ deviation / payment,
        (run.error + accuracy.error) / payment / payment,
    ]
    return bool(np.max(chances) <= _WORTHLESS * min(tol, 1e-3))
