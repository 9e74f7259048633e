"""The grids that `tol` chooses from: equal steps, or steps graded by the coefficients."""

import math
from abc import ABC, abstractmethod

import numpy as np

from ..._base import SINGLE_EPSILON, Array, Span, even_times, snapped, time_rounding
from ..._numerics import Variation
from ...noise import FINEST_LEVEL, Brownian, fewest_steps_dividing, fewest_steps_through
from .._model import Model
from .._options import RunOptions
from ._sample import covering_sample

_MILD = 4  # Where the wanted density stays below this times its mean, equal steps do as well.
_CHEAP_UNIT = 16  # So few equal steps are worth taking for the sake of round times.
_EARLY = 1 / 64  # of the span; a time saved this early needs steps on its own scale
_TRANSIENT = 8  # times the later rate; equal steps that suit such a start are mostly wasted
_SHORTEST_TRANSIENT = 2.0**-100  # of the span, which the Brownian tree still resolves
_PROBED_STARTS = 32  # whose rates are looked at, the most extreme among them
_CELLS_IN_PANEL = 4  # The wanted density is taken to be constant in each of so many cells.
_MOST_RATES = 1024  # In more cells than this, the coefficients' rates are interpolated.
_MARGIN = 1e-7  # A ratio that should be whole may be computed as this much more.
_SEARCHED = 1e-4  # A kink that is off its node by this share of a step does no harm.


class Grids(ABC):
    """A grid for each count from `least` on that `fitting` returns, finer as it grows."""

    least = 1

    @abstractmethod
    def fitting(self, wanted: float) -> int:
        """Return the least count from `wanted` on that has a grid of its own."""

    @abstractmethod
    def pilot(self, count: int) -> int | Array:
        """Return the number of equal steps, or the times, on which the error is measured."""

    def final(self, count: int) -> int | Array:
        """Return steps that are at least as good, and fit the noise of the run."""
        return self.pilot(count)


class EqualGrids(Grids):
    """Multiples of `unit` that divide the `available` steps of the caller's noise.

    Without those, a unit that is a power of two keeps to such counts, since a seed gives them all
    one Wiener path.
    """

    def __init__(self, unit: int, least: float, available: int | None) -> None:
        self.unit, self._available = unit, available
        self.least = self.fitting(least)

    @property
    def keeps_the_path(self) -> bool:
        """Whether the run's noise has the same Wiener paths on all these grids."""
        return self._available is not None or self.unit.bit_count() == 1

    def fitting(self, wanted: float) -> int:
        if self._available is None and self.keeps_the_path:
            return _power_of_two(max(wanted, self.unit))
        return self.unit * math.ceil(wanted / self.unit)

    def pilot(self, count: int) -> int:
        return count

    def final(self, count: int) -> int:
        if self._available is None:
            return count
        return fewest_steps_dividing(self._available, count, self.unit)


