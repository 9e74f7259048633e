"""One asset whose drift and volatility depend on time and on a factor that lives on nodes.

With x the log of the discounted total return, mu its excess return and rho the correlation,

    dx = (mu - sigma^2 / 2) dt + sigma dW,    dy = b dt + c dB + the switches of regime.

The mode exp(z x) f(y) then moves by a generator that is quadratic in z and banded in the nodes.
"""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache, partial
from itertools import pairwise
from typing import NamedTuple, Protocol

import numpy as np
from scipy.integrate import solve_ivp
from scipy.linalg import expm

from ..._base import Array
from ..._factors import FactorNodes, projection
from ...kernels.hedging import exponential_steps
from ...lq import IllPosedError
from ._transition import Leg, TradingRule

_RICCATI_TOL = 1e-8  # of log L; far below what the nodes resolve
_VANISHED = -1e6  # log L at some node, from which on the equation counts as escaped
_LARGEST_EXPONENT = 300.0  # Ratios of L beyond exp(this) meet a rate of zero, or are never reached.
_SLICES = 8  # of the horizon, for the rough moments that size the lattice
_ORDERS = np.geomspace(0.02, 12, 20)  # over the deviation: the moments tried in Chernoff's bound
_GAUSS = np.array([0.5 + 12**-0.5, 0.5 - 12**-0.5])  # the later point first
_OVERSHOOT = 0.1  # the least share of a positive coefficient that its projection keeps
_SLIGHT = 1e-3  # A generator that changes by less than this share in a step is frozen midway.


class MarketCoefficients(Protocol):
    """What a market tells of itself."""

    correlation: float
    growth: float  # the rate less the dividend
    varies: bool  # with time
    is_rough: bool  # They jump or bend at some value of the factor.
    breaks: Array  # the times at which the coefficients jump

    def at(self, time: float, nodes: Array) -> Array:
        """Return the rows mu, sigma, b and c."""


class _Local(NamedTuple):
    """The coefficients at the nodes, as the combinations that have a limit at a wall."""

    excess: Array  # mu
    variance: Array  # sigma^2
    drift: Array  # b
    spread: Array  # c^2
    cross: Array  # rho sigma c
    myopic: Array  # mu / sigma^2
    tracking: Array  # rho c / sigma
    squared_sharpe: Array  # mu^2 / sigma^2
    premium: Array  # rho c mu / sigma


