"""Where in time a market does what it does: its variance clock, and its periods of calm.

The solvers see a coefficient through its integrals over their steps. So a kink or a ripple needs
no step of its own, and a period has to end only where such an integral bends sharply.
"""

from bisect import bisect_left
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial import chebyshev

from ..._base import Array, even_times, matches
from ..._numerics import Variation

PANEL_POINTS = 8  # Gauss's rule with so many points integrates the polynomial of a scan's panel.
_EVEN_MARKS, _PARTS_OF_PANEL = 128, 4  # The integrals are kept at the ends of so many cells.
_FEW_PANELS = 256  # More panels than this are fine enough without being divided.
# Up to so many jumps or kinks each end a period. Of more, only those that matter do.
_FEW_JUMPS, _FEW_KINKS = 32, 8
# Within a period, a polynomial of this degree follows every integral to this share of its scale.
_DEGREE, _BEND = 6, 1e-3
_MOST_PERIODS = 128  # The share is doubled until the periods are no more than this.
_SHORTEST = 1e-9  # A period that is a smaller share of the maturity could not hold distinct times.
# Where a coefficient is singular, the difference of two rules may be a tenth of their error.
_SLOW_CONVERGENCE = 10
DIVERGENT = 5e-3  # An integral that is so uncertain there is taken to be infinite.

_SHARES = (1 + chebyshev.chebpts2(33)) / 2
_FIT = np.linalg.pinv(chebyshev.chebvander(2 * _SHARES - 1, _DEGREE))


class ClockRates(NamedTuple):
    """What accrues in a market per unit of time, each over (time, value of the factor)."""

    variance: Array  # sigma^2
    excess: Array  # mu
    spread: Array  # c^2
    drift: Array  # b
    squared_sharpe: Array  # mu^2 / sigma^2


class Unresolved(NamedTuple):
    """The relative errors in the integrals that singular or erratic coefficients leave."""

    law: float = 0.0  # in the law of the price and the factor
    squared_sharpe: float = 0.0
    time: float = 0.0  # where most of it arises


