"""The generators of one asset whose coefficients depend on time and on a factor on nodes.

With x the log of the discounted total return, mu its excess return and rho the correlation,

    dx = (mu - sigma^2 / 2) dt + sigma dW,    dy = b dt + c dB + the switches of regime.

The mode exp(z x) f(y) then moves by a generator that is quadratic in z and banded in the nodes.
L may fall by many orders of magnitude over the nodes, so only `logs` = log L is differenced.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple, Protocol

import numpy as np

from ..._base import Array
from ..._factors import FactorNodes, projection
from ..._numerics import ENTRIES_AT_ONCE
from ._timeline import PANEL_POINTS, Timeline

_LARGEST_EXPONENT = 300.0  # Ratios of L beyond exp(this) meet a rate of zero, or are never reached.
_OVERSHOOT = 0.1  # The projection of a positive coefficient keeps at least this share of it.
# A step that is no more than this share of its panel is integrated with so few points.
_SHORT_STEP, _FEW_POINTS = 1 / 8, 3
# A line that rises by more than this share of its mean over half a step would give a half step of
# the Magnus method a negative variance.
_STEEPEST = 1.5
_KEPT_STEPS = 256  # The value, its square and the returns pass over the same steps.


class MarketValues(NamedTuple):
    """The coefficients of a market, each over (time, value of the factor)."""

    excess: Array  # mu
    volatility: Array  # sigma
    drift: Array  # b
    diffusion: Array  # c


class MarketCoefficients(Protocol):
    """What a market tells of itself."""

    correlation: float
    growth: float  # the rate less the dividend
    is_rough: bool  # They jump or bend at some value of the factor.
    timeline: Timeline

    def over(self, times: Array, points: Array) -> MarketValues: ...


class Local(NamedTuple):
    """The coefficients at the nodes, as the combinations that have a limit at a boundary."""

    excess: Array  # mu
    variance: Array  # sigma^2
    drift: Array  # b
    spread: Array  # c^2
    cross: Array  # rho sigma c
    myopic: Array  # mu / sigma^2
    tracking: Array  # rho c / sigma
    squared_sharpe: Array  # mu^2 / sigma^2
    premium: Array  # rho c mu / sigma


class StepLocals(NamedTuple):
    """The lines with the mean and the first moment of the coefficients, at Gauss's two points."""

    early: Local
    late: Local


