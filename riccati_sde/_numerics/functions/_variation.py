"""What the scan found: the jumps and kinks of a problem's functions, and the panels between."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np
from numpy.polynomial import legendre

from ..._base import EPSILON, Array, Span


def _no_times() -> Array:
    return np.empty(0)


def _no_signals(times: Array) -> Array:
    return np.empty((len(times), 0))


@dataclass(frozen=True)
class Variation:
    """On each panel between the `edges`, one polynomial explains all the values that were seen.

    Attributes
    ----------
    edges
        They include the ends of the span, the jumps and the kinks.
    jumps, kinks
        A jump is given as the first number to its right.
    sharp_kinks
        Those of the kinks that a grid must have as nodes, for the tolerance of the scan.
    curvature, noise
        For each panel: its departure from a straight line, and its largest diffusion. Both are
        relative to the mean sizes of the signals.
    is_unfinished, is_singular
        For each panel: whether it still failed when the budget ran out; and whether it fails,
        but is too narrow to matter or to split.
    feature_times, feature_widths
        A step that holds one of these times must be no longer than its width.
    unresolved
        A bound on the relative error that the singular panels cause.
    signals, spread
        The function from times to the numbers that were watched, over (time, signal), and how
        far each is from its mean on average.
    """

    edges: Array
    jumps: Array = field(default_factory=_no_times)
    kinks: Array = field(default_factory=_no_times)
    sharp_kinks: Array = field(default_factory=_no_times)
    curvature: Array = field(default_factory=lambda: np.zeros(1))
    noise: Array = field(default_factory=lambda: np.ones(1))
    is_unfinished: Array = field(default_factory=lambda: np.zeros(1, bool))
    is_singular: Array = field(default_factory=lambda: np.zeros(1, bool))
    feature_times: Array = field(default_factory=_no_times)
    feature_widths: Array = field(default_factory=_no_times)
    unresolved: float = 0.0
    signals: Callable[[Array], Array] = _no_signals
    spread: Array = field(default_factory=_no_times)

    @property
    def span(self) -> Span:
        return float(self.edges[0]), float(self.edges[-1])

    @property
    def varies(self) -> bool:
        return len(self.spread) > 0

    @property
    def breaks(self) -> Array:
        """The jumps and the kinks together."""
        return np.union1d(self.jumps, self.kinks)

    def mirrored(self) -> Self:
        """Return the variation in the time -t."""
        return replace(
            self,
            edges=0.0 - self.edges[::-1],
            jumps=-self.jumps[::-1],
            kinks=-self.kinks[::-1],
            sharp_kinks=-self.sharp_kinks[::-1],
            curvature=self.curvature[::-1],
            noise=self.noise[::-1],
            is_unfinished=self.is_unfinished[::-1],
            is_singular=self.is_singular[::-1],
            feature_times=-self.feature_times,
            signals=lambda times: self.signals(0.0 - times),
        )

    def samples(self, count: int, most: int = 64) -> Array:
        """Return times that show what the functions do: even ones, and some in every panel.

        Of more than `most` panels, those in which the signals are largest or least are taken.
        """
        middles = (self.edges[:-1] + self.edges[1:])[~self.is_singular] / 2
        if len(middles) > most:
            ranks = np.argsort(self.signals(middles), axis=0)
            extremes = ranks[np.linspace(0, len(middles) - 1, most // ranks.shape[1]).astype(int)]
            middles = middles[np.unique(extremes)]
        return np.union1d(self.inside(np.linspace(*self.span, count)), middles)

    def inside(self, times: Array) -> Array:
        """Return the times, with the ends of the span moved in, since those may be singular."""
        start, end = self.span
        first, last = (max(np.spacing(abs(t)), EPSILON**2 * (end - start)) for t in (start, end))
        first = (self.edges[1] - start) / 2 if self.is_singular[0] else first
        last = (end - self.edges[-2]) / 2 if self.is_singular[-1] else last
        return np.clip(times, start + first, end - last)

    def quadrature(self, cuts: Array, points: int) -> tuple[Array, Array, Array]:
        """Return Gauss's rule for each interval between the cuts, split at the panels' edges.

        The result is its times, its weights, and the number of the interval of each.
        """
        inner = self.edges[(cuts[0] < self.edges) & (self.edges < cuts[-1])]
        parts = np.union1d(cuts, inner)
        nodes, weights = legendre.leggauss(points)
        halves = np.diff(parts)[:, None] / 2
        times = parts[:-1, None] + halves * (1 + nodes)
        intervals = np.searchsorted(cuts, parts[:-1], "right") - 1
        return times.ravel(), (halves * weights).ravel(), intervals.repeat(points)
