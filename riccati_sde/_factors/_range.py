"""How far a diffusion factor can travel, and a grid that covers the way."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from .._base import Array, Span
from .._numerics import ROUGHLY, SCANNED_TIMES, Variation, call, coefficient_signals, scan
from ._factor import Motion

REST_MARGIN = 1e-2  # A factor that does not move gets a grid this share of its size wide.
_EVEN_TIMES = 17  # The worst case over the horizon is taken at so many times,
_BURSTS = 16  # and at up to so many more, where a coefficient is briefly larger.
_ATYPICAL = 3.0  # A value that is so many times the mean around its time belongs to a burst.

# The local scale is sampled this near to the ends of each side, since it may vanish there.
_NEAREST = 1e-12
_DRIFT_SHARE = 0.05  # The drift counts this much in the local scale, beside the diffusion.
_LEAST_SCALE = 1e-3  # No local scale is below this share of that at the start.

# A march is the way from the start to one edge. These steps are shares of the whole way.
_FIRST_STEP, _LONGEST_STEP, _STEP_AT_JUMP = 2.5e-5, 1 / 40, 1e-3
_SHORTEST_STEP = 1e-11  # of the way so far; a march that needs a shorter step is blocked
_MOST_STEPS, _FARTHEST = 5000, 1e60  # Beyond these, the factor explodes.
_KEPT_VARIANCE = 0.7  # A step that keeps this share of the variance cannot have jumped a zero.
_NO_VARIANCE, _NO_DRIFT = 1e-4, 1e-6  # These shares of their values at the start count as zero.
_BOUNDARY_ACCURACY = 1e-9  # A boundary is located to this share of its distance,
_BOUNDARY_OFFSET = 1e-8  # and coefficients are read this far inside it.
_SECANT_STEPS = 12  # Each goes nine tenths of the way to the boundary.


class Edge(NamedTuple):
    """One end of a range. At a boundary the diffusion vanishes, and the factor cannot pass."""

    value: float
    is_boundary: bool = False


class _Rates(NamedTuple):
    """The drift away from the start, and the variance rate. Both are NaN outside the domain."""

    outward: float
    variance: float


class FactorRange:
    """Explores the factor's coefficients, taking the worst case over the horizon."""

    def __init__(self, motion: Motion, span: Span, *, points: int = SCANNED_TIMES) -> None:
        """The scan of coefficients that use the time looks at so many `points`."""
        self.motion, self.length = motion, span[1] - span[0]
        cover = np.array(motion.cover)
        self.times, self._burst_shares = np.array(span[:1]), np.empty(0)
        if motion.uses_time(cover):
            # A drift towards the start vanishes there, so it is watched beside the start too.
            signals = coefficient_signals(span, motion.coefficients, _around(motion, span))
            self._choose_times(scan(signals, span, ROUGHLY, points=points))
        for t in self.times:
            motion.at(t, cover)

    def _choose_times(self, variation: Variation) -> None:
        """Take even times, and then the middles of the panels that those would miss most."""
        even = _typical(variation, variation.inside(np.linspace(*variation.span, _EVEN_TIMES)))
        middles = (variation.edges[:-1] + variation.edges[1:]) / 2
        shares = np.diff(variation.edges) / self.length
        usual, seen = variation.signals(even), variation.signals(middles)
        excess = np.maximum(seen - usual.max(axis=0), usual.min(axis=0) - seen)
        missed = excess.clip(0).max(axis=1, initial=0) * shares
        bursts = np.argsort(-missed)[:_BURSTS]
        bursts = bursts[missed[bursts] > ROUGHLY]
        self.times = np.append(even, middles[bursts])
        if len(bursts):  # They stand for the lesser ones too.
            self._burst_shares = shares[bursts] * missed.sum() / missed[bursts].sum()

    def _worst(self, values: Array) -> Array:
        """Return the largest over the even times, plus what the bursts add to it on average."""
        usual, bursts = np.split(values, [len(values) - len(self._burst_shares)])
        largest = usual.max(axis=0)
        return largest + self._burst_shares @ np.maximum(bursts - largest, 0)

    def reach(self, deviations: float, edges: tuple[Edge, Edge] | None = None) -> tuple[Edge, Edge]:
        """Return the range that is as hard to leave as so many deviations of a Gaussian."""
        low, high = edges or map(Edge, self.motion.cover)
        return self._march(low, -1, deviations), self._march(high, 1, deviations)

    def grid(self, low: float, high: float, intervals: int) -> Array:
        """Return nodes that include the start, spaced by how far the factor moves from each."""
        start = self.motion.start
        fractions = np.geomspace(_NEAREST, 0.5, 200)
        fractions = np.concatenate([[0], fractions, 1 - fractions[-2::-1], [1]])
        sides = [np.unique(a + (b - a) * fractions) for a, b in [(low, start), (start, high)]]
        y, at_start = np.clip(np.concatenate(sides), low, high), len(sides[0])
        drift, diffusion = zip(*(self.motion.at(t, y) for t in self.times), strict=True)
        spread = np.sqrt(self._worst(np.square(diffusion).sum(axis=-1)) * self.length)
        scale = np.hypot(spread, _DRIFT_SHARE * self.length * self._worst(np.abs(drift)))
        scale = np.hypot(scale, (_LEAST_SCALE if spread.any() else 1) * scale[at_start])
        if scale.min() == 0:
            scale += _LEAST_SCALE * scale.max() or 1.0
        position = cumulative_trapezoid(1 / scale, y, initial=0)
        middle = position[at_start]
        below = int(np.clip(round(intervals * middle / position[-1]), 1, intervals - 1))
        lower = np.linspace(0, middle, below + 1)[1:-1]
        upper = np.linspace(middle, position[-1], intervals - below + 1)[1:-1]
        inner = np.interp(np.concatenate([lower, upper]), position, y)
        return np.unique([low, start, high, *inner])

    def _rates(self, y: float, direction: int) -> _Rates:
        drift, diffusion = self.motion.drift.given, self.motion.diffusion.given
        point, undefined = np.float64(y), _Rates(np.nan, np.nan)
        try:
            with np.errstate(all="ignore"):
                drifts = np.array([np.ravel(call(drift, "", t, point))[0] for t in self.times])
                variances = np.array(
                    [np.square(call(diffusion, "", t, point)).sum() for t in self.times]
                )
        except (ValueError, ArithmeticError):
            return undefined
        if np.iscomplexobj(variances) or not np.isfinite([drifts, variances]).all():
            return undefined
        if len(self._burst_shares):
            return _Rates(float(self._worst(direction * drifts)), float(self._worst(variances)))
        return _Rates(float(np.max(direction * drifts)), float(variances.max()))

    def _march(self, edge: Edge, direction: int, deviations: float) -> Edge:
        """Follow the likeliest path outwards until its time or its improbability is spent.

        By the theory of large deviations, that path has the speed sqrt(drift^2 + c variance), and
        its log probability falls at the rate (speed - drift)^2 / (2 variance).
        """
        if edge.is_boundary:
            return edge
        y, spent, step = edge.value, 0.0, 0.0
        here = self._rates(y, direction)
        if _cannot_pass(here):
            return self._at_rest(y, direction)
        for _ in range(_MOST_STEPS):
            speed = np.sqrt(here.outward**2 + deviations**2 * here.variance / self.length)
            rate = 1 / self.length
            if here.outward < 0:
                rate = max(rate, (speed - here.outward) ** 2 / (here.variance * deviations**2))
            way = speed / rate
            step = min(_LONGEST_STEP * way, 2 * step or _FIRST_STEP * way)
            while True:
                ahead = self._rates(y + direction * step, direction)
                # Against the drift, a step must never jump a point where the diffusion vanishes.
                keeps_variance = _KEPT_VARIANCE * here.variance <= ahead.variance
                is_safe = np.isfinite(ahead.variance) and (ahead.outward > 0 or keeps_variance)
                is_smooth = abs(ahead.outward - here.outward) <= speed / 2
                is_at_jump = step < _STEP_AT_JUMP * way
                if is_safe and (is_smooth or is_at_jump):
                    break
                step /= 2
                if step <= _SHORTEST_STEP * abs(y - self.motion.start) or y + direction * step == y:
                    return self._blocked(y, direction, ahead)
            here = ahead
            # The faster end of the step sets its duration, so that the range errs on the wide side.
            spent += step * rate / max(speed, here.outward)
            y += direction * step
            if spent >= 1 or _cannot_pass(here):
                return self._boundary_near(y, direction) or Edge(y)
            if abs(y) > _FARTHEST:
                break
        if abs(y) < abs(edge.value):
            return Edge(y)
        raise ValueError(
            f"The factor grows too fast for a grid: it can pass y = {y:.3g} within the horizon. "
            "Shorten the horizon, or model the factor's logarithm."
        )

    def _at_rest(self, y: float, direction: int) -> Edge:
        """The factor cannot pass y. A margin is added, unless nothing is defined beyond it."""
        inward = abs(self._rates(y, -direction).outward)
        margin = direction * REST_MARGIN * (inward * self.length or abs(y) or 1.0)
        beyond, behind = (self._rates(y + side * margin, direction) for side in (1, -1))
        if beyond.variance == behind.variance == 0:
            return Edge(y + margin)
        return Edge(y, is_boundary=True)

    def _blocked(self, y: float, direction: int, ahead: _Rates) -> Edge:
        here, at_start = self._rates(y, direction), self._rates(self.motion.start, direction)
        has_vanished = here.variance <= _NO_VARIANCE * at_start.variance
        if np.isfinite(ahead.variance):
            boundary = self._boundary_near(y, direction)
            if boundary or has_vanished:
                return boundary or Edge(y)
            # The diffusion drops here, but does not vanish.
            beyond = y + direction * _BOUNDARY_ACCURACY * (abs(y) or 1)
            return self._march(Edge(beyond), direction, 6.0)
        if has_vanished and here.outward <= _NO_DRIFT * abs(at_start.outward):
            return self._boundary_near(y, direction) or Edge(y)
        raise ValueError(
            f"The factor can reach y = {y:.6g}, beyond which its drift or diffusion is not "
            "finite. At a boundary the diffusion must vanish and the drift must not point out."
        )

    def _boundary_near(self, y: float, direction: int) -> Edge | None:
        """Return a square-root boundary just beyond y, where the variance has a simple zero."""
        distance = abs(y - self.motion.start)
        if distance == 0:
            return None
        behind = y - direction * _NO_VARIANCE * distance
        first = variance = self._rates(y, direction).variance
        before = self._rates(behind, direction).variance
        for _ in range(_SECANT_STEPS):
            if not 0 < variance < before:
                return None
            gap = variance * abs(y - behind) / (before - variance)
            if gap > distance / 4:
                return None
            has_vanished = variance < 10 * _NO_VARIANCE * first or variance == first
            if gap < _BOUNDARY_ACCURACY * distance and has_vanished:
                digits = 8 - int(np.floor(np.log10(distance)))
                return Edge(round(y + direction * gap, digits) + 0.0, is_boundary=True)
            behind, before = y, variance
            y += direction * 0.9 * gap
            variance = self._rates(y, direction).variance
        return None


