"""What the scan looks at: some real numbers that change with time where the coefficients do."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from ..._base import EPSILON, SINGLE_ROUNDING, Array, Span
from ._coefficient import Coefficient

# Its multiples spread evenly over a span, and fall on no round time.
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
ENTRIES_AT_ONCE = 1 << 20  # 8 MB
_WHOLE_UP_TO = 256  # A coefficient with more entries is watched through sums of them.
_SIZING_TIMES = 8  # at which the sizes of those entries are taken
_MIXTURES = 4  # More numbers than this, in the drift or in the noise, are mixed into so many.
_NO_TIME = 1e-10  # of the span; no run could follow a change within it
_ERRATIC_TIMES = 32  # at which a number is tried for such a change
_RARELY = 1 / 16  # A number that is mostly zero may be a pulse, however small.
# An entry of size above 1 acts in absolute terms, unless it is a fast decay. This caps its weight.
_MOST_WEIGHT = 100
_LEVEL = 1e-4  # A target that moves by less than this share of itself is watched about its level.


def _no_times() -> Array:
    return np.empty(0)


@dataclass(frozen=True)
class Signals:
    """`values` takes an array of times, and returns real numbers over (time, number).

    The numbers from `first_noise` on multiply a noise. `rounding` is how much of each may be
    rounding. If they `are_natural`, a size of 1 is one that changes the solution by its own size.
    `knots` and `jumps` are those known in advance, and `entries` tells the cost of one time.
    """

    values: Callable[[Array], Array]
    first_noise: int | None = None
    rounding: Array | float = 0.0
    are_natural: bool = False
    knots: Array = field(default_factory=_no_times)
    jumps: Array = field(default_factory=_no_times)
    entries: int = 1

    def reflected(self, span: Span) -> Self:
        """Return the signals of a problem that runs through the span from its end to its start."""
        return replace(
            self,
            values=partial(_reflected, self.values, sum(span)),
            knots=sum(span) - self.knots[::-1],
            jumps=sum(span) - self.jumps[::-1],
        )


def _reflected(values: Callable[[Array], Array], total: float, times: Array) -> Array:
    return values(total - times)


def probe_times(span: Span, count: int) -> Array:
    """Return increasing times that are spread over a span, and avoid its ends and round times."""
    shares = np.sort(np.arange(1, count + 1) * GOLDEN_RATIO % 1)
    return span[0] + shares * (span[1] - span[0])


def condensed(numbers: Array) -> Array:
    """Return a few sums over the last axis in place of many numbers of like units."""
    count = numbers.shape[-1]
    if count <= _WHOLE_UP_TO:
        return numbers
    weighted = numbers * (1 + np.arange(count) ** 2 * GOLDEN_RATIO % 1) * (_WHOLE_UP_TO / count)
    return np.add.reduceat(weighted, np.arange(_WHOLE_UP_TO) * count // _WHOLE_UP_TO, axis=-1)


class KnownBreaks(NamedTuple):
    knots: Array
    jumps: Array


def known_breaks(coefficients: Iterable[Coefficient], direction: int = 1) -> KnownBreaks:
    """Return those of the coefficients that are tables; with `direction` -1, in the time -t."""
    tables = [c.table for c in coefficients if c.table is not None]
    knots = np.concatenate([[], *(table._knots for table in tables)])
    jumps = np.concatenate([[], *(table._jumps for table in tables)])
    if direction < 0:
        knots, jumps = -knots, np.nextafter(-jumps, np.inf)
    return KnownBreaks(np.unique(knots), np.unique(jumps))


def coefficient_signals(
    span: Span,
    coefficients: Sequence[Coefficient],
    y: Array | None = None,
    *,
    noises: Sequence[Coefficient] = (),
    targets: Sequence[Coefficient] = (),
) -> Signals | None:
    """Return the signals of all coefficients that use the time, at these values of any factor.

    Those among `noises` multiply a noise. Of those among `targets`, such as a reference, small
    changes matter however large their level is.
    """
    varying = [c for c in coefficients if c.uses_time(y)]
    if not varying:
        return None
    varying.sort(key=lambda c: c in noises)
    times = probe_times(span, _SIZING_TIMES)
    watches = [_Watch(c, times, y, is_target=c in targets) for c in varying]
    knots, jumps = known_breaks(varying)
    return Signals(
        partial(_side_by_side, watches),
        first_noise=sum(len(w.rounding) for w in watches if w.coefficient not in noises),
        rounding=np.concatenate([watch.rounding for watch in watches]),
        knots=knots,
        jumps=jumps,
        entries=sum(watch.entries for watch in watches),
    )


def _side_by_side(watches: list["_Watch"], times: Array) -> Array:
    return np.hstack([watch(times) for watch in watches])


class _Watch:
    """The numbers that stand for one coefficient."""

    def __init__(
        self, coefficient: Coefficient, times: Array, y: Array | None, is_target: bool
    ) -> None:
        self.coefficient, self._y = coefficient, y
        samples = self._flat(times)
        self.entries, sizes = samples.shape[1], np.abs(samples).mean(axis=0)
        self._level, self._mixing = np.zeros(self.entries), None
        self.rounding = np.zeros(self.entries)
        if self.entries > _WHOLE_UP_TO:
            sizes = np.where(sizes > 0, sizes, sizes.max() or 1.0)
            self._mixing = _mixtures(self.entries) / sizes[:, None]
            self.rounding = np.zeros(_MIXTURES)
        elif is_target:
            is_single = (samples.astype(np.float32) == samples).all(axis=0)
            moves = np.ptp(samples, axis=0)
            is_level = (moves < _LEVEL * sizes) & ~(is_single & (moves > 0))
            self._level = np.where(is_level, samples[0], 0)
            self.rounding = 16 * EPSILON * np.abs(self._level)

    def __call__(self, times: Array) -> Array:
        if self._mixing is None:
            return self._flat(times) - self._level
        parts = np.array_split(
            times, min(len(times), 1 + len(times) * self.entries // ENTRIES_AT_ONCE)
        )
        return np.vstack([self._flat(part) @ self._mixing for part in parts])

    def _flat(self, times: Array) -> Array:
        return self.coefficient.over(times, self._y).reshape(len(times), -1)


def _mixtures(count: int) -> Array:
    """Return positive weights, over (number, mixture), under which nothing is likely to cancel."""
    phases = np.outer(1 + np.arange(count) ** 2, np.arange(1, _MIXTURES + 1))
    return 0.5 + phases * GOLDEN_RATIO % 1


def erratic(values: Callable[[Array], Array], span: Span) -> Array:
    """Tell which numbers change by their own size in no time, as only rounding does."""
    times = probe_times(span, _ERRATIC_TIMES)
    later = times + _NO_TIME * np.maximum(abs(times), span[1] - span[0])
    now, then = values(times), values(later.clip(*span))
    return np.abs(then - now).mean(axis=0) > np.abs(now).mean(axis=0) / 4


class Mixtures:
    """A few mixtures of the signals that change, each against its mean size.

    `first` holds them at the times that they were made from. `weights` say how much an error in
    each counts, and `rounding` how much of each may be rounding.
    """

    def __init__(self, signals: Signals, span: Span, times: Array) -> None:
        self._values = signals.values
        values = self._values(times)
        # The values next to the ends are left out of the sizes, since an end may be singular.
        sizes = np.abs(values[1:-1]).mean(axis=0)
        is_common = np.count_nonzero(values, axis=0) > _RARELY * len(times)
        rounding = np.where(is_common, signals.rounding, 0.0)
        self._kept = np.ptp(values, axis=0) > np.maximum(SINGLE_ROUNDING * sizes, rounding)
        is_jagged = self._kept & (np.abs(np.diff(values, axis=0)).mean(axis=0) > sizes / 4)
        if not signals.are_natural and is_jagged.any():
            self._kept &= ~erratic(self._values, span)

        first_noise = len(sizes) if signals.first_noise is None else signals.first_noise
        is_noise = (np.arange(len(sizes)) >= first_noise)[self._kept]
        in_drift, in_noise = _mixing_of(~is_noise), _mixing_of(is_noise)
        mixing = np.hstack([in_drift, in_noise])
        sizes = np.maximum(sizes[self._kept], np.finfo(float).tiny ** 0.5)
        self._mixing = mixing / sizes[:, None]
        self.in_noise = np.arange(mixing.shape[1]) >= in_drift.shape[1]
        self.first = values[:, self._kept] @ self._mixing
        self.weights, self.rounding = np.ones(mixing.shape[1]), np.zeros(mixing.shape[1])
        if signals.are_natural:
            self.weights = (sizes[:, None] * (mixing > 0)).max(axis=0, initial=1)
            self.weights = self.weights.clip(1, _MOST_WEIGHT)
        else:
            self.rounding = rounding[self._kept] @ self._mixing

    def __call__(self, times: Array) -> Array:
        return self._values(times)[:, self._kept] @ self._mixing


def _mixing_of(members: Array) -> Array:
    """Return the matrix that picks these numbers, or mixes them if they are many."""
    if members.sum() > _MIXTURES:
        return _mixtures(len(members)) * members[:, None]
    picking = np.zeros((len(members), members.sum()))
    picking[members] = np.eye(members.sum())
    return picking
