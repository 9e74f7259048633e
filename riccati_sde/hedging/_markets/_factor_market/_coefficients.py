"""The functions of a factor market over one horizon, examined for what would spoil a grid."""

from contextlib import suppress

import numpy as np

from ...._base import EPSILON, Array
from ...._factors import (
    Factor,
    FactorNodes,
    FactorRange,
    Motion,
    Regimes,
    diffusion_nodes,
    regime_nodes,
)
from ...._numerics import SCANNED_TIMES, Coefficient, coefficient_signals, scan, shared_breaks
from .._factor_transition import FactorTransition
from .._generators import MarketValues
from .._timeline import DIVERGENT, ClockRates, Timeline

# The scan looks twice a day if time is in years, for up to about 45 of them.
_SCANNED_IN_A_YEAR, _MOST_SCANNED = 2 * 365, 2**15
_SCAN_TOL = 1e-6  # This is below any tol that the lattice can meet.
_EXAMINED_TIMES, _MOST_BREAKS = 5, 128  # Breaks in the factor are looked for at so many times.
_APART = 32  # So many of the fine points between the nodes make a quarter of a cell.
# Shares of the volatility at the start: one that counts as zero, and the floor that it then gets.
_VANISHING, _FIRST_FLOOR, _LOWERED = 0.01, 0.25, 0.8
SOON = 1e-12  # A coefficient that is infinite at time 0 shows its shape and its sign at this time.


def motion_of(factor: Factor) -> Motion:
    """Return the coefficients of a factor, whose diffusion may be singular at time 0."""
    with suppress(ArithmeticError, ValueError):
        return Motion(factor, 0.0, 1)
    return Motion(factor, SOON, 1)


class UserCoefficients:
    """Making it scans the user's functions, so it serves for one public call."""

    def __init__(
        self,
        drift: Coefficient,
        volatility: Coefficient,
        factor: Factor | Regimes,
        correlation: float,
        growth: float,
        maturity: float,
    ) -> None:
        self.correlation, self.growth = correlation, growth
        self._factor, self._maturity = factor, maturity
        self._is_singular = self.is_rough = False
        self._transitions: dict[int, FactorTransition] = {}
        span = 0.0, maturity
        points = int(np.clip(_SCANNED_IN_A_YEAR * maturity, SCANNED_TIMES, _MOST_SCANNED))
        self._functions, noises = [drift, volatility], [volatility]
        if isinstance(factor, Factor):
            motion = motion_of(factor)
            self._functions += [motion.drift, motion.diffusion]
            noises.append(motion.diffusion)
            self._extent = FactorRange(motion, span, points=points)
        first = self.nodes(0)
        self._probes = first.nodes[1:-1:4] if len(first.within) else first.nodes
        self._moving = [c for c in self._functions if c.uses_time(self._probes)]
        signals = coefficient_signals(span, self._moving, self._probes, noises=noises)
        variation = scan(signals, span, _SCAN_TOL, points=points)
        self.timeline = Timeline(variation, self._rates if self._moving else None)
        self._require_integrable()
        if len(first.within):
            within = first.within[1:-1]
            self.is_rough = self._has_breaks(within)
            sharpe, _ = self._sharpe_and_volatility(within)
            further_in = {0: _APART, -1: -_APART}
            self._is_singular = any(
                sharpe[end] > 2 * sharpe[further_in[end]] for end in first.boundaries
            )

    def nodes(self, level: int, count: int = 0) -> FactorNodes:
        if isinstance(self._factor, Regimes):
            return regime_nodes(self._factor.generator, self._factor.start)
        return diffusion_nodes(self._extent, level, count, is_singular=self._is_singular)

    def over(self, times: Array, points: Array) -> MarketValues:
        # Regimes have no drift or diffusion, so those rows stay zero.
        table = np.zeros((len(MarketValues._fields), len(times), len(points)))
        for row, function in zip(table, self._functions, strict=False):
            row[:] = values_of(function, times if function in self._moving else times[:1], points)
        values = MarketValues(*table)
        values.excess[:] -= self.growth
        # What is left of drift + dividend = rate is rounding.
        values.excess[np.abs(values.excess) <= 2 * EPSILON * abs(self.growth)] = 0
        return values

    def transition(self, level: int) -> FactorTransition:
        if isinstance(self._factor, Regimes):
            level = 0  # They are the same at every level.
        if level not in self._transitions:
            factor = self.nodes(level)
            self._transitions[level] = FactorTransition(self, factor, self._floor(factor, level))
        return self._transitions[level]

    def _floor(self, factor: FactorNodes, level: int) -> float:
        """Return a least volatility if the Sharpe ratio has a pole between the nodes, or else 0.

        The floor falls with the level, so the runs disagree if it matters.
        """
        points = factor.within[1:-1]
        if not len(points):
            return 0.0
        sharpe, volatility = self._sharpe_and_volatility(points)
        k, usual = volatility.argmin(), np.interp(self._factor.start, points, volatility)
        vanishes = _APART < k < len(points) - _APART and volatility[k] < _VANISHING * usual
        if not vanishes or sharpe[k] <= 2 * sharpe[k - _APART]:
            return 0.0
        return float(_FIRST_FLOOR * _LOWERED**level * usual)

    def _rates(self, times: Array) -> ClockRates:
        mu, sigma, b, c = self.over(times, self._probes)
        # A volatility of zero is for the solvers to judge; it does no harm to a simulation.
        sharpe = mu / np.where(sigma == 0, np.inf, sigma)
        return ClockRates(
            variance=sigma**2, excess=mu, spread=c**2, drift=b, squared_sharpe=sharpe**2
        )

    def _require_integrable(self) -> None:
        unresolved = self.timeline.unresolved
        if not unresolved.law < DIVERGENT:
            raise ValueError(
                f"The market's coefficients cannot be integrated near t = {unresolved.time:.6g}. "
                "The drifts, and the squares of the volatility and of the factor's diffusion, must "
                "have finite integrals over time. Cap them there, or give them as a Curve."
            )

    def _sharpe_and_volatility(self, points: Array) -> tuple[Array, Array]:
        # The middle of the widest panel is a typical time, and never a singular one.
        edges = self.timeline.variation.edges
        widest = np.diff(edges).argmax()
        values = self.over(np.array([edges[widest : widest + 2].mean()]), points)
        excess, volatility = np.abs(values.excess[0]), np.abs(values.volatility[0])
        with np.errstate(divide="ignore", invalid="ignore"):
            return excess / volatility, volatility

    def _has_breaks(self, points: Array) -> bool:
        times = np.array([self._maturity / 2])
        if self.timeline.varies:
            times = self.timeline.variation.samples(_EXAMINED_TIMES, most=2 * _EXAMINED_TIMES)

        def across(y: Array) -> Array:
            # A break counts if two successive rows share it, so each row is given twice.
            return np.reshape(self.over(times, y), (-1, len(y))).repeat(2, axis=0)

        even = np.linspace(points[0], points[-1], len(points))
        breaks = shared_breaks(across, even, _MOST_BREAKS)
        # A root at a boundary, or a power near its pole, looks like a break at an end of the range.
        return bool(((breaks > even[_APART // 4]) & (breaks < even[-_APART // 4])).any())


def values_of(coefficient: Coefficient, times: Array, points: Array) -> Array:
    """Return values that broadcast to (time, point). A vector has an entry for each regime."""
    values = coefficient.over(times, points)
    if coefficient.function is None:
        values = np.reshape(values, (1, 1, -1))
    values = values.reshape(*values.shape[:2], -1)
    return values[:, 0, points] if values.shape[2] > 1 else values[:, :, 0]