class LocalCoefficients:
    """Evaluates a market at the nodes. The ratios take the volatility to be at least `floor`."""

    def __init__(self, coefficients: MarketCoefficients, factor: FactorNodes, floor: float) -> None:
        self._coefficients, self._factor, self._floor = coefficients, factor, floor
        self._timeline = coefficients.timeline
        self.in_step = lru_cache(_KEPT_STEPS)(self._in_step)

    def at(self, time: float) -> Local:
        if not self._timeline.varies:
            return self._constant
        return Local(*self._table(np.array([time]))[:, 0])

    def over(self, times: Array) -> Local:
        """Return fields that have time first."""
        if not self._timeline.varies:
            return Local(*np.array(self._constant)[:, None].repeat(len(times), axis=1))
        return Local(*self._table(times))

    def mean(self, start: float, end: float) -> Local:
        early, late = self.in_step(start, end)
        return Local(*np.add(early, late) / 2)

    def _in_step(self, start: float, end: float) -> StepLocals:
        if not self._timeline.varies:
            return StepLocals(self._constant, self._constant)
        variation = self._timeline.variation
        panel = variation.edges[1:-1].searchsorted(start, "right")
        left, right = variation.edges[panel : panel + 2]
        is_short = end <= right and end - start <= _SHORT_STEP * (right - left)
        points = _FEW_POINTS if is_short else PANEL_POINTS
        times, weights, _ = variation.quadrature(np.array([start, end]), points)
        table, weights = self._table(times), weights / (end - start)
        places = 2 * (times - start) / (end - start) - 1
        mean, rise = Local(*weights @ table), Local(*(3 * weights * places) @ table)
        sizes, changes = np.array([mean.variance, mean.spread]), [rise.variance, rise.spread]
        steepness = np.max(np.abs(changes) / np.where(sizes > 0, sizes, np.inf))
        offset = np.array(rise) / np.sqrt(3) / max(steepness / _STEEPEST, 1)
        return StepLocals(Local(*np.subtract(mean, offset)), Local(*np.add(mean, offset)))

    @cached_property
    def _constant(self) -> Local:
        return Local(*self._table(np.array([self._timeline.maturity / 2]))[:, 0])

    @cached_property
    def _projection(self) -> Array:
        return projection(self._factor)

    def _table(self, times: Array) -> Array:
        """Return an array over (field of Local, time, node)."""
        nodes, boundaries = self._factor.nodes, self._factor.boundaries
        inward = {end: 1 if end == 0 else -1 for end in boundaries}
        inner = nodes.copy()
        for end, step in inward.items():
            inner[end] = inner[end + step]
        table = self._combinations(times, inner)
        if self._coefficients.is_rough:
            within = self._factor.within.clip(inner[0], inner[-1])
            parts = np.array_split(times, 1 + len(times) * len(within) // (ENTRIES_AT_ONCE // 8))
            projected = np.concatenate(
                [self._combinations(part, within) @ self._projection.T for part in parts], axis=1
            )
            table = np.where(table > 0, np.maximum(projected, _OVERSHOOT * table), projected)
        # At a boundary the ratios are 0 / 0 and the volatility may have a pole, so the values there
        # are extrapolated.
        for end, step in inward.items():
            near, far = end + step, end + 2 * step
            share = (nodes[end] - inner[near]) / (inner[near] - inner[far])
            table[..., end] += share * (table[..., near] - table[..., far])
        local = Local(*table)
        np.maximum(local.variance, 0, out=local.variance)
        local.cross[:, [0, -1]] = 0
        local.spread[:, list(boundaries)] = 0
        return table

    def _combinations(self, times: Array, points: Array) -> Array:
        mu, sigma, b, c = self._coefficients.over(times, points)
        if not (sigma.all() or self._floor):
            when, where = np.argwhere(sigma == 0)[0]
            raise ValueError(
                f"volatility is zero at t={times[when]:g}, y={points[where]:g}, where the "
                "factor can go. It may vanish only at a boundary that the factor cannot pass."
            )
        floored = np.copysign(np.maximum(np.abs(sigma), self._floor), sigma)
        shared, sharpe = self._coefficients.correlation * c, mu / floored
        local = Local(
            excess=mu,
            variance=sigma**2,
            drift=b,
            spread=c**2,
            cross=shared * sigma,
            myopic=sharpe / floored,
            tracking=shared / floored,
            squared_sharpe=sharpe**2,
            premium=shared * sharpe,
        )
        return np.array(local)


class Generators:
    """Each generator of a mode is returned as its three matrices, by powers of z."""

    def __init__(self, factor: FactorNodes, correlation: float) -> None:
        self._factor, self._correlation = factor, correlation
        self._open_ends = [end for end in (0, -1) if end not in factor.boundaries]

    def slope(self, logs: Array) -> Array:
        """Return the derivative of log L. A rise towards a far edge would feed on itself there."""
        slope = logs @ self._factor.first.T
        for end in self._open_ends:
            clip = np.maximum if end == 0 else np.minimum
            slope[..., end] = clip(slope[..., end], 0.0)
        return slope

    def weighted(self, logs: Array, local: Local) -> Array:
        """Return the real-world generator, between exp(-logs) and exp(logs)."""
        slope = self.slope(logs)
        constant = self._of_factor(local.drift + local.spread * slope, local.spread, logs)
        constant += np.diag(self._potential(logs, slope, local))
        return self._with_price(constant, local.excess + local.cross * slope, local)

    def pricing(self, logs: Array, local: Local) -> Array:
        """Return the generator under the variance-optimal measure."""
        tilt = (1 - self._correlation**2) * local.spread * self.slope(logs)
        constant = self._of_factor(local.drift - local.premium + tilt, local.spread, logs)
        return self._with_price(constant, np.zeros_like(logs), local)

    def opportunity_rate(self, logs: Array, local: Local) -> Array:
        """Return the rate of log L in the time to go. There may be a leading axis over time.

        L solves L_t + (the factor's generator) L = L (mu / sigma + rho c L_y / L)^2.
        """
        slope = self.slope(logs)
        squared_sharpe = local.squared_sharpe + 2 * local.premium * slope
        squared_sharpe += self._correlation**2 * local.spread * slope**2
        return self._potential(logs, slope, local) - squared_sharpe

    def opportunity_jacobian(self, logs: Array, local: Local) -> Array:
        """Return the derivative of `opportunity_rate` in `logs`."""
        slope = self.slope(logs)
        tilt = (1 - 2 * self._correlation**2) * local.spread * slope
        drift = local.drift - 2 * local.premium + tilt
        return self._of_factor(drift, local.spread, logs)

    def _of_factor(self, drift: Array, spread: Array, logs: Array) -> Array:
        """Return the factor's generator at this drift, with its switches weighted by exp(logs)."""
        factor, drift = self._factor, drift.copy()
        drift[0], drift[-1] = max(drift[0], 0), min(drift[-1], 0)  # Nothing leaves the nodes.
        rates = factor.rates * np.exp(_log_ratios(logs))
        motion = drift[:, None] * factor.first + spread[:, None] / 2 * factor.second
        return motion + rates - np.diag(rates.sum(axis=1))

    def _potential(self, logs: Array, slope: Array, local: Local) -> Array:
        """Return the factor's generator applied to L, over L."""
        if self._factor.rates.any():
            return np.sum(self._factor.rates * np.expm1(_log_ratios(logs)), axis=-1)
        curvature = logs @ self._factor.second.T
        return local.drift * slope + local.spread / 2 * (curvature + slope**2)

    def _with_price(self, constant: Array, excess: Array, local: Local) -> Array:
        linear = np.diag(excess - local.variance / 2) + local.cross[:, None] * self._factor.first
        return np.array([constant, linear, np.diag(local.variance / 2)])


def _log_ratios(logs: Array) -> Array:
    """Return log(L_j / L_i) as entry (i, j)."""
    return np.minimum(logs[..., None, :] - logs[..., :, None], _LARGEST_EXPONENT)