class GradedGrids(Grids):
    """Halves the span until no step holds more than 1 / count of the density, or hides a feature.

    The nodes are then those of the Brownian tree, and cheap. The saved times, the jumps and the
    sharp kinks are added.
    """

    def __init__(
        self,
        cells: Array,
        density: Array,
        variation: Variation,
        saved: Array,
        noise: Brownian | None,
        equal: EqualGrids | None,
    ) -> None:
        self._cells, self._noise, self._equal = cells, noise, equal
        self._variation, self._saved = variation, saved
        self._cumulative = np.append(0, np.cumsum(density * np.diff(cells)))
        self._cumulative /= self._cumulative[-1]
        self._is_uniform = np.ptp(density) <= _MARGIN
        # Up to this count, the fixed times alone are close enough together.
        shares = np.diff(np.interp(self._with_fixed(cells[[0, -1]]), cells, self._cumulative))
        self.least = self._unsplit = _power_of_two(1 / shares.max() + _MARGIN) // 2

    def fitting(self, wanted: float) -> int:
        return _power_of_two(wanted) if self._is_uniform else math.ceil(wanted)

    def pilot(self, count: int) -> int | Array:
        return self._with_fixed(self._halved(count))

    def final(self, count: int) -> int | Array:
        times = self._halved(count)
        steps = math.ceil((times[-1] - times[0]) / np.diff(times).min() - _MARGIN)
        if self._equal is not None and self._equal.unit <= steps:
            return self._equal.final(self._equal.fitting(steps))
        if self._noise is not None:  # On its own nodes, the object keeps its areas.
            origin, end = self._noise.t_span
            h, gaps = (end - origin) / self._noise.steps, np.diff(times)
            grain = h * np.minimum(1, 2.0 ** np.floor(np.log2(np.minimum(gaps[1:], gaps[:-1]) / h)))
            times[1:-1] = origin + np.round((times[1:-1] - origin) / grain) * grain
        return self._with_fixed(np.unique(times))

    def _halved(self, count: int) -> Array:
        start, end = self._cells[[0, -1]]
        shares, left = [np.array([0.0, 1.0])], np.zeros(1)
        places, longest = self._variation.feature_times, self._variation.feature_widths
        for level in range(FINEST_LEVEL):
            width = 2.0**-level
            first, last = (start + (end - start) * share for share in (left, left + width))
            before, after = (np.interp(t, self._cells, self._cumulative) for t in (first, last))
            split = ((after - before) * count > 1 + _MARGIN) & (count > self._unsplit)
            hidden = np.sort(places[longest * (1 + _MARGIN) < width * (end - start)])
            split |= np.searchsorted(hidden, last, "right") > np.searchsorted(hidden, first)
            split &= last - first > 4 * time_rounding(last, start)
            if not split.any():
                break
            shares.append(left[split] + width / 2)
            left = np.append(left[split], shares[-1])
        times = start + (end - start) * np.sort(np.concatenate(shares))
        times[-1] = end
        return times

    def _with_fixed(self, times: Array) -> Array:
        """Add the fixed times. Of two that differ by rounding, an end or a fixed one stays."""
        nodes = times[[0, -1]]
        # A kink that was searched for is known less precisely than a time that was given.
        given = np.union1d(self._saved, times)
        kinks = snapped(self._variation.sharp_kinks, given, _SEARCHED * np.diff(given).min())
        for candidates in (self._saved, self._variation.jumps, kinks, times):
            after = np.searchsorted(nodes, candidates).clip(1, len(nodes) - 1)
            gap = np.minimum(candidates - nodes[after - 1], nodes[after] - candidates)
            nodes = np.union1d(nodes, candidates[gap > time_rounding(candidates, times[0])])
        return nodes


