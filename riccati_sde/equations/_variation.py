"""How the coefficients change with time, from a scan that is independent of any step grid.

A scheme sees a function of t at a few points of each step, so it cannot notice what lies between.
The scan finds the jumps, and cuts the rest into panels on which one polynomial explains every
value that was seen. It zooms in on the tail of a pulse, and grades the panels at a singularity.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre

from .._base import Array, Matrix
from ._system import ENTRIES_AT_ONCE, GOLDEN_RATIO, System

_WHOLE_UP_TO = 16  # A larger matrix is watched through its product with one vector.
_SIGNALS = 4  # More numbers than this, in the drift or in the diffusions, are mixed into so many.
_INSIDE = 1e-6  # A function need not be defined at the very ends of the span.
_SINGLE_ROUNDING = 1e-6  # A smaller relative change is no feature, since float32 would make it.
_LEAST_FEATURE = 1e-10  # A tighter tol looks as closely as this; sin(1e5 t) has such rounding.
_DOUBLE_ROUNDING = 1e-13  # In natural units, a smaller entry is what rounding left of zero.
_HALVINGS = 48  # from the scan's spacing down to rounding
_SUSPECT_SLOPE, _SUSPECT_CHANGE = 1.5, 0.1  # against a neighbour, and against the whole range
_NARROWEST = 512  # roundings of the time
_FINEST = 2.0**-228, 2.0**-900  # of the span: what the Brownian tree resolves, and float64
_UNNOTICED = 0.1  # of tol; a panel with a smaller error is not split
_STEADY = 0.02  # of its size; a smaller ripple on a coefficient is held against this
_MOST_WEIGHT = 100  # An entry of size above 1 acts in absolute terms, unless it is a fast decay.

_DEGREE = 15  # One panel then follows about two periods.
_NODES, _WEIGHTS = legendre.leggauss(_DEGREE + 1)
_FIT = np.linalg.inv(legendre.legvander(_NODES, _DEGREE))
# A kink between an edge and the first node would go unseen, so the rims are looked at too.
_RIMS, _RIM_SHARE = np.array([-1, 1]) * (1 - 2e-5), (1 + _NODES[0]) / 10
_AT_RIMS = legendre.legvander(_RIMS, _DEGREE)


def _nothing(times: Array) -> Array:
    return np.empty((len(times), 0))


@dataclass(frozen=True)
class Variation:
    """The panels between `edges`, which include the `jumps`, and what is known of each.

    `bends` is a panel's departure from a straight line and `noise` its largest diffusion, both
    against the mean sizes of the entries. A step that holds one of `features[0]` must be no
    longer than `features[1]`. `unresolved` bounds the error of a rough panel. Panels that
    are `open` were still failing when the budget ran out; `rough` ones fail, but are too
    narrow to matter or to split. `signals` maps times to the numbers
    that were watched, and `spread` is how far each is from its mean, on average.
    """

    edges: Array
    jumps: Array = field(default_factory=lambda: np.empty(0))
    bends: Array = field(default_factory=lambda: np.zeros(1))
    noise: Array = field(default_factory=lambda: np.ones(1))
    open: Array = field(default_factory=lambda: np.zeros(1, bool))
    rough: Array = field(default_factory=lambda: np.zeros(1, bool))
    features: Array = field(default_factory=lambda: np.empty((2, 0)))
    unresolved: float = 0.0
    signals: Callable[[Array], Array] = _nothing
    spread: Array = field(default_factory=lambda: np.empty(0))


def scan(
    system: System, points: int, tol: float, most_panels: int, on_tree: bool = True
) -> Variation:
    span = np.array(system.span)
    if not system.varies:
        return Variation(span)
    # Uneven times keep a periodic coefficient from looking constant.
    numbers = np.arange(points + 1)
    shares = np.clip((numbers + numbers**2 * GOLDEN_RATIO % 1 / 2) / points, _INSIDE, 1 - _INSIDE)
    times = span[0] + shares * (span[1] - span[0])
    signals = _Signals(system, times, on_tree)
    if not signals.first.size:
        return Variation(span)
    jumps = _jumps(signals, times, signals.first)
    return _panels(signals, np.union1d(span, jumps), jumps, times, tol, most_panels)


class _Signals:
    """A few real numbers that follow the coefficients, each against its mean size."""

    def __init__(self, system: System, times: Array, on_tree: bool) -> None:
        self._system, self.finest = system, _FINEST[0] if on_tree else _FINEST[1]
        values = self._outline(times)
        matrices, per_matrix = values.shape[1:]
        values = values.reshape(len(times), -1)
        sizes, changes = abs(values[1:-1]).mean(axis=0), np.ptp(values, axis=0)
        # An entry that was zero at the system's own probes has no unit yet.
        has_unit = np.count_nonzero(values, axis=0) > len(times) // 16
        self._kept = changes > np.maximum(_SINGLE_ROUNDING * sizes, _DOUBLE_ROUNDING * has_unit)
        in_noise = (np.arange(matrices * per_matrix) >= per_matrix)[self._kept]
        sizes, blocks = sizes[self._kept], []
        for member in (~in_noise, in_noise):
            block = np.eye(len(sizes))[:, member] if member.sum() <= _SIGNALS else None
            if block is None:
                phases = np.outer(1 + np.arange(len(sizes)) ** 2, np.arange(1, _SIGNALS + 1))
                block = (0.5 + phases * GOLDEN_RATIO % 1) * member[:, None]
            blocks.append(block)
        mixing = np.hstack(blocks)
        self._mixing = mixing / np.maximum(sizes, np.finfo(float).tiny ** 0.5)[:, None]
        self.in_noise = np.arange(mixing.shape[1]) >= blocks[0].shape[1]
        self.weights = (sizes[:, None] * (mixing > 0)).max(axis=0, initial=1).clip(1, _MOST_WEIGHT)
        self.first = values[:, self._kept] @ self._mixing

    def __call__(self, times: Array) -> Array:
        return self._outline(times).reshape(len(times), -1)[:, self._kept] @ self._mixing

    def _outline(self, times: Array) -> Array:
        """Return dimensionless numbers over (time, matrix, number)."""
        system, size = self._system, self._system.size
        units, length = system.units[:size], system.span[1] - system.span[0]
        mixture = (1 + np.arange(size) * GOLDEN_RATIO % 1) * units

        def numbers(matrix: Matrix, count: int) -> Array:
            if size > _WHOLE_UP_TO:
                flat = matrix @ mixture / units
            else:
                flat = (matrix * (units / units[:, None])).reshape(-1, size * size)
            flat = flat.real + GOLDEN_RATIO * flat.imag if flat.dtype.kind == "c" else flat
            return np.broadcast_to(flat, (count, flat.shape[-1]))

        at_once = 1 if system.is_sparse else max(1, ENTRIES_AT_ONCE // size**2)
        parts = (times[n : n + at_once] for n in range(0, len(times), at_once))
        outline = np.concatenate(
            [
                np.stack([numbers(a, len(part)) for a in system.as_written(part)], 1)
                for part in parts
            ]
        )
        outline[:, 0] *= length
        outline[:, 1:] *= np.sqrt(length)
        return outline


def _jumps(signals: _Signals, times: Array, values: Array) -> Array:
    """Halve the intervals that change most, and return those whose change stays."""
    ranges = np.maximum(np.ptp(values, axis=0), np.finfo(float).tiny)
    changes = abs(np.diff(values, axis=0))
    changes[changes <= _SINGLE_ROUNDING * abs(values).max(axis=0)] = 0
    changes = (changes / ranges).max(axis=1)
    slopes = changes / np.maximum(np.diff(times), np.finfo(float).tiny)
    around = np.concatenate([slopes[1:2], slopes, slopes[-2:-1]])
    stands_out = slopes > _SUSPECT_SLOPE * np.minimum(around[:-2], around[2:])
    suspects = np.flatnonzero(stands_out | (changes > _SUSPECT_CHANGE))
    times, values = (a[np.stack([suspects, suspects + 1])] for a in (times, values / ranges))
    first = abs(values[1] - values[0]).max(axis=1)
    for _ in range(_HALVINGS):
        if not len(first):
            break
        middles = times.mean(axis=0)
        middle = signals(middles) / ranges
        left, right = abs(values - middle).max(axis=2)
        replaced = (left > right).astype(int), np.arange(len(first))
        times[replaced], values[replaced] = middles, middle
        # A change that falls is smooth, and one that grows without bound is a singularity.
        change = np.maximum(left, right)
        stays = (change > first / 3) & (change < first / _SINGLE_ROUNDING)
        first, times, values = first[stays], times[:, stays], values[:, stays]
    return np.unique(times[1])


def _panels(
    signals: _Signals, edges: Array, jumps: Array, seen: Array, tol: float, most_panels: int
) -> Variation:
    end, length, values = edges[-1], edges[-1] - edges[0], signals.first
    fine = length / len(seen) / (_DEGREE + 1)  # By this width, a pulse's tail has led to its peak.
    resolution = np.clip(tol, _LEAST_FEATURE, _SINGLE_ROUNDING)
    left, right, power = edges[:-1], edges[1:], np.where(signals.in_noise, 0.5, 1.0)
    mass, unresolved, finished, splits = np.zeros(len(power)), 0.0, [], []
    while len(left):
        middle, width = (left + right) / 2, right - left
        nodes = middle[:, None] + width[:, None] / 2 * np.append(_NODES, _RIMS)
        nodes = nodes.clip(np.nextafter(left, end)[:, None], np.nextafter(right, edges[0])[:, None])
        new = signals(nodes.ravel()).reshape(*nodes.shape, -1)
        nodes, (new, at_rims) = nodes[:, :-2], np.split(new, [-2], axis=1)
        series = _FIT @ new
        panel = np.searchsorted(left, seen, "right") - 1
        inside = (panel >= 0) & (seen < right[panel])
        seen, values, panel = seen[inside], values[inside], panel[inside]
        shares = np.clip((seen - middle[panel]) / (width[panel] / 2), -1, 1)
        predicted = (legendre.legvander(shares, _DEGREE)[:, None] @ series[panel])[:, 0]
        miss = abs(series[:, -2:]).max(axis=1)
        np.maximum.at(miss, panel, abs(predicted - values))

        at_rims = abs(_AT_RIMS @ series - at_rims).max(axis=1)

        masses = _WEIGHTS / 2 @ abs(new) * (width / length)[:, None]
        mean = np.maximum(mass + masses.sum(axis=0), 1.0)
        fails = (
            np.maximum(miss, at_rims) > resolution * np.maximum(abs(new).max(axis=1), mean)
        ).any(axis=1)
        effect = (
            np.maximum(miss, _RIM_SHARE**power * at_rims)
            * (width / length)[:, None] ** power
            * signals.weights
        )
        is_smooth = ~fails
        fails &= (width > fine) | ((effect / mean).max(axis=1) * fails.sum() > _UNNOTICED * tol)
        narrowest = np.maximum(_NARROWEST * np.spacing(abs(middle)), signals.finest * length)
        stuck = fails & (width <= narrowest)
        is_rough = stuck | ~(fails | is_smooth)
        unresolved = max(unresolved, (effect[is_rough] / mean).max(initial=0))
        split = fails & ~stuck & (fails.sum() <= most_panels // 2)

        mass += masses[~split].sum(axis=0)
        bends, sizes = abs(series[:, 2:]).max(axis=1), abs(new).max(axis=1)
        finished.append([a[~split] for a in (left, bends, sizes, fails & ~stuck, is_rough)])
        splits.append([a[split] for a in (middle, width / 2, effect)])
        seen = np.append(seen, nodes[split])
        values = np.vstack([values, new[split].reshape(-1, len(mass))])
        left = np.column_stack([left, middle])[split].ravel()
        right = np.column_stack([middle, right])[split].ravel()

    left, bends, sizes, is_open, is_rough = map(np.concatenate, zip(*finished, strict=True))
    middle, width, effect = map(np.concatenate, zip(*splits, strict=True))
    order, mean = np.argsort(left), np.maximum(mass, 1.0)
    noise = (sizes / mean)[order][:, signals.in_noise]
    return Variation(
        edges=np.append(left[order], end),
        jumps=jumps,
        bends=(bends / mean).max(axis=1)[order],
        noise=noise.max(axis=1) if noise.size else np.ones(len(left)),
        open=is_open[order],
        rough=is_rough[order],
        features=np.stack([middle, width])[:, (effect / mean).max(axis=1) > _UNNOTICED * tol],
        unresolved=unresolved,
        signals=signals,
        spread=np.clip(
            abs(signals.first - signals.first.mean(axis=0))[1:-1].mean(axis=0), mass - 1, 2 * mass
        )
        + _STEADY * mass
        + np.finfo(float).tiny,
    )
