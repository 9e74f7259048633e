"""The functions of a factor market over one horizon, examined for what would spoil a grid."""

import numpy as np

from ..._base import EPSILON, Array
from ..._factors import (
    Factor,
    FactorNodes,
    FactorRange,
    Motion,
    Regimes,
    diffusion_nodes,
    regime_nodes,
)
from ..._numerics import Coefficient, shared_breaks
from ._factor_transition import FactorTransition

_SCANNED_TIMES, _MOST_BREAKS = 2048, 128  # A term structure seldom has more pillars.
_EXAMINED_TIMES = 5  # at which breaks in the factor are looked for
_APART = 32  # of the points within the nodes: a quarter of a cell
# Shares of the volatility at the start: one that counts as zero, and the floor that it then gets.
_VANISHING, _FIRST_FLOOR, _LOWERED = 0.01, 0.25, 0.8


class UserCoefficients:
    """`functions` are the price's drift and volatility."""

    def __init__(
        self,
        functions: list[Coefficient],
        factor: Factor | Regimes,
        correlation: float,
        growth: float,
        maturity: float,
    ) -> None:
        self.correlation, self.growth = correlation, growth
        self._functions, self._factor, self._maturity = functions, factor, maturity
        self._is_singular = self.is_rough = False
        if isinstance(factor, Factor):
            motion = Motion(factor, 0.0, 1)
            self._functions = [*functions, *motion.coefficients]
            self._extent = FactorRange(motion, (0.0, maturity))
        first = self.nodes(0)
        probes = first.nodes[1:-1:4] if len(first.within) else first.nodes
        moving = [c.function for c in self._functions if c.function and c.uses_time(probes)]

        def over_time(times: Array) -> Array:
            rows = [np.array([f(t, y) for t in times], float) for f in moving for y in probes]
            return np.reshape(rows, (-1, len(times))).repeat(2, axis=0)

        self.varies, self.breaks = bool(moving), np.empty(0)
        if self.varies:
            for time in np.linspace(0, maturity, _EXAMINED_TIMES):
                self.at(time, probes)  # A function that fails is named here.
            with np.errstate(all="ignore"):
                times = np.linspace(0, maturity, _SCANNED_TIMES)
                self.breaks = shared_breaks(over_time, times, _MOST_BREAKS)
        if len(first.within):
            points = first.within[1:-1]
            self.is_rough, sharpe = self._has_breaks(points), self._sharpe_and_volatility(points)[0]
            self._is_singular = any(
                sharpe[e] > 2 * sharpe[_APART * (2 * e + 1)] for e in first.boundaries
            )

    def nodes(self, level: int, count: int = 0) -> FactorNodes:
        if isinstance(self._factor, Regimes):
            return regime_nodes(self._factor.generator, self._factor.start)
        return diffusion_nodes(self._extent, level, count, is_singular=self._is_singular)

    def at(self, time: float, nodes: Array) -> Array:
        table = np.zeros((4, len(nodes)))
        for row, function in zip(table, self._functions, strict=False):
            row[:] = function.at(time, nodes).ravel()
        table[0] -= self.growth
        table[0] *= np.abs(table[0]) > 2 * EPSILON * abs(self.growth)
        return table

    def transition(self, level: int) -> FactorTransition:
        factor, floor = self.nodes(level), 0.0
        if len(points := factor.within[1:-1]):
            sharpe, volatility = self._sharpe_and_volatility(points)
            k, usual = volatility.argmin(), np.interp(self._factor.start, points, volatility)
            vanishes = _APART < k < len(points) - _APART and volatility[k] < _VANISHING * usual
            if vanishes and not sharpe[k] <= 2 * sharpe[k - _APART]:
                # The Sharpe ratio has a pole. The floor falls, so the runs disagree if it matters.
                floor = _FIRST_FLOOR * _LOWERED**level * usual
        return FactorTransition(self, factor, self._maturity, floor)

    def _sharpe_and_volatility(self, points: Array) -> tuple[Array, Array]:
        excess, volatility = np.abs(self.at(self._maturity / 2, points)[:2])
        with np.errstate(divide="ignore", invalid="ignore"):
            return excess / volatility, volatility

    def _has_breaks(self, points: Array) -> bool:
        times = np.linspace(0, self._maturity, _EXAMINED_TIMES if self.varies else 1)

        def across(y: Array) -> Array:
            return np.vstack([self.at(time, y) for time in times]).repeat(2, axis=0)

        even = np.linspace(points[0], points[-1], len(points))
        breaks = shared_breaks(across, even, _MOST_BREAKS)
        # A root at a wall, or a power near its pole, looks like a break at an end of the range.
        return bool(((breaks > even[_APART // 4]) & (breaks < even[-_APART // 4])).any())
