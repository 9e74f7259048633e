"""The moments sample by sample, or by collocation. Both keep their centre on the mean."""

from collections.abc import Callable

import numpy as np

from ...._base import OVERFLOW, Array, sample_numbers, sample_times
from ...._numerics import (
    ENTRIES_AT_ONCE,
    Field,
    NewtonODE,
    Resolvent,
    StepFailure,
    Variation,
    integrate,
    scan,
)
from ..._model import TINY, Terms, balancing_scale, diagonal_sizes, state_coupling
from ..._riccati import MomentResolvent, pack, unpack
from .._loop import Loop
from ._accuracy import last_instant, note_on_accuracy
from ._change import Moments, change_about_centre, overall, overflow, recentred

_TOLERANCE = 1e-9  # inside a step; at its end the error is far smaller
_CANCELLED = 1e-5  # The tolerance of this share of a sum is the rounding of its terms.
_DECAYED = 1e-30  # A moment that has fallen to this share of its peak counts as zero.
_COARSE_TIME = 1e-13  # of the span; a coarser rounding of the time shows in the steps
_SAMPLES = 9  # even times at which the sizes of the coefficients are taken


def by_recursion(loop: Loop, now: Moments, times: Array) -> Moments:
    dt = loop.dynamics.dt
    wanted, found = sample_numbers(times, loop.span, dt, "times"), now.repeated(len(times))
    at_once = max(1, ENTRIES_AT_ONCE // (now.spread.size * (2 + loop.dynamics.noises)))
    row = int(np.searchsorted(wanted, 0, "right"))
    for first in range(0, wanted[-1], at_once):
        numbers = np.arange(first, min(first + at_once, wanted[-1]))
        samples = sample_times(loop.span, dt, numbers)
        terms, cost = loop.with_cost(samples if loop.varies else samples[:1])
        for k, number in enumerate(numbers.tolist()):
            own = k if loop.varies else 0
            after = change_about_centre(terms.at(own), cost.at(own), now)
            now = recentred(after._replace(cost=now.cost + after.cost))
            if not np.abs(now.spread).max() + np.abs(now.centre).max() < OVERFLOW:
                raise overflow(samples[k])
            while row < len(wanted) and wanted[row] == number + 1:
                found.put(slice(row, row + 1), now)
                row += 1
    return found


def by_collocation(loop: Loop, start: Moments, times: Array) -> tuple[Moments, str | None]:
    """Also return any warning of their accuracy."""
    variation = scan(loop.signals(loop.dynamics.regimes), loop.span, _TOLERANCE)
    equation, reached = _MomentODE(loop, variation, start), loop.span[0]
    times = np.append(times, last_instant(loop))
    table = equation.rows(start).repeat(len(times), axis=0)
    try:
        for step in integrate(equation, table[0].copy(), variation, _TOLERANCE):
            passed = (reached < times) & (times <= step.end)
            table[passed], reached = step.at(times[passed]), step.end
    except StepFailure:
        raise overflow(reached) from None
    found, settled_cost = equation.moments(table[:-1]), table[-1, -1]
    return found, note_on_accuracy(loop, variation, found, settled_cost)


class _MomentODE(NewtonODE):
    """A row holds the centre, the triangles of the spread, and the cost."""

    def __init__(self, loop: Loop, variation: Variation, start: Moments) -> None:
        self._loop, self.varies = loop, loop.varies
        self._shape, self._size = start.spread.shape[1:], loop.problem.size
        self.entries = start.spread.size * (2 + loop.dynamics.noises)
        times = variation.samples(_SAMPLES) if self.varies else np.array(loop.span[:1])
        self._terms, self._cost = loop.with_cost(times)
        self._scale = balancing_scale(state_coupling(self._terms))
        self._first_mean = start.centre[0, :-1]
        self._peak = self._farthest = np.zeros(self._size - 1)
        self._take_sizes()
        # Far from zero, as in seconds since 1970, rounding makes a smooth gain a staircase.
        rounding = float(np.spacing(np.abs(loop.span).max()))
        if self.varies and rounding > _COARSE_TIME * (loop.span[1] - loop.span[0]):
            self.jitter = rounding

    def rows(self, now: Moments) -> Array:
        parts = now.centre, pack(now.spread), now.cost
        return np.concatenate([part.reshape(len(part), -1) for part in parts], axis=1)

    def moments(self, rows: Array) -> Moments:
        triangles = rows[:, self._size : -1].reshape(len(rows), *self._shape[:-2], -1)
        return Moments(rows[:, : self._size], unpack(triangles, self._size), rows[:, -1])

    def field(self, times: Array) -> Field:
        if self.varies:
            self._terms, self._cost = self._loop.with_cost(times)
            self._take_sizes()
        terms, cost = self._terms, self._cost
        return lambda rows: self.rows(change_about_centre(terms, cost, self.moments(rows)))

    def advance(self, rows: Array, carried: Array) -> tuple[Array, Array]:
        start, carried = super().advance(rows, carried)
        now = recentred(self.moments(start[None]))
        mean, covariance = overall(now)
        sizes = np.abs(mean[0]) + np.sqrt(np.abs(covariance[0].diagonal()))
        self._peak = np.maximum(self._peak, sizes[:-1])
        self._farthest = np.maximum(self._farthest, np.abs(mean[0, :-1] - self._first_mean))
        return self.rows(now)[0], carried

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        """The blocks left out only feed forward, so Newton's method does without them."""
        size, scale, now = self._size, self._scale, self.moments(unknowns[None])
        terms = (self._loop.with_cost(np.array([time]))[0] if self.varies else self._terms).at(0)
        drift = terms.drift[..., :-1, :-1]
        if now.has_regimes:
            drift = np.tensordot(now.spread[0, :, -1, -1], drift, 1)
        units = scale[:-1, None] / scale[:-1]
        second = MomentResolvent(_without_offsets(terms).adjoint(), 1 / scale)

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            first = np.linalg.inv(shifts[:, None, None] * np.eye(size - 1) - drift / units) * units
            solve = second(shifts)

            def apply(right: Array) -> Array:
                found = right / shifts[: len(right), None]
                found[:, : size - 1] = (first[: len(right)] @ right[:, : size - 1, None])[..., 0]
                found[:, size:-1] = solve(right[:, size:-1])
                return found

            return apply

        return resolvent

    def _take_sizes(self) -> None:
        """Note how large the latest terms are, and for how long they act."""

        def largest(part: Array, axes: int) -> Array:
            return np.abs(part).max(axis=tuple(range(part.ndim - axes)))

        self._drift, self._noise = largest(self._terms.drift, 2), largest(self._terms.noise, 3)
        self._deviations = largest(self._cost.deviations, 2)
        self._weight = largest(self._cost.weight, 2)
        rate = (self._drift * self._scale / self._scale[:, None])[:-1, :-1].max()
        self._duration = 1 / (rate + 1 / (self._loop.span[1] - self._loop.span[0]))

    def sizes(self, rows: Array) -> Array:
        """Each moment is held against its own size, down to what rounding the mean does to it."""
        now, scale = self.moments(np.abs(rows).max(axis=0)[None]), self._scale[:-1]
        z, second = now.centre[0], now.spread.reshape(-1, self._size, self._size).sum(axis=0)
        least = _DECAYED * self._peak
        spread = np.sqrt(diagonal_sizes(second[:-1, :-1], 1 / scale, least**2))
        # The mean is measured by how far it has moved, since a set point may dwarf that.
        moved = np.abs(rows[:, : self._size - 1] - self._first_mean).max(axis=0)
        swing = np.minimum(np.maximum(moved, self._farthest) + spread, z[:-1])
        level = scale * (z[:-1] / scale).max() + self._drift[:-1, -1] * self._duration
        mean = swing + _CANCELLED * level + least

        kicks = np.square(self._noise[:, :-1] @ z).sum(axis=0)
        blur = _CANCELLED * (np.sqrt(kicks * self._duration) + (level if now.has_regimes else 0))
        roots, blur = np.append(spread + _TOLERANCE * blur, 1), np.append(blur, 0)
        moments = np.outer(roots + blur, roots) + np.outer(roots, blur)
        sizes = Moments(
            np.append(mean, 1)[None],
            np.broadcast_to(moments, (1, *self._shape)),
            now.cost + self._least_cost(now, rows[-1, : self._size], roots),
        )
        return self.rows(sizes)[0] + TINY

    def _least_cost(self, now: Moments, centre: Array, roots: Array) -> Array:
        """Return the size that the cost has at least, for terms of it that cancel."""
        deviations = np.abs(self._cost.deviations @ centre).reshape(-1, len(self._weight))
        usual = deviations.max(axis=0) + self._deviations[:, :-1] @ roots[:-1]
        gross = self._deviations @ now.centre[0]
        # Rounding in the mean enters the cost times the deviations.
        rate = (usual + _TOLERANCE * _CANCELLED * gross) @ self._weight @ (usual + gross)
        return _CANCELLED * self._duration * rate


def _without_offsets(terms: Terms) -> Terms:
    """Return the loop that moves the spread. Its offsets only feed forward, and are left out."""
    linear = np.append(np.ones(terms.size - 1), 0)
    return terms._replace(drift=terms.drift * linear, noise=terms.noise * linear)
