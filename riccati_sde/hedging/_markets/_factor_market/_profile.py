"""What a stored table tells of the times between the rows of a hedge."""

import numpy as np

from ...._base import Array, nudged
from ._tabulation import TableRow, is_marker

_WEAKEST = 0.1  # Tracking that is below this share of the present one tells nothing of L's slope.


class TableProfile:
    """`coefficients` is over (cell, field of TableRow, node), and the cells start at `times`."""

    def __init__(
        self, times: Array, nodes: Array, coefficients: Array, growth: float, maturity: float
    ) -> None:
        self._nodes, self._coefficients, self._growth = nodes, coefficients, growth
        self._cuts, marks = np.append(times, maturity), is_marker(times)
        self._middles = np.where(marks, times, (times + self._cuts[1:]) / 2)
        self.breaks = times[:-1][marks[:-1] & ~marks[1:]]
        variance = TableRow(*coefficients.swapaxes(0, 1)).variance
        widths = np.diff(self._cuts)
        totals = widths @ variance
        spent = widths * (variance @ (1 / np.where(totals > 0, totals, np.inf)))
        self._clock = np.append(0, spent.cumsum()) * (maturity / spent.sum())

    def clock(self, times: Array | float) -> Array:
        return np.interp(times, self._cuts, self._clock)

    def correct(
        self, time: float, rows: Array, weights: Array, y: Array, tracking: Array, feedback: Array
    ) -> tuple[Array, Array]:
        """The feedback is mu / sigma^2 + tracking (log L)_y, and only L is smooth in time."""
        myopic, follows = self._ratios(np.append(rows, time))

        def at_states(table: Array) -> tuple[Array, Array]:
            """Return what the rows make of a ratio, and how far that is from its present value."""
            blend = weights @ table[:-1]
            return np.interp(y, self._nodes, blend), np.interp(y, self._nodes, table[-1] - blend)

        blended_myopic, myopic_change = at_states(myopic)
        _, tracking_change = at_states(follows)
        is_telling = np.abs(tracking) > _WEAKEST * np.abs(tracking_change)
        slope = (feedback - blended_myopic) / np.where(is_telling, tracking, np.inf)
        return tracking + tracking_change, feedback + myopic_change + tracking_change * slope

    def _ratios(self, times: Array) -> tuple[Array, Array]:
        """Return mu / sigma^2 and rho c / sigma just after these times, over (time, node)."""
        times, middles = nudged(times, 1), self._middles
        cells = middles[1:-1].searchsorted(times, "right")
        shares = (times - middles[cells]) / (middles[cells + 1] - middles[cells])
        # The ratios are formed first, as they stay finite where a volatility is singular.
        row = TableRow(*np.moveaxis(self._coefficients[np.array([cells, cells + 1])], 2, 0))
        variance = np.where(row.variance > 0, row.variance, np.inf)
        ratios = np.array(
            [
                (row.drift - self._growth) / variance,
                row.correlation * np.sqrt(row.spread / variance),
            ]
        )
        before, after = ratios.swapaxes(0, 1)
        myopic, tracking = before + shares[:, None] * (after - before)
        return myopic, tracking