class SplitGrids(GradedGrids):
    """A power of two of equal steps, split at fixed times that are nodes of `equal` ones.

    The pilot's paths are its own, so it takes those equal steps, which are cheaper and no shorter.
    """

    def __init__(self, span: Span, variation: Variation, saved: Array, equal: EqualGrids) -> None:
        super().__init__(np.array(span), np.ones(1), variation, saved, None, None)
        self._unit = equal.unit
        fixed_steps = len(self._with_fixed(np.array(span))) - 1
        if fixed_steps < equal.least:
            self.least = self.fitting(equal.least)

    def pilot(self, count: int) -> int:
        return self._unit * max(1, count // self._unit)


def _power_of_two(least: float) -> int:
    return 1 << (max(math.ceil(least), 1) - 1).bit_length()


def choose_grids(
    model: Model, options: RunOptions, variation: Variation, saved: Array, is_observed: bool
) -> Grids:
    """Return equal steps wherever they are about as good, since they are cheaper and replay."""
    (start, end), noise = model.span, options.noise
    assert noise is None or isinstance(noise, Brownian)
    cells, density = _density(model, variation, saved)
    least = (end - start) / variation.feature_widths.min(initial=end - start)
    is_mild = density.max() <= _MILD and least <= _MILD * (len(variation.edges) + _CHEAP_UNIT)
    fixed = np.concatenate([saved, variation.jumps, variation.sharp_kinks])
    equal = _equal_grids(model, options, fixed, least) if is_mild else None
    if equal and equal.unit <= max(_CHEAP_UNIT, 2 * len(fixed)):
        if equal.keeps_the_path:
            return equal
        if not is_observed:  # A sum is more accurate on equal steps, so those would flatter it.
            return SplitGrids(model.span, variation, saved, equal)
    density = np.ones_like(density) if is_mild else density
    equal = equal if equal and equal.keeps_the_path else None
    return GradedGrids(cells, density, variation, saved, noise, equal)


def available_steps(model: Model, options: RunOptions) -> int | None:
    """Return how many steps the caller's `Brownian` has in the span."""
    if not isinstance(options.noise, Brownian):
        return None
    return options.grid(model.noises, model.span, None).steps


def _equal_grids(
    model: Model, options: RunOptions, nodes: Array, least: float
) -> EqualGrids | None:
    start, end = model.span
    unit = fewest_steps_through(nodes, model.span)
    available = available_steps(model, options)
    if unit is None or (available or unit) % unit:
        return None
    # A time is moved to its node, so it may be off by no more than float32 would make it.
    nearest = even_times(model.span, unit, np.rint((nodes - start) / (end - start) * unit))
    slack = SINGLE_EPSILON * (nodes - start) + time_rounding(nodes)
    return EqualGrids(unit, least, available) if (abs(nodes - nearest) <= slack).all() else None


def _density(model: Model, variation: Variation, saved: Array) -> tuple[Array, Array]:
    """Return cells, and the steps wanted in each for a unit of time, with a mean of 1.

    Equal shares go to the coefficients' curvature, to their rates, and to an early stretch: that up
    to an early saved time, or that in which a fast start slows down.
    """
    (start, end), edges = model.span, variation.edges
    parts = np.arange(_CELLS_IN_PANEL) / _CELLS_IN_PANEL
    cells = np.append(edges[:-1, None] + np.diff(edges)[:, None] * parts, end)
    first = saved[saved > start].min(initial=end) - start
    first = min(np.inf if _are_spread(saved) else first, _transient(model))
    if is_early := first < _EARLY * (end - start):
        doublings = math.ceil(math.log2((end - start) / first))
        cells = np.append(cells, start + (end - start) * 2.0 ** -np.arange(1, doublings + 1))
    cells = np.unique(cells)
    middles, widths = (cells[1:] + cells[:-1]) / 2, np.diff(cells) / (end - start)
    panel = np.searchsorted(edges, middles).clip(1, len(edges) - 1) - 1
    some = middles[:: -(-len(middles) // _MOST_RATES)]
    rates = np.interp(middles, some, model.rates(some) * (end - start) + 1) if model.varies else 1
    shares = [rates * np.sqrt(variation.noise[panel]) + 1]
    if variation.curvature.any():  # An error of width^5 in a step is spread best by a fifth root.
        lengths = np.diff(edges) / (end - start)
        shares.append(((lengths * variation.curvature) ** (1 / 5) / lengths)[panel])
    if is_early:
        shares.append(1 / (middles - start + first))
    return cells, np.mean([share / (share @ widths) for share in shares], axis=0)


def _transient(model: Model) -> float:
    """Return the time in which the fastest start changes, if the solution is much slower later.

    A drift that grows faster than linearly then has a rate of about 1 / (that + the time since).
    """
    start, end = model.span
    with np.errstate(all="ignore"):
        first, later = model.own_rates(covering_sample(model.starts, _PROBED_STARTS).starts.values)
    if not first > _TRANSIENT * later:
        return np.inf
    return max(1 / first, float(time_rounding(start)), (end - start) * _SHORTEST_TRANSIENT)


def _are_spread(times: Array) -> bool:
    gaps = np.diff(times)
    return len(gaps) * _EARLY >= 1 / 2 and gaps.max() <= _MILD * gaps.min()
