"""Where a function that is known only by its values has jumps and kinks.

Over half the width, a second difference keeps its size at a jump, halves at a kink, and falls to
a quarter where the function is smooth. So a bracket is halved towards its largest difference,
for as long as that does not fall too fast. First differences do the same for jumps alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._base import EPSILON, SINGLE_ROUNDING, SUMMED_ROUNDING, Array

# By the order of the difference: the least share of it that a break keeps in one halving.
_LEAST_KEPT = {1: 1.0, 2: 0.45}
_ALLOWANCE = 3.0  # A difference depends by up to this factor on where the break lies in its cell.
# By the same order: a difference that grows so much belongs to a singularity, or to a pulse.
_MOST_GROWTH = {1: 1e6, 2: 16.0}
_MOST_HALVINGS = 60  # They take any bracket down to the rounding of its ends.
_SPIKE = 20  # A third difference so far above its neighbours' is not that of a smooth function.
_SPREAD = 4  # A third difference spreads a break over three cells, so this many clear it.


class Breaks(NamedTuple):
    """What the search of each bracket found. A jump's place is the first number to its right."""

    places: Array
    is_break: Array
    heights: Array  # of the jumps; zero for a kink


def pinpoint(function: Callable[[Array], Array], lows: Array, highs: Array, order: int) -> Breaks:
    """Search all brackets at once: with `order` 1 for a jump, and with 2 for a kink too.

    `function` takes points, and returns values of a size near 1, over (point, signal).
    """
    found = Breaks((lows + highs) / 2, np.zeros(len(lows), bool), np.zeros(len(lows)))
    if not len(lows):
        return found
    active, narrowest = np.arange(len(lows)), EPSILON**2 * (highs - lows)
    points = np.linspace(lows, highs, order + 1, axis=1)
    values = _on_rows(function, points)
    first = _differences(values, order)[:, 0]
    least = first / _ALLOWANCE
    for _ in range(2 * _MOST_HALVINGS):
        points, values, difference = _halved(function, points, values, order)
        least = _LEAST_KEPT[order] * least
        persists = (least < difference) & (difference < _MOST_GROWTH[order] * first[active])
        least = np.maximum(least, difference / _ALLOWANCE)

        width = points[:, -1] - points[:, 0]
        has_faded = difference < SUMMED_ROUNDING * np.abs(values).max(axis=(1, 2), initial=1)
        is_adjacent = width <= np.maximum(order * np.spacing(abs(points[:, 0])), narrowest[active])
        is_located = persists & (has_faded | is_adjacent)
        if (is_over := is_located | ~persists).any():
            changes = _differences(values[is_over], 1)
            after = points[is_over, changes.argmax(axis=1) + 1]
            is_jump = is_located & ~has_faded & (difference > first[active] * SINGLE_ROUNDING)
            done = active[is_over]
            found.places[done] = np.where(is_jump[is_over], after, points[is_over, order // 2])
            found.is_break[done] = is_located[is_over]
            found.heights[done] = np.where(is_jump[is_over], changes.max(axis=1), 0)
            active, points, values, least = (a[~is_over] for a in (active, points, values, least))
        if not len(active):
            break
    return found


def _on_rows(function: Callable[[Array], Array], points: Array) -> Array:
    return function(points.ravel()).reshape(*points.shape, -1)


def _differences(values: Array, order: int) -> Array:
    """Return the largest difference of any signal, over (bracket, place)."""
    return np.abs(np.diff(values, order, axis=1)).max(axis=2)


def _halved(
    function: Callable[[Array], Array], points: Array, values: Array, order: int
) -> tuple[Array, Array, Array]:
    """Return the half of each bracket with the largest difference, its values, and that size."""
    finer = np.empty((len(points), 2 * order + 1))
    finer[:, ::2], finer[:, 1::2] = points, (points[:, :-1] + points[:, 1:]) / 2
    more = np.empty((*finer.shape, values.shape[2]))
    more[:, ::2], more[:, 1::2] = values, _on_rows(function, finer[:, 1::2])
    differences = _differences(more, order)
    rows = np.arange(len(points))[:, None]
    kept = differences.argmax(axis=1)[:, None] + np.arange(order + 1)
    return finer[rows, kept], more[rows, kept], differences.max(axis=1)


def shared_breaks(function: Callable[[Array], Array], nodes: Array, most: int) -> Array:
    """Return the `most` strongest breaks that two successive rows have in one place.

    `function` returns a family of curves, over (row, point). The `nodes` must be close enough to
    set the breaks some cells apart.
    """
    values = function(nodes)
    third = np.abs(np.diff(values, 3))
    padded = np.pad(third, ((0, 0), (_SPREAD, _SPREAD)), "reflect")
    around = np.maximum(padded[:, : -2 * _SPREAD], padded[:, 2 * _SPREAD :])
    sizes = np.maximum(np.abs(values[:, 3:]), np.abs(values[:, :-3]))
    # A function that works in float32 has third differences of twice its rounding.
    spikes = np.where(third > _SPIKE * around + 2 * SINGLE_ROUNDING * sizes, third, 0)
    shared = np.minimum(spikes[1:], spikes[:-1])
    strength = shared.max(axis=0)
    places: list[float] = []
    while len(places) < most and strength.any():
        cell = int(strength.argmax())
        strength[max(cell - _SPREAD + 1, 0) : cell + _SPREAD] = 0
        row = int(shared[:, cell].argmax())
        scale = np.abs(values[row, cell : cell + 4]).max()

        def one_row(points: Array, row: int = row, scale: float = scale) -> Array:
            return function(points)[row, :, None] / scale

        places.append(pinpoint(one_row, nodes[[cell]], nodes[[cell + 3]], 2).places[0])
    return np.unique(places)
