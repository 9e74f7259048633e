"""The opportunity process L: the Riccati solution of the LQ problem behind every hedge.

Discounted wealth x with the amounts u in the assets is a plant with control noise,
dx = excess' u dt + u' volatility dW. The least E x(T)^2 is L x^2, reached by u = -feedback x.
"""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.interpolate import CubicSpline

from ..._base import Array, withheld
from ...lq import Factor, IllPosedError, Plant, finite_horizon
from .._markets import BlackScholes, Heston, Market, covariance, escape_time, total_variance

_TIMES = 129
# L is exp(-(squared Sharpe ratio) T); beyond this the market is an arbitrage in all but name.
_MAX_SQUARED_SHARPE = 200.0


class Opportunity(NamedTuple):
    """log L = log_level + log_slope v, and the feedback, as functions of the time that is left."""

    log_level: CubicSpline
    log_slope: CubicSpline
    feedback: CubicSpline
    log_start: float
    accuracy: float  # of log L


def opportunity_process(market: Market, maturity: float) -> Opportunity:
    if abs(market.rate) * maturity > 50:
        raise ValueError(
            f"rate * maturity is {market.rate * maturity:g}; give both in the same unit of time "
            "(5% is 0.05)."
        )
    # Dense near maturity, where a fast-reverting variance makes L bend.
    left = maturity * np.linspace(0, 1, _TIMES) ** 2
    if isinstance(market, Heston):
        return _with_variance(market, left)
    return _deterministic(market, left)


def _solve(plant: Plant, left: Array, tol: float, factor: Factor | None = None) -> xr.Dataset:
    """Return the policy in the order of `left`."""
    span, times = (0.0, left[-1]), left[-1] - left[::-1]
    with withheld():  # Its error estimate is held against the hedge's own tolerance.
        policy = finite_horizon(plant, 0, 0, span, terminal=1, times=times, factor=factor, tol=tol)
    return policy.isel(time=slice(None, None, -1), state=0, state_col=0)


def _deterministic(market: BlackScholes, left: Array) -> Opportunity:
    held, excess = market.tradable, market.drift - market.rate
    mix = np.zeros(len(held))
    mix[held] = np.linalg.solve(covariance(market)[np.ix_(held, held)], excess[held])
    squared_sharpe = float(mix @ excess * left[-1])
    _check_premium(squared_sharpe, "drift, volatility")
    # The assets act as one, their best mix. log L is linear in time, so a Sharpe ratio of 1 over
    # a unit of time tells all, and costs no digits where L is near 0 or 1.
    policy = _solve(Plant(0, 1, control_noise=[1]), left / left[-1], 1e-8)
    level = squared_sharpe * np.log(policy.P.values)
    return Opportunity(
        CubicSpline(left, level),
        CubicSpline(left, np.zeros(len(left))),
        CubicSpline(left, policy.K.values * mix),
        log_start=level[-1],
        accuracy=squared_sharpe * (policy.attrs["error_estimate"] + 1e-15),
    )


def _with_variance(market: Heston, left: Array) -> Opportunity:
    sigma, rho, premium = market.vol_of_vol, market.correlation, market.risk_premium
    maturity = left[-1]
    if premium == 0:
        zero, zeros = CubicSpline(left, 0 * left), CubicSpline(left, 0 * left[:, None])
        return Opportunity(zero, zero, zeros, log_start=0.0, accuracy=0.0)
    squared_sharpe = premium**2 * total_variance(market, maturity)
    _check_premium(squared_sharpe, "risk_premium")
    # This is the equation of log_slope, whose escape is known before any grid is laid.
    reversion = np.array(market.kappa + 2 * rho * sigma * premium)
    limit = float(escape_time(sigma**2 * (0.5 - rho**2), reversion, np.array(-(premium**2))))
    if limit <= maturity:
        raise IllPosedError(
            f"maturity must be below {limit:.6g} in this market, got {maturity:g}: over a longer "
            "horizon the opportunity process is zero, and any wealth can be reached for nothing.",
            maturity - limit,
        )
    # The control is the amount times sqrt(v), which keeps the problem regular at v = 0.
    plant = Plant(0, lambda t, v: premium * np.sqrt(v), control_noise=[1])
    loadings = sigma * np.array([rho, np.sqrt(1 - rho**2)])
    factor = Factor(
        lambda t, v: market.kappa * (market.theta - v),
        lambda t, v: loadings * np.sqrt(v),
        market.variance,
        cover=(0.0, 2 * market.theta),
    )
    # The frontier needs log L to relative accuracy, and that is about -squared_sharpe.
    tol = float(np.clip(1e-3 * squared_sharpe, 1e-9, 1e-5))
    policy = _solve(plant, left, tol, factor)
    # log L is affine in v (Cerny and Kallsen), so the misfit of a line is a second check.
    usable = policy.P.values.min(axis=0) > 1e-250
    nodes, logs = policy.factor.values[usable], np.log(policy.P.values[:, usable])
    slope, level = np.polyfit(nodes, logs.T, 1)
    misfit = np.abs(logs - level[:, None] - np.outer(slope, nodes)).max()
    return Opportunity(
        CubicSpline(left, level),
        CubicSpline(left, slope),
        CubicSpline(left, (premium + rho * sigma * slope)[:, None]),
        log_start=level[-1] + slope[-1] * market.variance,
        accuracy=policy.attrs["error_estimate"] + misfit + tol / 100,
    )


def _check_premium(squared_sharpe: float, names: str) -> None:
    if squared_sharpe > _MAX_SQUARED_SHARPE:
        raise ValueError(
            f"{names} and maturity give a squared Sharpe ratio of {squared_sharpe:.3g} over the "
            f"horizon, and the limit is {_MAX_SQUARED_SHARPE:g}. Check their units (8% is 0.08)."
        )
