"""Functions of a factor as cubics on cells, which are halved until they fit."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from ..._base import SINGLE_ROUNDING, Array

FIRST_CELLS = 64
_MOST_CELLS = 4096  # A rougher coefficient gives a warning.
_TOLERANCE = 1e-6  # of an entry; single precision in a user's function stays below it
_THIRD_DEGREE = 2e-3  # An odd jump in mid-cell has no fourth term, so the third must be small too.
_SMALL = 1e-3  # of its size at likely values; an entry that passes zero is held against this
_NARROWEST = 2.0**-40  # of the range; a path is hardly ever so close to a jump
_BINS = 512  # even ones, from which the search for a cell starts

_NODES = (1 - np.cos(np.pi * np.arange(5) / 4)) / 2
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(2 * _NODES - 1, 4))
# Less the fourth term, which is a constant on the odd and on the even nodes, a cubic fits.
_TO_CUBIC = np.linalg.pinv(np.vander(_NODES, 4, increasing=True))


class CubicTable(NamedTuple):
    """Entry columns[n] is cubics[cell, n] in y - edges[cell]; the others are constant."""

    edges: Array
    bins: Array
    cubics: Array
    columns: Array
    constants: Array
    is_resolved: bool


def first_edges(low: float, high: float) -> Array:
    return np.linspace(low, high, FIRST_CELLS + 1)


def tabulate(function: Callable[[Array], list[Array]], edges: Array, likely: Array) -> CubicTable:
    """Refine the cells between `edges`. The function returns some matrices, each over y first."""
    left, right, finished, is_resolved = edges[:-1], edges[1:], [], True
    narrowest = max(_NARROWEST * (edges[-1] - edges[0]), 64 * np.spacing(abs(edges).max()))
    least, count = None, len(left)
    while len(left):
        points = np.minimum(left[:, None] + (right - left)[:, None] * _NODES, right[:, None])
        parts = [part.reshape(*points.shape, -1) for part in function(points.ravel())]
        values = np.concatenate(parts, axis=2)
        sizes = abs(values).max(axis=1)
        if least is None:
            usual = np.median(sizes[np.searchsorted(left[1:], likely)], axis=0)
            groups = np.split(usual, np.cumsum([part.shape[2] for part in parts[:-1]]))
            floors = [np.full(len(group), group.max(initial=0)) for group in groups]
            least = np.maximum(_SMALL * usual, SINGLE_ROUNDING * np.concatenate(floors))
        third, fourth = abs(_TO_SERIES[3:] @ values).swapaxes(0, 1)
        misses = np.maximum(third / _THIRD_DEGREE, fourth / _TOLERANCE) > np.maximum(sizes, least)
        split = misses.any(axis=1) & (right - left > narrowest)
        if (count := count + split.sum()) > _MOST_CELLS:
            split, is_resolved = np.zeros_like(split), False
        finished.append((left[~split], values[~split]))
        middle = (left + right)[split] / 2
        left, right = np.append(left[split], middle), np.append(middle, right[split])
    left, values = map(np.concatenate, zip(*finished, strict=True))
    order = np.argsort(left, kind="stable")
    edges, constants = np.append(left[order], edges[-1]), values[0, 0]
    columns = np.flatnonzero((values != constants).any(axis=(0, 1)))
    values = values[:, :, columns][order]
    cubics = _TO_CUBIC @ (values - values[:, :1])
    cubics[:, 0] += values[:, 0]
    cubics /= (np.diff(edges)[:, None] ** np.arange(4))[..., None]
    return CubicTable(edges, bins_of(edges), cubics.swapaxes(1, 2), columns, constants, is_resolved)


def bins_of(edges: Array) -> Array:
    """Return the cell at the start of each of some equal parts of the range, and twice the last."""
    starts = edges[0] + (edges[-1] - edges[0]) / _BINS * np.arange(_BINS + 2)
    return np.searchsorted(edges[1:-1], starts, "right")
