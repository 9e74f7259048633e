"""The table over time and factor that stands for the user's functions once a hedge is stored.

Each row holds for one cell of time. A cell that is one number wide marks a break, and holds the
values at that very time. A kink has one such cell, and a jump has one for each side.
"""

from typing import NamedTuple, Self

import numpy as np

from ...._base import Array, matches, time_rounding
from ...._numerics import ENTRIES_AT_ONCE
from .._timeline import PANEL_POINTS, Timeline
from ._coefficients import UserCoefficients

EVEN_CELLS = 256
_NODES, _LEVEL = 513, 2  # Linear interpolation between so many nodes is off by 1e-4.
_MOST_ENTRIES, _LEAST_NODES = 600_000, 129  # A table of many cells has fewer nodes; this is 24 MB.
_MOST_BREAKS, _MOST_HALVED = 4096, 1024  # They bound the number of cells.
_INSIDE = 1e-3  # The table is sampled this share of a cell inside a boundary.
_SLIVER = 1e-9  # A break within this share of the maturity of an even cell's end takes its place.
_NARROW = 1 / 32  # A panel of more than this share of the maturity is smooth over an even cell.
# A cell whose middle misses its mean by the first share holds the mean. By the second it is halved.
_AVERAGED, _HALVED = 1e-3, 4e-3
_NEGLIGIBLE = 1e-7  # A miss that is a smaller share of the whole integral does not count.


class TableRow(NamedTuple):
    """The coefficients as they are stored, each with the nodes on its last axis."""

    drift: Array  # of the price
    variance: Array
    pull: Array  # the factor's drift
    spread: Array  # the factor's variance
    correlation: Array

    def additive(self) -> Array:
        """Return the fields with the covariance for the correlation, which may be averaged."""
        covariance = self.correlation * np.sqrt(self.variance * self.spread)
        return np.array(self._replace(correlation=covariance))

    @classmethod
    def from_additive(cls, means: Array) -> Self:
        row = cls(*means)
        product = np.sqrt(row.variance * row.spread)
        correlation = row.correlation / np.where(product > 0, product, np.inf)
        return row._replace(correlation=correlation.clip(-1, 1))


class Tabulation(NamedTuple):
    """The arrays of a TabulatedMarket that come from the user's functions."""

    times: Array
    nodes: Array
    coefficients: Array
    generator: Array
    boundaries: Array


def is_marker(times: Array) -> Array:
    """Tell which of the cells that start at these times are one number wide."""
    return np.append(np.nextafter(times[:-1], np.inf) == times[1:], False)


