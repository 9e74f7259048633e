"""Where a function that is known only by its values has jumps and kinks."""

from collections.abc import Callable

import numpy as np

from ._types import Array

_SPIKE = 20  # A third difference so far above its neighbours' is not that of a smooth function.
_NOISE = 2e-6  # of the values; a function that works in float32 has third differences this large
_WIDTH = 4  # cells: one more than a third difference spreads a break over
_ZOOM = 32  # parts of a bracket


def find_breaks(function: Callable[[Array], Array], nodes: Array, most: int) -> Array:
    """Return the `most` strongest breaks; at a jump, the first number that lies to its right.

    `function` returns (rows, points). A break counts if two successive rows have it in one place.
    """
    values = function(nodes)
    rough = np.abs(np.diff(values, 3))
    padded = np.pad(rough, ((0, 0), (_WIDTH, _WIDTH)), "reflect")
    around = np.maximum(padded[:, : -2 * _WIDTH], padded[:, 2 * _WIDTH :])
    sizes = np.maximum(np.abs(values[:, 3:]), np.abs(values[:, :-3]))
    rough *= rough > _SPIKE * around + _NOISE * sizes
    shared = np.minimum(rough[1:], rough[:-1])
    strength = shared.max(axis=0)
    found: list[float] = []
    while len(found) < most and strength.any():
        cell = int(strength.argmax())
        strength[max(cell - _WIDTH + 1, 0) : cell + _WIDTH] = 0
        found.append(_zoom(function, int(shared[:, cell].argmax()), nodes[cell], nodes[cell + 3]))
    return np.unique(found)


def _zoom(function: Callable[[Array], Array], row: int, low: float, high: float) -> float:
    rounding = np.spacing(max(abs(low), abs(high)))
    while True:
        points = np.linspace(low, high, _ZOOM + 1)
        values = function(points)[row]
        if high - low <= _ZOOM / 2 * rounding:
            return points[np.abs(np.diff(values)).argmax() + 1]
        k = np.abs(np.diff(values, 2)).argmax()
        low, high = points[k], points[k + 2]