class Timeline:
    """`rates` evaluates the market at some values of its factor; it is None for a constant one."""

    def __init__(self, variation: Variation, rates: Callable[[Array], ClockRates] | None) -> None:
        self.variation, self.maturity = variation, variation.span[1]
        self.varies, self._rates = rates is not None, rates
        if rates is None:
            return
        self._marks = _marks(variation)
        pieces = self._raw_integrals(self._marks, PANEL_POINTS)
        self._scales = _scales(ClockRates(*np.abs(pieces).sum(axis=0)))
        self._pieces = pieces / self._scales
        self._integrals = _running_sum(self._pieces.reshape(len(pieces), -1))
        self._activity = _running_sum(np.abs(self._pieces).reshape(len(pieces), -1))
        variance = _running_sum(ClockRates(*self._pieces.swapaxes(0, 1)).variance.mean(axis=1))
        self._clock = self.maturity * variance / variance[-1] if variance[-1] else self._marks

    @classmethod
    def constant(cls, maturity: float) -> Self:
        return cls(Variation(np.array([0.0, maturity])), None)

    def clock(self, times: Array | float) -> Array:
        """Return when a steady market of the same total variance has spent as much of it."""
        times = np.asarray(times)
        return np.interp(times, self._marks, self._clock) if self.varies else times

    def share(self, start: float, end: float) -> float:
        """Return the largest share of the time, or of any integral, that falls in a span."""
        share = (end - start) / self.maturity
        if not self.varies:
            return share
        before, after = self._between_marks(self._activity, np.array([start, end]))
        return max(share, float((after - before).max()))

    def cuts_between(self, events: Array) -> Array:
        """Return the increasing `events`, and the ends of the periods that lie between them."""
        if not self.varies:
            return events
        cuts = self._cuts[(events[0] < self._cuts) & (self._cuts < events[-1])]
        is_new = matches(cuts, events, _SHORTEST * self.maturity) < 0
        return np.union1d(events, cuts[is_new])

    def rates(self, times: Array) -> Array:
        """Return the rates over their scales, over (time, rate, value of the factor)."""
        return self._raw_rates(times) / self._scales

    def integrals(self, cuts: Array, points: int = PANEL_POINTS) -> Array:
        """Return the integrals of `rates` between successive cuts."""
        return self._raw_integrals(cuts, points) / self._scales

    @cached_property
    def unresolved(self) -> Unresolved:
        is_rough = self.variation.is_singular | self.variation.is_unfinished
        if not is_rough.any():
            return Unresolved()
        panels = self.variation.edges.searchsorted(self._marks[:-1], "right") - 1
        gaps = np.abs(self._pieces - self.integrals(self._marks, PANEL_POINTS // 2))
        gaps[~is_rough[panels]] = 0
        errors = ClockRates(*_SLOW_CONVERGENCE * gaps.sum(axis=0).max(axis=1))
        return Unresolved(
            law=float(max(errors.variance, errors.excess, errors.spread, errors.drift)),
            squared_sharpe=float(errors.squared_sharpe),
            time=float(self._marks[gaps.max(axis=(1, 2)).argmax()]),
        )

    def _raw_rates(self, times: Array) -> Array:
        assert self._rates is not None
        return np.stack(self._rates(times), axis=1)

    def _raw_integrals(self, cuts: Array, points: int) -> Array:
        times, weights, intervals = self.variation.quadrature(cuts, points)
        firsts = intervals.searchsorted(np.arange(len(cuts) - 1))
        return np.add.reduceat(weights[:, None, None] * self._raw_rates(times), firsts)

    def _between_marks(self, table: Array, times: Array) -> Array:
        """Interpolate the rows of a table that has one for each mark."""
        cells = self._marks[1:-1].searchsorted(times, "right")
        shares = (times - self._marks[cells]) / (self._marks[cells + 1] - self._marks[cells])
        return table[cells] + shares[:, None] * (table[cells + 1] - table[cells])

    @cached_property
    def _cuts(self) -> Array:
        jumps, kinks = self.variation.jumps, self.variation.kinks
        ends = np.array([0.0, self.maturity])
        if len(jumps) <= _FEW_JUMPS:
            ends = np.union1d(ends, jumps)
        if len(kinks) <= _FEW_KINKS:
            ends = np.union1d(ends, kinks)
        bend = _BEND
        while len(cuts := self._cuts_at_bends(ends, bend)) > _MOST_PERIODS:
            bend *= 2
        return cuts[np.diff(cuts, prepend=0) > _SHORTEST * self.maturity]

    def _cuts_at_bends(self, ends: Array, bend: float) -> Array:
        """Go backward from the maturity, and make each period as long as it stays calm."""
        cuts = [self.maturity]
        while cuts[-1] > 0 and len(cuts) <= _MOST_PERIODS:
            end = cuts[-1]
            earliest = ends[ends < end][-1]
            starts = self._marks[(earliest <= self._marks) & (self._marks < end)].tolist()

            def is_calm(start: float, end: float = end) -> bool:
                return self._bend(start, end) <= bend

            first = 0 if is_calm(earliest) else bisect_left(starts[:-1], True, key=is_calm)
            cuts.append(starts[first])
        return np.array(cuts[::-1])

    def _bend(self, start: float, end: float) -> float:
        """Return how far any integral is from a polynomial over a span."""
        series = _FIT @ self._between_marks(self._integrals, start + (end - start) * _SHARES)
        inner = self._marks[(start < self._marks) & (self._marks < end)]
        shares = np.append(_SHARES, (inner - start) / (end - start))
        found = self._between_marks(self._integrals, start + (end - start) * shares)
        return float(np.abs(chebyshev.chebvander(2 * shares - 1, _DEGREE) @ series - found).max())


def _marks(variation: Variation) -> Array:
    edges = variation.edges
    marks = np.union1d(edges, even_times(variation.span, _EVEN_MARKS))
    if len(edges) > _FEW_PANELS:
        return marks
    is_divided = ~variation.is_singular
    shares = np.arange(1, _PARTS_OF_PANEL) / _PARTS_OF_PANEL
    inner = edges[:-1][is_divided, None] + np.outer(np.diff(edges)[is_divided], shares)
    return np.union1d(marks, inner)


def _scales(totals: ClockRates) -> Array:
    """Return what each integral is measured against. A drift matters beside its deviation."""
    scales = ClockRates(
        variance=totals.variance,
        excess=np.maximum(totals.excess, np.sqrt(totals.variance)),
        spread=totals.spread,
        drift=np.maximum(totals.drift, np.sqrt(totals.spread)),
        squared_sharpe=np.maximum(totals.squared_sharpe, 1.0),
    )
    return np.where(np.array(scales) > 0, scales, 1.0)


def _running_sum(pieces: Array) -> Array:
    return np.concatenate([np.zeros_like(pieces[:1]), pieces.cumsum(axis=0)])
