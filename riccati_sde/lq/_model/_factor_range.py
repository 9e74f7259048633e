"""How far a diffusion factor can travel, and a grid that covers the way."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..._base import Array, Span, call
from ._factor import Motion

REST_MARGIN = 1e-2  # of the factor's size; a grid needs room where the factor does not move
_NEAREST = 1e-12  # Pace is sampled up to this share of a side from its ends, where it may vanish.
_DRIFT_PACE, _LEAST_PACE = 0.05, 1e-3  # shares of the drift, and of the pace at the start
_MOST_STEPS, _FARTHEST = 5000, 1e60  # of a march; beyond them the factor explodes
_LONGEST, _AT_A_JUMP, _FIRST = 1 / 40, 1e-3, 2.5e-5  # steps, as shares of the whole way
_SHORTEST = 1e-11  # of the way so far; a march that needs a shorter step is blocked
_GENTLE = 0.7  # A step that keeps this share of the variance cannot have jumped a zero.
_NO_VARIANCE, _NO_DRIFT = 1e-4, 1e-6  # shares of their values at the start that count as zero
_AT_WALL = 1e-9  # A wall is located to this share of its distance,
_HAIR = 1e-8  # and coefficients are read this far inside it.


class Edge(NamedTuple):
    """One end of a range. At a wall the diffusion vanishes, and the factor cannot pass."""

    value: float
    wall: bool = False


class FactorRange:
    """Explores the factor's coefficients, taking the worst case over the horizon."""

    def __init__(self, motion: Motion, span: Span) -> None:
        self.motion, self.length = motion, span[1] - span[0]
        self.times = np.linspace(*span, 17 if motion.uses_time(np.array(motion.cover)) else 1)
        for t in self.times:
            motion.at(t, np.array(motion.cover))

    def reach(self, deviations: float, edges: tuple[Edge, Edge] | None = None) -> tuple[Edge, Edge]:
        """Return the range that is as hard to leave as so many deviations of a Gaussian."""
        low, high = edges or map(Edge, self.motion.cover)
        return self._march(low, -1, deviations), self._march(high, 1, deviations)

    def grid(self, low: float, high: float, intervals: int) -> Array:
        """Return nodes that include the start, spaced in proportion to the factor's local pace."""
        start = self.motion.start
        fractions = np.geomspace(_NEAREST, 0.5, 200)
        fractions = np.concatenate([[0], fractions, 1 - fractions[-2::-1], [1]])
        sides = [np.unique(a + (b - a) * fractions) for a, b in [(low, start), (start, high)]]
        y = np.clip(np.concatenate(sides), low, high)
        drift, diffusion = zip(*(self.motion.at(t, y) for t in self.times), strict=True)
        spread = np.linalg.norm(diffusion, axis=-1).max(axis=0) * np.sqrt(self.length)
        pace = np.hypot(spread, _DRIFT_PACE * self.length * np.abs(drift).max(axis=0))
        pace = np.hypot(pace, (_LEAST_PACE if spread.any() else 1) * pace[len(sides[0])])
        if pace.min() == 0:
            pace += _LEAST_PACE * pace.max() or 1.0
        position = cumulative_trapezoid(1 / pace, y, initial=0)
        middle = position[len(sides[0])]
        below = int(np.clip(round(intervals * middle / position[-1]), 1, intervals - 1))
        lower = np.linspace(0, middle, below + 1)[1:-1]
        upper = np.linspace(middle, position[-1], intervals - below + 1)[1:-1]
        inner = np.interp(np.concatenate([lower, upper]), position, y)
        return np.unique([low, start, high, *inner])

    def _local(self, y: float, direction: int) -> tuple[float, float]:
        """Return the outward drift and the variance rate; NaN outside the factor's domain."""
        motion, point = self.motion, np.float64(y)
        drift, diffusion = motion.drift.given, motion.diffusion.given
        try:
            with np.errstate(all="ignore"):
                outward = np.max(
                    [direction * np.ravel(call(drift, "", t, point)) for t in self.times]
                )
                variance = np.max(
                    [np.square(call(diffusion, "", t, point)).sum() for t in self.times]
                )
        except (ValueError, ArithmeticError):
            return np.nan, np.nan
        valid = np.isrealobj(variance) and np.isfinite(outward + variance)
        return (float(outward), float(variance)) if valid else (np.nan, np.nan)

    def _march(self, edge: Edge, direction: int, deviations: float) -> Edge:
        """Follow the likeliest path outwards until its time or its improbability is spent.

        By large deviations that path has speed sqrt(drift^2 + c variance), and its log
        probability falls at the rate (speed - drift)^2 / (2 variance).
        """
        if edge.wall:
            return edge
        y, spent, step = edge.value, 0.0, 0.0
        drift, variance = self._local(y, direction)
        if variance == 0 and drift <= 0:
            return self._at_rest(y, direction)
        for _ in range(_MOST_STEPS):
            speed = np.sqrt(drift**2 + deviations**2 * variance / self.length)
            rate = 1 / self.length
            if drift < 0:
                rate = max(rate, (speed - drift) ** 2 / (variance * deviations**2))
            step = min(_LONGEST * speed / rate, 2 * step or _FIRST * speed / rate)
            while True:
                ahead = self._local(y + direction * step, direction)
                # Against the drift, never jump a point where the diffusion vanishes.
                gentle = ahead[0] > 0 or _GENTLE * variance <= ahead[1]
                if np.isfinite(ahead[1]) and gentle and abs(ahead[0] - drift) <= speed / 2:
                    break
                if step < _AT_A_JUMP * speed / rate and np.isfinite(ahead[1]) and gentle:
                    break  # The drift jumps here.
                step /= 2
                if step <= _SHORTEST * abs(y - self.motion.start) or y + direction * step == y:
                    return self._blocked(y, direction, ahead)
            drift, variance = ahead
            # The faster end of the step sets its duration, so that the range errs on the wide side.
            speed = max(speed, drift)
            y, spent = y + direction * step, spent + step * rate / speed
            if spent >= 1 or (variance == 0 and drift <= 0):
                return self._wall_near(y, direction) or Edge(y)
            if abs(y) > _FARTHEST:
                break
        if abs(y) < abs(edge.value):
            return Edge(y)
        raise ValueError(
            f"The factor grows too fast for a grid: it can pass y = {y:.3g} within the horizon. "
            "Shorten the horizon, or model the factor's logarithm."
        )

    def _at_rest(self, y: float, direction: int) -> Edge:
        """The factor cannot pass y; a margin is added unless nothing is defined beyond it."""
        margin = REST_MARGIN * (abs(self._local(y, -direction)[0]) * self.length or abs(y) or 1.0)
        beyond, behind = (self._local(y + k * direction * margin, direction)[1] for k in (1, -1))
        return Edge(y + direction * margin) if beyond == behind == 0 else Edge(y, True)

    def _blocked(self, y: float, direction: int, ahead: tuple[float, float]) -> Edge:
        drift, variance = self._local(y, direction)
        at_start = self._local(self.motion.start, direction)
        if np.isfinite(ahead[1]):
            wall = self._wall_near(y, direction)
            if wall or variance <= _NO_VARIANCE * at_start[1]:
                return wall or Edge(y)
            # The diffusion drops here, but does not vanish.
            return self._march(Edge(y + direction * _AT_WALL * (abs(y) or 1)), direction, 6.0)
        if variance <= _NO_VARIANCE * at_start[1] and drift <= _NO_DRIFT * abs(at_start[0]):
            return self._wall_near(y, direction) or Edge(y)
        raise ValueError(
            f"The factor can reach y = {y:.6g}, beyond which its drift or diffusion is not "
            "finite. At a boundary the diffusion must vanish and the drift must not point out."
        )

    def _wall_near(self, y: float, direction: int) -> Edge | None:
        """Return a square-root boundary just beyond y, where the variance has a simple zero."""
        distance = abs(y - self.motion.start)
        if distance == 0:
            return None
        behind = y - direction * _NO_VARIANCE * distance
        first = variance = self._local(y, direction)[1]
        before = self._local(behind, direction)[1]
        for _ in range(12):
            if not 0 < variance < before:
                return None
            gap = variance * abs(y - behind) / (before - variance)
            if gap > 0.25 * distance:
                return None
            if gap < _AT_WALL * distance and (
                variance < 10 * _NO_VARIANCE * first or first == variance
            ):
                wall = y + direction * gap
                digits = 8 - int(np.floor(np.log10(distance)))
                return Edge(round(wall, digits) + 0.0, True)
            behind, before = y, variance
            y += direction * 0.9 * gap
            variance = self._local(y, direction)[1]
        return None


def inside(y: Array, edges: tuple[Edge, Edge], scale: float) -> Array:
    """Clip y to a range, a hair inside any wall.

    On a square-root boundary R + sum D'PD can vanish although the gain has a limit.
    """
    low, high = (
        edge.value + k * edge.wall * _HAIR * scale for edge, k in zip(edges, (1, -1), strict=True)
    )
    return np.clip(y, low, high)
