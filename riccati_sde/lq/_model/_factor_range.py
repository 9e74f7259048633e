"""How far a diffusion factor can travel, and a grid that covers the way."""

from typing import NamedTuple

import numpy as np
from scipy.integrate import cumulative_trapezoid

from ..._base import Array, call
from ._factor import Motion


class Edge(NamedTuple):
    """One end of a range. At a wall the diffusion vanishes, and the factor cannot pass."""

    value: float
    wall: bool = False


class FactorRange:
    """Explores the factor's coefficients, taking the worst case over the horizon."""

    def __init__(self, motion: Motion, span: tuple[float, float]) -> None:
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
        fractions = np.geomspace(1e-12, 0.5, 200)
        fractions = np.concatenate([[0], fractions, 1 - fractions[-2::-1], [1]])
        sides = [np.unique(a + (b - a) * fractions) for a, b in [(low, start), (start, high)]]
        y = np.clip(np.concatenate(sides), low, high)
        drift, diffusion = zip(*(self.motion.at(t, y) for t in self.times), strict=True)
        spread = np.linalg.norm(diffusion, axis=-1).max(axis=0) * np.sqrt(self.length)
        pace = np.hypot(spread, 0.05 * self.length * np.abs(drift).max(axis=0))
        pace = np.hypot(pace, (1e-3 if spread.any() else 1) * pace[len(sides[0])])
        if pace.min() == 0:
            pace += 1e-3 * pace.max() or 1.0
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
        drift, diffusion = (
            c.value if c.function is None else c.function for c in (motion.drift, motion.diffusion)
        )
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
        for _ in range(5000):
            speed = np.sqrt(drift**2 + deviations**2 * variance / self.length)
            rate = 1 / self.length
            if drift < 0:
                rate = max(rate, (speed - drift) ** 2 / (variance * deviations**2))
            step = min(speed / rate / 40, 2 * step or speed / rate / 4e4)
            while True:
                ahead = self._local(y + direction * step, direction)
                # Against the drift, never jump a point where the diffusion vanishes.
                gentle = ahead[0] > 0 or 0.7 * variance <= ahead[1]
                if np.isfinite(ahead[1]) and gentle and abs(ahead[0] - drift) <= speed / 2:
                    break
                if step < 1e-3 * speed / rate and np.isfinite(ahead[1]) and gentle:
                    break  # The drift jumps here.
                step /= 2
                if step <= 1e-11 * abs(y - self.motion.start) or y + direction * step == y:
                    return self._blocked(y, direction, ahead)
            drift, variance = ahead
            # The faster end of the step sets its duration, so that the range errs on the wide side.
            speed = max(speed, drift)
            y, spent = y + direction * step, spent + step * rate / speed
            if spent >= 1 or (variance == 0 and drift <= 0):
                return self._wall_near(y, direction) or Edge(y)
            if abs(y) > 1e60:
                break
        if abs(y) < abs(edge.value):
            return Edge(y)
        raise ValueError(
            f"The factor grows too fast for a grid: it can pass y = {y:.3g} within the horizon. "
            "Shorten the horizon, or model the factor's logarithm."
        )

    def _at_rest(self, y: float, direction: int) -> Edge:
        """The factor cannot pass y; a margin is added unless nothing is defined beyond it."""
        margin = 1e-2 * (abs(self._local(y, -direction)[0]) * self.length or abs(y) or 1.0)
        beyond, behind = (self._local(y + k * direction * margin, direction)[1] for k in (1, -1))
        return Edge(y + direction * margin) if beyond == behind == 0 else Edge(y, True)

    def _blocked(self, y: float, direction: int, ahead: tuple[float, float]) -> Edge:
        drift, variance = self._local(y, direction)
        at_start = self._local(self.motion.start, direction)
        if np.isfinite(ahead[1]):
            wall = self._wall_near(y, direction)
            if wall or variance <= 1e-4 * at_start[1]:
                return wall or Edge(y)
            # The diffusion drops here, but does not vanish.
            return self._march(Edge(y + direction * 1e-9 * (abs(y) or 1)), direction, 6.0)
        if variance <= 1e-4 * at_start[1] and drift <= 1e-6 * abs(at_start[0]):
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
        behind = y - direction * 1e-4 * distance
        first = variance = self._local(y, direction)[1]
        before = self._local(behind, direction)[1]
        for _ in range(12):
            if not 0 < variance < before:
                return None
            gap = variance * abs(y - behind) / (before - variance)
            if gap > 0.25 * distance:
                return None
            if gap < 1e-9 * distance and (variance < 1e-3 * first or first == variance):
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
        edge.value + k * edge.wall * 1e-8 * scale for edge, k in zip(edges, (1, -1), strict=True)
    )
    return np.clip(y, low, high)