def tabulate_market(coefficients: UserCoefficients) -> Tabulation:
    timeline = coefficients.timeline
    cuts, is_averaged = _cells(timeline)
    count = int(np.clip(_MOST_ENTRIES // len(cuts), _LEAST_NODES, _NODES))
    factor = coefficients.nodes(_LEVEL, count)
    points = factor.nodes.copy()
    for end in factor.boundaries:  # The volatility may have a pole there.
        neighbour = 1 if end == 0 else -2
        points[end] += _INSIDE * (points[neighbour] - points[end])

    starts = cuts[:-1]
    middles = np.where(is_marker(starts), starts, (starts + cuts[1:]) / 2)
    table = np.array(_rows(coefficients, middles, points))
    if is_averaged.any():
        table[:, is_averaged] = _mean_rows(coefficients, cuts, is_averaged, points)
    generator = factor.rates - np.diag(factor.rates.sum(axis=1))
    return Tabulation(
        times=starts,
        nodes=factor.nodes.astype(float),
        coefficients=np.ascontiguousarray(table.swapaxes(0, 1)),
        generator=np.zeros((1, 1)) if factor.first.any() else generator,
        boundaries=np.isin([0, -1], factor.boundaries).astype(float),
    )


def _rows(coefficients: UserCoefficients, times: Array, points: Array) -> TableRow:
    mu, sigma, b, c = coefficients.over(times, points)
    correlation = coefficients.correlation * np.sign(sigma * c)
    return TableRow(mu + coefficients.growth, sigma**2, b, c**2, correlation)


def _mean_rows(
    coefficients: UserCoefficients, cuts: Array, chosen: Array, points: Array
) -> TableRow:
    """Return the means over the chosen cells."""
    times, weights, cells = coefficients.timeline.variation.quadrature(cuts, PANEL_POINTS)
    weights, places = weights / np.diff(cuts)[cells], (chosen.cumsum() - 1)[cells]
    needed = np.flatnonzero(chosen[cells])
    means = np.zeros((len(TableRow._fields), chosen.sum(), len(points)))
    for part in np.array_split(needed, 1 + len(needed) * len(points) // (ENTRIES_AT_ONCE // 8)):
        terms = _rows(coefficients, times[part], points).additive() * weights[part, None]
        found, firsts = np.unique(places[part], return_index=True)
        means[:, found] += np.add.reduceat(terms, firsts, axis=1)
    return TableRow.from_additive(means)


def _cells(timeline: Timeline) -> tuple[Array, Array]:
    """Return the ends of the cells, and which cells hold their mean instead of their middle."""
    maturity, variation = timeline.maturity, timeline.variation
    if not timeline.varies:
        return np.array([0.0, maturity]), np.zeros(1, bool)
    jumps, breaks = variation.jumps, variation.breaks
    if len(breaks) > _MOST_BREAKS:
        periods = timeline.cuts_between(np.array([0.0, maturity]))
        jumps, breaks = np.intersect1d(jumps, periods), np.intersect1d(breaks, periods)
    # Which cell a step reads is part of what a seed means, so this formula must stay.
    even = np.linspace(0, maturity, EVEN_CELLS + 1)[1:-1]
    even = even[matches(even, breaks, _SLIVER * maturity) < 0]
    markers = [np.nextafter(jumps, -np.inf), breaks, np.nextafter(breaks, np.inf)]
    first_cuts = cuts = np.unique(np.concatenate([[0, maturity], even, *markers]))
    while True:
        misses = _misses(timeline, cuts)
        middles = ((cuts[:-1] + cuts[1:]) / 2)[misses > _HALVED]
        if not len(middles) or len(cuts) + len(middles) > len(first_cuts) + _MOST_HALVED:
            break
        cuts = np.union1d(cuts, middles)
    is_new = ~np.isin(cuts, first_cuts)
    return cuts, (misses > _AVERAGED) | is_new[:-1] | is_new[1:]


def _misses(timeline: Timeline, cuts: Array) -> Array:
    """Return by what share the rates in the middle of each cell miss their means over it."""
    edges, widths = timeline.variation.edges, np.diff(cuts)
    is_narrow = np.diff(edges) < _NARROW * timeline.maturity
    if not is_narrow.any():
        return np.zeros(len(widths))
    narrow_before = np.append(0, is_narrow.cumsum())
    first, last = edges.searchsorted(cuts[:-1], "right") - 1, edges.searchsorted(cuts[1:])
    meets_narrow = narrow_before[last] > narrow_before[first]

    exact = timeline.integrals(cuts)
    gaps = np.abs(exact - widths[:, None, None] * timeline.rates((cuts[:-1] + cuts[1:]) / 2))
    # A rate that passes through zero is measured against its mean over the horizon.
    sizes = np.abs(exact) + (widths / timeline.maturity)[:, None, None]
    misses = np.where(gaps > _NEGLIGIBLE, gaps / sizes, 0).max(axis=(1, 2))
    can_be_halved = widths > 2 * time_rounding(cuts[1:])
    misses = np.where(can_be_halved, misses, np.minimum(misses, _HALVED))
    return np.where(meets_narrow & ~is_marker(cuts)[:-1], misses, 0)