def _typical(variation: Variation, times: Array) -> Array:
    """Drop the times that fall on a burst or a singularity, as if that lasted for ever."""
    cuts = np.union1d(variation.span, (times[:-1] + times[1:]) / 2)
    points, weights, cells = variation.quadrature(cuts, 2)
    sizes = np.abs(variation.signals(points)) * (weights / np.diff(cuts)[cells])[:, None]
    means = np.add.reduceat(sizes, cells.searchsorted(np.arange(len(times))))
    is_burst = (np.abs(variation.signals(times)) > _ATYPICAL * np.maximum(means, 1)).any(axis=1)
    return times if is_burst.all() else times[~is_burst]


def _cannot_pass(rates: _Rates) -> bool:
    return rates.variance == 0 and rates.outward <= 0


def _around(motion: Motion, span: Span) -> Array:
    """Return the values that the factor must cover, and a neighbour at which it is defined."""
    cover = np.unique(motion.cover)
    for side in (1, -1):
        values = np.append(cover, motion.start + side * REST_MARGIN * (abs(motion.start) or 1))
        try:
            motion.at(sum(span) / 2, values)
        except (ValueError, TypeError, ArithmeticError):
            continue
        return values
    return cover


def inside(y: Array, edges: tuple[Edge, Edge], scale: float) -> Array:
    """Clip y to a range, and keep it slightly inside any boundary.

    On a square-root boundary R + sum D'PD can vanish although the gain has a limit.
    """
    low, high = edges
    offset = _BOUNDARY_OFFSET * scale
    first = low.value + offset if low.is_boundary else low.value
    last = high.value - offset if high.is_boundary else high.value
    return np.clip(y, first, last)
