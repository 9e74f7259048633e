"""The values of a path's statistic on which a claim is solved, and their update at a fixing.

The statistic's range is cut where the payoff jumps or bends in it. No interpolation crosses such
a break, and at a fixing each side of it is integrated on its own.
"""

from itertools import pairwise

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..._base import Array
from ..._numerics import shared_breaks
from ...kernels.hedging import OVERHANG, STENCIL, add_piece
from .._claims import Claim

# Breaks are looked for among so many values of the statistic. The prices take every sixth, so a
# break at a = S moves from row to row and is ignored.
_SCANNED, _PRICE_STRIDE = 3072, 6
_MOST_BREAKS = 16  # Each adds a segment to the stack.
_CORE = 1.5  # The nodes thin out beyond so many deviations.
# At resolution 1: nodes to a deviation of a mean, and to the step of the price between the fixings
# of an extreme; and nodes to each e-fold of the distance from a break of a mean.
_MEAN_NODES, _EXTREME_NODES, _BREAK_NODES = 3.0, 2.1, 4.0
_WIDEST_RATIO = 0.35  # Polynomials oscillate if the logs of two nodes are further apart than this.
_FINE = 2049  # The density of nodes is summed on so many points around the centre and each break.


class Stack:
    """`logs` is the range of log(a / spot), which drifts to `trend` with that `deviation`.

    `spent` holds the share of the price's variance that is spent by each fixing.
    """

    def __init__(
        self, claim: Claim, spot: float, logs: Array, trend: float, deviation: float, spent: Array
    ) -> None:
        self._claim, self._spot, self._trend, self._deviation = claim, spot, trend, deviation
        self._spent = spent
        a = spot * np.exp(_gathered(logs, 0.0, 2 * deviation, _SCANNED))
        prices = a[::_PRICE_STRIDE]

        def payments(a: Array) -> Array:
            outcomes = np.array([prices.repeat(len(a)), np.tile(a, len(prices))])
            return claim.pay(outcomes.T).reshape(len(prices), len(a))

        self._breaks = shared_breaks(payments, a, _MOST_BREAKS)
        self._ends = np.concatenate([a[:1], self._breaks, a[-1:]])
        # Where the payoff ignores an extreme, as on either side of a barrier, so does the value.
        self._is_flat = [
            bool(claim.statistic.side)
            and not np.ptp(payments(self._inside(a, *ends)), axis=1).any()
            for ends in pairwise(self._ends)
        ]

    @staticmethod
    def _inside(a: Array, low: float, high: float) -> Array:
        # A kink is placed to within rounding, so the very ends may lie on its other side.
        margin = 1e-6 * (high - low)
        return np.concatenate([[low + margin], a[(a > low) & (a < high)][::4], [high - margin]])

    def segments(self, fixed: int, resolution: float) -> list[Array]:
        """Return the nodes between successive breaks, once so many fixings are known."""
        if fixed == 0:
            return [np.array([self._spot])]
        ends, flat = self._ends, self._is_flat
        if not self._claim.statistic.side and fixed < len(self._claim.fixings):
            ends, flat = ends[[0, -1]], [False]  # The fixings to come smooth the breaks.
        logs, counts = self._counts(fixed)
        result = []
        for (low, high), is_flat in zip(pairwise(ends), flat, strict=True):
            first, last = np.interp(np.log([low / self._spot, high / self._spot]), logs, counts)
            count = 2 if is_flat else max(STENCIL, round((last - first) * resolution) + 1)
            nodes = self._spot * np.exp(np.interp(np.linspace(first, last, count), counts, logs))
            nodes[[0, -1]] = low, np.nextafter(high, 0)
            result.append(nodes)
        return result

    def _counts(self, fixed: int) -> tuple[Array, Array]:
        """Return values of log(a / spot), and the number of nodes below each at resolution 1."""
        claim, deviation, side = self._claim, self._deviation, self._claim.statistic.side
        gaps = np.diff(np.union1d(self._spent, [0, 1]))
        step = deviation * np.sqrt(np.median(gaps))
        widest = deviation / _MEAN_NODES
        if side:
            spacing, near, per_fold = min(step / _EXTREME_NODES, widest), step, _EXTREME_NODES
        else:
            to_come = max(len(claim.fixings) - fixed, 1) / fixed
            spacing, near, per_fold = widest, deviation * to_come / 2, _BREAK_NODES
        breaks = np.log(self._breaks / self._spot)
        ends = np.log(self._ends[[0, -1]] / self._spot)
        logs = np.unique([_gathered(ends, centre, near, _FINE) for centre in [0, *breaks]])
        beyond = logs - logs.clip(min(self._trend, 0), max(self._trend, 0))
        # An extreme moves one way, so its other side is reached by the first fixing alone.
        back = np.sqrt(max(self._spent[0], np.median(gaps)))
        core = _CORE * deviation * np.where(side * beyond < 0, back, 1.0)
        squares = 1 / (spacing * np.hypot(1, beyond / core)) ** 2 + _WIDEST_RATIO**-2
        squares += np.max(
            per_fold**2 / ((logs - breaks[:, None]) ** 2 + near**2), axis=0, initial=0
        )
        return logs, cumulative_trapezoid(np.sqrt(squares), logs, initial=0)

    def fix(
        self, fixed: int, resolution: float, prices: Array, values: Array, *, squared: bool = False
    ) -> tuple[Array, Array]:
        """Return `values`, and perhaps their squares, before the fixing that follows `fixed` ones.

        `values` is (stack, factor, price) just after it, and the `prices` are even in their logs.
        """
        statistic, after = self._claim.statistic, self.segments(fixed + 1, resolution)
        a = np.concatenate(self.segments(fixed, resolution))
        sums = np.zeros((len(a), *values.shape[1:]))
        squares = np.zeros((len(a) if squared else 0, *values.shape[1:]))

        def places(bounds: Array) -> Array:
            with np.errstate(divide="ignore"):
                logs = np.log(bounds.clip(0) / prices[0])
            return logs * (len(prices) - 1) / np.log(prices[-1] / prices[0])

        # Prices beyond these leave an extreme as it is.
        side = statistic.side if fixed else 0
        moving = np.column_stack([a if side > 0 else 0 * a, a if side < 0 else np.inf + a])
        moved, first = statistic.moved(a[:, None], prices, fixed), 0
        for k, grid in enumerate(after):
            rows, first = values[first : first + len(grid)], first + len(grid)
            # Each side is continued a little way over a break, and not at all beyond the range.
            low, least = np.zeros_like(a), grid[0]
            if k > 0:
                low = statistic.threshold(a, grid[0], fixed)
                least = grid[0] - OVERHANG * (grid[1] - grid[0])
            high, most = np.full_like(a, np.inf), grid[-1]
            if k < len(after) - 1:
                high = statistic.threshold(a, after[k + 1][0], fixed)
                most = grid[-1] + OVERHANG * (grid[-1] - grid[-2])
            ends = np.column_stack([low, high]).clip(moving[:, :1], moving[:, 1:])
            add_piece(grid, rows, moved.clip(least, most), places(ends), sums, squares)
            if side:
                still = np.column_stack([0 * a, a] if side > 0 else [a, np.inf + a])
                still[(a < grid[0]) | (a > grid[-1])] = 0
                add_piece(grid, rows, a[:, None] + 0 * prices, places(still), sums, squares)
        return sums, squares


def _gathered(ends: Array, centre: float, width: float, count: int) -> Array:
    """Return points that are even within `width` of the centre, and geometric beyond."""
    low, high = np.arcsinh((ends - centre) / width)
    return centre + width * np.sinh(np.linspace(low, high, count))
