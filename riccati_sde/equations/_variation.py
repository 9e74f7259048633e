"""How the coefficients change with time, from a scan that is independent of any step grid.

A scheme sees a function of t at two points of each step, so it cannot notice what lies between.
"""

from dataclasses import dataclass

import numpy as np

from .._base import Array, Matrix
from ._system import GOLDEN_RATIO, System

_WHOLE_UP_TO = 16  # A larger matrix is watched through its product with one vector.
_ENTRIES_AT_ONCE = 1 << 20
_INSIDE = 1e-6  # A function need not be defined at the very ends of the span.
_NEGLIGIBLE = 1e-6
_HALVINGS = 48


@dataclass(frozen=True)
class Variation:
    """`steps` is the count at which, apart from `jumps`, one step can cross an entry's range."""

    jumps: Array
    steps: float


def scan(system: System, span: tuple[float, float], points: int) -> Variation:
    if not system.varies:
        return Variation(np.empty(0), 0.0)
    # Uneven times keep a periodic coefficient from looking constant.
    numbers = np.arange(points + 1)
    shares = np.clip((numbers + numbers**2 * GOLDEN_RATIO % 1 / 2) / points, _INSIDE, 1 - _INSIDE)
    times = span[0] + shares * (span[1] - span[0])
    values = _outline(system, times)
    sizes = abs(values).max(axis=0)
    floor = _NEGLIGIBLE * sizes.max(axis=1, keepdims=True)
    units = np.maximum(np.ptp(values, axis=0), floor + np.finfo(float).tiny)
    changes = abs(np.diff(values, axis=0))
    changes[changes <= _NEGLIGIBLE * (sizes + floor)] = 0  # Rounding, in float32 too, is no jump.
    changes = (changes / units).max(axis=(1, 2))
    values /= units
    slopes = changes / np.diff(shares)

    around = np.pad(slopes, 1, mode="reflect")
    stands_out = slopes > 1.5 * np.minimum(around[:-2], around[2:])
    suspects = np.flatnonzero(stands_out | (changes > 0.1))
    ends = np.stack([suspects, suspects + 1])
    confirmed, jumps = _bisect(system, units, times[ends], values[ends])
    slopes[suspects[confirmed]] = 0
    return Variation(jumps, float(slopes.max()))


def _bisect(system: System, units: Array, times: Array, values: Array) -> tuple[Array, Array]:
    """Halve intervals, given by their two ends, and return those whose change stays: the jumps."""
    kept, least = np.arange(times.shape[1]), _distance(*values) / 3
    for _ in range(_HALVINGS):
        if not len(kept):
            break
        middles = times.mean(axis=0)
        middle = _outline(system, middles) / units
        left, right = _distance(values[0], middle), _distance(middle, values[1])
        replaced = (left > right).astype(int), np.arange(len(kept))
        times[replaced], values[replaced] = middles, middle
        stays = np.maximum(left, right) > least[kept]
        kept, times, values = kept[stays], times[:, stays], values[:, stays]
    return kept, times[1]


def _distance(first: Array, second: Array) -> Array:
    return abs(first - second).max(axis=(1, 2), initial=0)


def _outline(system: System, times: Array) -> Array:
    """Return real numbers that follow the coefficients, over (time, matrix, number)."""
    size, mixture = system.size, 1 + np.arange(system.size) * GOLDEN_RATIO % 1

    def numbers(matrix: Matrix, count: int) -> Array:
        flat = matrix @ mixture if size > _WHOLE_UP_TO else matrix.reshape(-1, size * size)
        return np.broadcast_to(flat.real + GOLDEN_RATIO * flat.imag, (count, flat.shape[-1]))

    at_once = 1 if system.is_sparse else max(1, _ENTRIES_AT_ONCE // size**2)
    parts = (times[n : n + at_once] for n in range(0, len(times), at_once))
    return np.concatenate(
        [np.stack([numbers(a, len(part)) for a in system.as_written(part)], 1) for part in parts]
    )
