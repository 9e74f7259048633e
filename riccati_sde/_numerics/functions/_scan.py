"""The scan, which finds what a user's functions do in time, whatever steps a solver takes.

A solver sees a function at a few points of each step, so it cannot notice what lies between.
The scan looks at many times, locates the jumps, and cuts the rest into panels on which one
polynomial explains every value that was seen. A panel that fails is split at a knot of a table,
at a kink, or else in the middle. So the panels zoom in on the tail of a pulse, and are graded at
a singularity.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from ..._base import SINGLE_ROUNDING, Array, Span, nearest_times, time_rounding
from ._breaks import pinpoint
from ._signals import GOLDEN_RATIO, Mixtures, Signals
from ._variation import Variation

SCANNED_TIMES = 2048  # A plain function takes a millisecond or two for so many.
ROUGHLY = 1e-3  # This tolerance serves a scan that only has to show where things happen.
_MOST_PANELS = 1 << 15  # It takes a few seconds for so many.
_MARGIN = 1e-6  # of the span; a function need not be defined at the very ends
_LEAST_FEATURE = 1e-10  # A tighter tol looks as closely as this; sin(1e5 t) has such rounding.
_SUSPECT_SLOPE = 1.5  # An interval so much steeper than a neighbour may hold a jump.
_SUSPECT_CHANGE = 0.1  # So may one that holds this share of the whole range.
_NARROWEST = 8  # No panel is narrower than so many roundings of its time,
_FINEST = 2.0**-900  # nor than this share of the span, which float64 still resolves.
_UNNOTICED = 0.1  # of tol; a narrow panel with a smaller error is not split
_RIPPLE = 0.02  # A signal's spread counts as at least this share of its size.
_STAIRS = 3  # So many jumps of the size of float32's rounding show that a function works in it.
# At a kink, Legendre's coefficients fall as a power, so the last is within these shares of the
# largest and of a middle one. Where a smooth function fails, they fall not at all or fast.
_KINK_DECAY = 0.5, 0.02

_DEGREE = 15  # One panel then follows about two periods.
_NODES, _WEIGHTS = legendre.leggauss(_DEGREE + 1)
_FIT = np.linalg.inv(legendre.legvander(_NODES, _DEGREE))
# A kink between an edge and the first node would go unseen, so the rims are looked at too.
_RIMS = np.array([-1, 1]) * (1 - 2e-5)
_RIM_SHARE = (1 + _NODES[0]) / 10
_AT_RIMS = legendre.legvander(_RIMS, _DEGREE)


def scan(
    signals: Signals | None,
    span: Span,
    tol: float,
    *,
    points: int = SCANNED_TIMES,
    most_panels: int = _MOST_PANELS,
    finest: float = _FINEST,
) -> Variation:
    """Return all that matters for the relative error `tol`. None stands for a constant problem.

    No panel is narrower than the share `finest` of the span.
    """
    if signals is None:
        return Variation(np.array(span))
    knots, known_jumps = (_within(times, span) for times in (signals.knots, signals.jumps))
    times = _scanned_times(span, points, knots)
    mixtures = Mixtures(signals, span, times)
    if not mixtures.first.size:
        return Variation(np.array(span))
    jumps = np.union1d(known_jumps, _find_jumps(mixtures, times, known_jumps))
    panels = _Panels(mixtures, span, times, knots, jumps, tol)
    return panels.refine(most_panels + 2 * len(knots), finest)


def _within(times: Array, span: Span) -> Array:
    start, end = span
    return times[(times - start > time_rounding(start)) & (end - times > time_rounding(end))]


def _scanned_times(span: Span, points: int, knots: Array) -> Array:
    """Return uneven times, on which a periodic function does not look constant."""
    numbers = np.arange(points + 1)
    shares = (numbers + numbers**2 * GOLDEN_RATIO % 1 / 2) / points
    times = span[0] + shares.clip(_MARGIN, 1 - _MARGIN) * (span[1] - span[0])
    if not len(knots):
        return times
    # With a time between every two knots, no feature of a table is missed.
    edges = np.concatenate([span[:1], knots, span[1:]])
    return np.union1d(times, edges[:-1] + GOLDEN_RATIO * np.diff(edges))


def _find_jumps(mixtures: Mixtures, times: Array, known: Array) -> Array:
    """Search the intervals that change most, but for those with a jump that is known."""
    values = mixtures.first
    ranges = np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny)
    changes = np.abs(np.diff(values, axis=0))
    changes[changes <= SINGLE_ROUNDING * np.abs(values).max(axis=0) + mixtures.rounding] = 0
    changes = (changes / ranges).max(axis=1)
    slopes = changes / np.maximum(np.diff(times), np.finfo(float).tiny)
    around = np.pad(slopes, 1, "reflect")
    stands_out = slopes > _SUSPECT_SLOPE * np.minimum(around[:-2], around[2:])
    is_known = np.diff(np.searchsorted(known, times, "right")) > 0
    suspects = np.flatnonzero((stands_out | (changes > _SUSPECT_CHANGE)) & ~is_known)
    found = pinpoint(lambda t: mixtures(t) / ranges, times[suspects], times[suspects + 1], 1)
    return found.places[found.heights > 0]


class _Fit(NamedTuple):
    """Polynomials through some panels. The last axis of each array is the signal."""

    nodes: Array  # (panel, node)
    values: Array  # (panel, node, signal)
    series: Array  # (panel, degree, signal)
    miss: Array  # (panel, signal): the error inside
    rim_miss: Array  # (panel, signal): that next to the edges


class _Finished(NamedTuple):
    """Panels that are not split further."""

    left: Array
    curvature: Array
    sizes: Array
    is_unfinished: Array
    is_singular: Array


class _Cuts(NamedTuple):
    """Where panels were split, and what error each had."""

    times: Array
    widths: Array
    effect: Array
    is_break: Array
    is_jump: Array


class _Panels:
    """Fits polynomials to panels, and splits those that fail, a generation at a time."""

    def __init__(
        self, mixtures: Mixtures, span: Span, times: Array, knots: Array, jumps: Array, tol: float
    ) -> None:
        self._mixtures, self._span, self._length = mixtures, span, span[1] - span[0]
        self._knots, self._jumps, self._tol = knots, jumps, tol
        self._seen_times, self._seen_values = times, mixtures.first
        self._resolution = float(np.clip(tol, _LEAST_FEATURE, SINGLE_ROUNDING))
        # By this width, the tail of a pulse has led to its peak.
        self._fine = self._length / len(times) / (_DEGREE + 1)
        # An error in a noise acts with the root of the time that it lasts.
        self._power = np.where(mixtures.in_noise, 0.5, 1.0)
        self._mass = np.zeros(len(self._power))  # the mean size of each signal, as far as finished
        self._searched = np.empty(0)  # where the search for a break has ended in vain
        self._stairs, self._unresolved = 0, 0.0

    def refine(self, most_panels: int, finest: float) -> Variation:
        edges = np.union1d(self._span, self._jumps)
        left, right = edges[:-1], edges[1:]
        finished: list[_Finished] = []
        cuts: list[_Cuts] = []
        while len(left):
            fit, width = self._fit(left, right), right - left
            share = (width / self._length)[:, None]
            masses, sizes = _WEIGHTS / 2 @ abs(fit.values) * share, abs(fit.values).max(axis=1)
            mean = np.maximum(self._mass + masses.sum(axis=0), 1.0)
            allowed = self._resolution * np.maximum(sizes, mean) + self._mixtures.rounding
            fails = (np.maximum(fit.miss, fit.rim_miss) > allowed).any(axis=1)
            effect = np.maximum(fit.miss, _RIM_SHARE**self._power * fit.rim_miss)
            effect *= share**self._power * self._mixtures.weights
            largest = (effect / mean).max(axis=1)

            matters = (width > self._fine) | (largest * fails.sum() > _UNNOTICED * self._tol)
            narrowest = _NARROWEST * time_rounding((left + right) / 2)
            can_split = width > np.maximum(narrowest, finest * self._length)
            is_wanted = fails & (matters | self._holds_knot(left, right)) & can_split
            is_singular = fails & ~is_wanted
            is_split = is_wanted & (is_wanted.sum() <= most_panels // 2)
            self._unresolved = max(self._unresolved, largest[is_singular].max(initial=0))

            self._mass += masses[~is_split].sum(axis=0)
            curvature = abs(fit.series[:, 2:]).max(axis=1)
            every = _Finished(left, curvature, sizes, is_wanted, is_singular)
            finished.append(_Finished(*(part[~is_split] for part in every)))
            left, right = left[is_split], right[is_split]
            cuts.append(self._cut(left, right, fit.series[is_split], effect[is_split]))
            self._remember(fit.nodes[is_split], fit.values[is_split])
            left = np.column_stack([left, cuts[-1].times]).ravel()
            right = np.column_stack([cuts[-1].times, right]).ravel()
        return self._summary(
            _Finished(*map(np.concatenate, zip(*finished, strict=True))),
            _Cuts(*map(np.concatenate, zip(*cuts, strict=True))),
        )

    def _fit(self, left: Array, right: Array) -> _Fit:
        middle, half = (left + right) / 2, (right - left) / 2
        times = middle[:, None] + half[:, None] * np.append(_NODES, _RIMS)
        times = times.clip(
            np.nextafter(left, np.inf)[:, None], np.nextafter(right, -np.inf)[:, None]
        )
        found = self._mixtures(times.ravel()).reshape(*times.shape, -1)
        values, at_rims = found[:, : len(_NODES)], found[:, len(_NODES) :]
        series = _FIT @ values

        # The polynomial must also explain every value that was seen in its panel before.
        panel = np.searchsorted(left, self._seen_times, "right") - 1
        is_inside = (panel >= 0) & (self._seen_times < right[panel])
        self._seen_times = self._seen_times[is_inside]
        self._seen_values, panel = self._seen_values[is_inside], panel[is_inside]
        shares = np.clip((self._seen_times - middle[panel]) / half[panel], -1, 1)
        predicted = (legendre.legvander(shares, _DEGREE)[:, None] @ series[panel])[:, 0]
        miss = abs(series[:, -2:]).max(axis=1)
        np.maximum.at(miss, panel, abs(predicted - self._seen_values))
        rim_miss = abs(_AT_RIMS @ series - at_rims).max(axis=1)
        return _Fit(times[:, : len(_NODES)], values, series, miss, rim_miss)

    def _remember(self, nodes: Array, values: Array) -> None:
        self._seen_times = np.append(self._seen_times, nodes)
        self._seen_values = np.vstack([self._seen_values, values.reshape(-1, len(self._mass))])

    def _holds_knot(self, left: Array, right: Array) -> Array:
        if not len(self._knots):
            return np.zeros(len(left), bool)
        knots, margin = self._middle_knots(left, right), time_rounding(left, self._span[0])
        return (knots - left > margin) & (right - knots > margin)

    def _middle_knots(self, left: Array, right: Array) -> Array:
        return self._knots[nearest_times((left + right) / 2, self._knots)]

    def _cut(self, left: Array, right: Array, series: Array, effect: Array) -> _Cuts:
        """Choose where to split panels. Any place would do, but a break saves many halvings."""
        times, is_break = (left + right) / 2, self._holds_knot(left, right)
        is_jump = np.zeros(len(left), bool)
        if is_break.any():
            times[is_break] = self._middle_knots(left, right)[is_break]
        was_searched = np.searchsorted(self._searched, right) > np.searchsorted(
            self._searched, left
        )
        tried = np.flatnonzero(~is_break & ~was_searched & _may_have_kink(series))
        if len(tried) and self._stairs < _STAIRS:
            # Unequal rims keep the search off round times, at which a function may be singular.
            rim = (1 + _RIMS[0]) / 2 * (right - left)[tried]
            lows, highs = left[tried] + GOLDEN_RATIO * rim, right[tried] - rim
            found = pinpoint(self._mixtures, lows, highs, 2)
            is_stair = (found.heights > 0) & (found.heights < SINGLE_ROUNDING * len(self._mass))
            is_near_edge = np.minimum(found.places - lows, highs - found.places) < rim
            is_found = found.is_break & ~is_stair & ~is_near_edge
            times[tried[is_found]] = found.places[is_found]
            is_break[tried], is_jump[tried] = is_found, is_found & (found.heights > 0)
            self._searched = np.union1d(self._searched, found.places[is_near_edge])
            self._stairs += is_stair.sum()
            if self._stairs >= _STAIRS:
                self._resolution = SINGLE_ROUNDING
        return _Cuts(times, (right - left) / 2, effect, is_break, is_jump)

    def _summary(self, panels: _Finished, cuts: _Cuts) -> Variation:
        order, mean = np.argsort(panels.left), np.maximum(self._mass, 1.0)
        noise = (panels.sizes / mean)[order][:, self._mixtures.in_noise]
        matters = (cuts.effect / mean).max(axis=1, initial=0) > _UNNOTICED * self._tol
        is_kink, is_feature = cuts.is_break & ~cuts.is_jump, matters & ~cuts.is_break
        first = self._mixtures.first
        spread = np.abs(first - first.mean(axis=0))[1:-1].mean(axis=0)
        # The panels know the mass of a pulse that the first times only touched.
        spread = spread.clip(self._mass - 1, 2 * self._mass) + _RIPPLE * self._mass
        return Variation(
            edges=np.append(panels.left[order], self._span[1]),
            jumps=np.union1d(self._jumps, cuts.times[cuts.is_jump]),
            kinks=np.sort(cuts.times[is_kink]),
            sharp_kinks=np.sort(cuts.times[is_kink & matters]),
            curvature=(panels.curvature / mean).max(axis=1)[order],
            noise=noise.max(axis=1) if noise.size else np.ones(len(order)),
            is_unfinished=panels.is_unfinished[order],
            is_singular=panels.is_singular[order],
            feature_times=cuts.times[is_feature],
            feature_widths=cuts.widths[is_feature],
            unresolved=self._unresolved,
            signals=self._mixtures,
            spread=spread + np.finfo(float).tiny,
        )


def _may_have_kink(series: Array) -> Array:
    """Tell from the decay of Legendre's coefficients, over (panel, degree, signal)."""
    sizes = np.abs(series)
    last, middle = sizes[:, -2:].max(axis=1), sizes[:, -8:-4].max(axis=1)
    falls = last < _KINK_DECAY[0] * sizes[:, 2:].max(axis=1)
    is_slow = last > _KINK_DECAY[1] * middle
    return (falls & is_slow & (last > _LEAST_FEATURE / 100 * sizes.max(axis=1))).any(axis=1)
