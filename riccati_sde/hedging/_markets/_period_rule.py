"""The times at which the error of continuous trading is sampled, and their weights."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre
from scipy.special import roots_legendre

from ..._base import EPSILON, Array
from ..._numerics import Variation
from ._timeline import PANEL_POINTS, Timeline


class PeriodRule:
    """Gauss's rule for a period, whose `times` run backward and include both ends, with weight 0.

    A kink of the payoff is smoothed in proportion to the root of the variance that is left until
    the time of the `payment`. So the rule is that for this root, which it maps to [-1, 1].
    """

    def __init__(
        self, timeline: Timeline, start: float, end: float, payment: float, count: int
    ) -> None:
        self._variation, self._start, self._end = timeline.variation, start, end
        at_start, at_end, at_payment = timeline.clock(np.array([start, end, payment]))
        spent = max(at_end - at_start, EPSILON * timeline.maturity)
        # This is the root of the variance that is left at the end, in units of the period's own.
        self._low = np.sqrt((at_payment - at_end) / spent)
        self._range = 1 / (np.hypot(1, self._low) + self._low)
        self._points, weights = roots_legendre(count)
        roots = self._low + self._range * (self._points + 1) / 2
        self.times = np.concatenate([[end], self._times_at(self._points), [start]])
        self.weights = np.pad((end - start) * self._range * roots * weights, 1)

    def weights_with(self, function: Callable[[Array], Array]) -> Array:
        """Return the weights for a smooth integrand times each column of a rough function.

        The function is replaced by its nearest polynomial, which is product integration.
        """
        edges = self._variation.edges
        edges = edges[(self._start < edges) & (edges < self._end)]
        if not len(edges):
            return self.weights[:, None] * np.pad(function(self.times[1:-1]), ((1, 1), (0, 0)))
        shares = (self._end - edges) / (self._end - self._start)
        rises = shares / (np.sqrt(shares + self._low**2) + self._low)
        panels = Variation(np.union1d((2 * rises / self._range - 1).clip(-1, 1), [-1, 1]))
        cuts = np.concatenate([[-1], self._points, [1]])
        points, weights, _ = panels.quadrature(cuts, PANEL_POINTS)
        values = function(self._variation.inside(self._times_at(points)))
        orders = np.arange(len(self._points))
        series = ((orders + 0.5) * legendre.legvander(points, orders[-1])).T * weights @ values
        return self.weights[:, None] * (legendre.legvander(cuts, orders[-1]) @ series)

    def _times_at(self, points: Array) -> Array:
        rises = self._range * (points + 1) / 2
        return self._end - (self._end - self._start) * rises * (rises + 2 * self._low)