class FactorTransition:
    is_traded, is_complete = True, False

    def __init__(
        self,
        coefficients: MarketCoefficients,
        factor: FactorNodes,
        maturity: float,
        floor: float = 0.0,
    ) -> None:
        """Continuous trading takes the volatility to be at least `floor`."""
        self._floor = floor
        self._coefficients, self._factor, self._maturity = coefficients, factor, maturity
        self.nodes, self.at_start, self.held = factor.nodes, factor.at_start, np.arange(1)
        self.root, self.axes, self.trend = np.eye(1), np.eye(1), np.array([coefficients.growth])
        self._flat, self._cached = np.zeros(len(self.nodes)), lru_cache(16)(self._evaluate)
        self._slices = (np.arange(_SLICES) + 0.5) * maturity / _SLICES
        law, total = self.at_start, 0.0
        for time in self._slices:
            half = expm(self._weighted(self._flat, time)[0] * maturity / _SLICES / 2)
            total += law @ half @ self._local(time).variance * maturity / _SLICES
            law = law @ half @ half
        self.deviation = float(np.sqrt(max(total, 0.0)))
        if not 0 < self.deviation < np.inf:
            raise ValueError(
                f"volatility must give the price a positive, finite variance; got {total:.3g}. "
                "Check its units, and how far the factor can go."
            )

    def reach(self, tail: float, powers: Array) -> Array:
        """Chernoff's bound, in the real world and with the risk premium taken out."""
        orders = np.append(0, _ORDERS / self.deviation)
        z = (2 * powers[:, None] + np.outer([-1, 1], orders)).reshape(-1, 1, 1)
        times = self._slices[::-1] if self._coefficients.varies else self._slices[:1]
        bounds = []
        for generator in (self._weighted, self._pricing):
            moments = np.ones((len(z), len(self.nodes), 1))
            with np.errstate(all="ignore"):
                for time in times:
                    constant, linear, square = generator(self._flat, time) * self._maturity
                    moments = expm((constant + z * linear + z * z * square) / len(times)) @ moments
                logs = np.log(np.abs(moments[..., 0]) @ np.abs(self.at_start)).reshape(2, -1)
                bounds.append(np.fmin.reduce((logs[:, 1:] - logs[:, :1] + tail) / orders[1:], 1))
        return np.fmax(np.fmax(*bounds), np.sqrt(2 * tail) * self.deviation / 2)

    def mean(
        self, spectrum: Array, z: list[Array], leg: Leg, log_weight: Array, asset: int | None = None
    ) -> Array:
        generator = partial(self._weighted, log_weight)
        return self._advance(generator, spectrum, z[0] + (asset is not None), leg)

    def returns(self, legs: Sequence[Leg], log_weight: Array) -> tuple[Array, Array, Array]:
        moments = np.ones((1, len(self.nodes), 3), complex)
        for leg in legs:
            moments = self.mean(moments, [np.arange(3) + 0j], leg, log_weight)
        weight, first, second = moments[0].real.T
        return weight, (first - weight)[:, None], (second - 2 * first + weight)[:, None, None]

    def value(self, spectrum: Array, z: list[Array], leg: Leg) -> Array:
        return self._advance(
            lambda t: self._pricing(self._log_opportunity(t), t), spectrum, z[0], leg
        )

    def policy(self, time: float) -> TradingRule:
        logs, local = self._log_opportunity(time), self._local(time)
        feedback = local.myopic + local.tracking * self._slope(logs)
        return TradingRule(logs, feedback[:, None], local.tracking)

    def unhedged(self, time: float, values: Array) -> Array:
        logs, factor = self._log_opportunity(time), self._factor
        own = (1 - self._coefficients.correlation**2) * self._local(time).spread * np.exp(logs)
        rate = factor.first @ values
        rate *= rate
        rate *= own[:, None]
        for i, j in zip(*np.nonzero(factor.rates), strict=True):
            rate[:, i] += factor.rates[i, j] * np.exp(logs[j]) * (values[:, j] - values[:, i]) ** 2
        return rate

    def _local(self, time: float) -> _Local:
        return self._cached(time if self._coefficients.varies else 0.0)

    def _evaluate(self, time: float) -> _Local:
        walls, inner = self._factor.boundaries, self.nodes.copy()
        neighbours = [(end, end + step, end + 2 * step) for end in walls for step in [2 * end + 1]]
        for end, near, _ in neighbours:
            inner[end] = inner[near]
        table = self._combinations(time, inner)
        if self._coefficients.is_rough:
            within = self._factor.within.clip(inner[0], inner[-1])
            projected = self._combinations(time, within) @ self._projection.T
            table = np.where(table > 0, np.maximum(projected, _OVERSHOOT * table), projected)
        # At a wall the ratios are 0 / 0, and the volatility may have a pole.
        for end, near, far in neighbours:
            share = (self.nodes[end] - inner[near]) / (inner[near] - inner[far])
            table[:, end] += share * (table[:, near] - table[:, far])
        local = _Local(*table)
        np.maximum(local.variance, 0, out=local.variance)
        local.cross[[0, -1]] = 0
        local.spread[list(walls)] = 0
        return local

    def _combinations(self, time: float, points: Array) -> Array:
        mu, sigma, b, c = self._coefficients.at(time, points)
        if not (sigma.all() or self._floor):
            raise ValueError(
                f"volatility is zero at t={time:g}, y={points[np.argmin(sigma != 0)]:g}, where the "
                "factor can go. It may vanish only at a boundary that the factor cannot pass."
            )
        floored = np.copysign(np.maximum(np.abs(sigma), self._floor), sigma)
        shared, sharpe = self._coefficients.correlation * c, mu / floored
        ratios = [sharpe / floored, shared / floored, sharpe**2, shared * sharpe]
        return np.array([mu, sigma**2, b, c**2, shared * sigma, *ratios])

    @cached_property
    def _projection(self) -> Array:
        return projection(self._factor)

    def _slope(self, logs: Array) -> Array:
        """Return the derivative of log L. A rise towards a far edge would feed on itself there."""
        slope = self._factor.first @ logs
        for end, clip in [(0, max), (-1, min)]:
            slope[end] = slope[end] if end in self._factor.boundaries else clip(slope[end], 0.0)
        return slope

    def _moving(self, drift: Array, spread: Array, logs: Array) -> Array:
        """Return the factor's generator at this drift, with its switches weighted by exp(logs)."""
        factor, drift = self._factor, drift.copy()
        drift[0], drift[-1] = max(drift[0], 0), min(drift[-1], 0)  # Nothing leaves the nodes.
        rates = factor.rates * np.exp(np.minimum(logs - logs[:, None], _LARGEST_EXPONENT))
        motion = drift[:, None] * factor.first + spread[:, None] / 2 * factor.second
        return motion + rates - np.diag(rates.sum(axis=1))

    def _potential(self, logs: Array, local: _Local) -> Array:
        """Return the factor's generator applied to L = exp(logs), over L."""
        factor = self._factor
        slope, curvature = self._slope(logs), factor.second @ logs
        switches = factor.rates * np.expm1(np.minimum(logs - logs[:, None], _LARGEST_EXPONENT))
        return local.drift * slope + local.spread / 2 * (curvature + slope**2) + switches.sum(1)

    def _weighted(self, logs: Array, time: float) -> Array:
        """Return the real-world generator, by powers of z, between exp(-logs) and exp(logs).

        L may fall by many orders of magnitude over the nodes, so only its logarithm is differenced.
        """
        local, slope = self._local(time), self._slope(logs)
        constant = self._moving(local.drift + local.spread * slope, local.spread, logs)
        constant += np.diag(self._potential(logs, local))
        return self._with_price(constant, local.excess + local.cross * slope, local)

    def _pricing(self, logs: Array, time: float) -> Array:
        """Return the generator under the variance-optimal measure, where L = exp(logs)."""
        local, rho = self._local(time), self._coefficients.correlation
        tilt = (1 - rho**2) * local.spread * self._slope(logs)
        drift = local.drift - local.premium + tilt
        return self._with_price(self._moving(drift, local.spread, logs), self._flat, local)

    def _with_price(self, constant: Array, excess: Array, local: _Local) -> Array:
        linear = np.diag(excess - local.variance / 2) + local.cross[:, None] * self._factor.first
        return np.array([constant, linear, np.diag(local.variance / 2)])

    def _advance(
        self, generator: Callable[[float], Array], spectrum: Array, z: Array, leg: Leg
    ) -> Array:
        """Step backward by the commutator-free Magnus method of order 4, between the breaks."""
        breaks = self._coefficients.breaks
        times = np.linspace(leg.start, leg.end, leg.steps + 1)
        times = np.union1d(times, breaks[(breaks > leg.start) & (breaks < leg.end)])
        runs: list[tuple[Array, int]] = []
        for end, start in pairwise(times[::-1]):
            late, early = ((end - start) * generator(start + (end - start) * s) for s in _GAUSS)
            middle, change = (late + early) / 2, (late - early) / 3**0.5
            is_slight = (np.abs(change).sum(2) <= _SLIGHT * np.abs(middle).sum(2)).all()
            for terms in [middle] if is_slight else [(middle + change) / 2, (middle - change) / 2]:
                # Equal steps share their factorisation.
                repeats = runs and np.allclose(terms, runs[-1][0], rtol=1e-12, atol=0)
                runs.append((terms, runs.pop()[1] + 1 if repeats else 1))
        for terms, count in runs:
            spectrum = exponential_steps(terms, self._factor.band, z, spectrum, count)
        return spectrum

    @cached_property
    def _log_opportunity(self) -> Callable[[float], Array]:
        """Solve L_t + (the generator) L = L (mu / sigma + rho c L_y / L)^2 for log L."""
        maturity, rho = self._maturity, self._coefficients.correlation

        def rate(left: float, logs: Array) -> Array:
            local, slope = self._local(maturity * (1 - left)), self._slope(logs)
            squared_sharpe = local.squared_sharpe + 2 * local.premium * slope
            squared_sharpe += rho**2 * local.spread * slope**2
            return maturity * (self._potential(logs, local) - squared_sharpe)

        def vanishes(left: float, logs: Array) -> float:
            return float(logs.min() - _VANISHED)

        vanishes.terminal = True  # type: ignore[attr-defined]
        solution = solve_ivp(
            rate, (0, 1), self._flat, "Radau", dense_output=True, events=vanishes,
            rtol=_RICCATI_TOL, atol=_RICCATI_TOL / 100, max_step=1 / _SLICES,
        )  # fmt: skip
        if solution.status:
            reached = solution.t[-1] * maturity
            raise IllPosedError(
                f"The opportunity process seems to vanish {reached:.4g} before the maturity: "
                "from there any wealth can be reached for nothing. Shorten the maturity, or bound "
                "the Sharpe ratio, (drift + dividend - rate) / volatility, where the factor goes.",
                maturity - reached,
            )
        return lambda time: solution.sol(1 - time / maturity)
