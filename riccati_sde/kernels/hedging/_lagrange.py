"""Local polynomial interpolation on a product grid, with the gradient from the same pass.

A backtest looks up a new slice of the table at every date. SciPy's splines would be fitted anew
for each slice, and evaluated once for each derivative.
"""

import numpy as np

from ..._base import Array
from .._compile import inlined, kernel

STENCIL = 6
_TIME_STENCIL = 4  # cubics, since the value is smooth in time


def nearest_rows(times: Array, time: float) -> tuple[slice, Array]:
    """Return the four of `times` that are nearest to `time`, and their weights in a cubic."""
    size = min(_TIME_STENCIL, len(times))
    first, weights = _stencil(times, lagrange_denominators(times, size), float(time))
    return slice(first, first + size), weights


def interpolate_rows(times: Array, rows: Array, time: float) -> Array:
    nearest, weights = nearest_rows(times, time)
    return np.tensordot(weights, rows[nearest], axes=1)


def interpolate(grids: tuple[Array, ...], values: Array, points: Array) -> tuple[Array, Array]:
    """Return the value, shape (points,), and the gradient, shape (points, axes); up to 3 axes."""
    # Leading axes of length one let a single compiled kernel serve every dimension.
    missing = 3 - len(grids)
    padded = (np.zeros(1),) * missing + grids
    denominators = tuple(lagrange_denominators(grid, min(STENCIL, len(grid))) for grid in padded)
    cube = values.reshape([len(grid) for grid in padded])
    result = _evaluate(padded, denominators, cube, np.ascontiguousarray(points))
    return result[:, 0], result[:, 1 + missing :]


@kernel
def lagrange_denominators(grid: Array, size: int) -> Array:
    """Return 1 / prod(x_i - x_j) for node i of each stencil."""
    result = np.empty((len(grid) - size + 1, size))
    for first in range(len(result)):
        for i in range(size):
            product = 1.0
            for j in range(size):
                if j != i:
                    product *= grid[first + i] - grid[first + j]
            result[first, i] = 1 / product
    return result


@inlined
def lagrange_weights(grid: Array, denominators: Array, x: float, out: Array) -> int:
    """Write Lagrange's weights and their derivatives; return the stencil's first node."""
    size = denominators.shape[1]
    first, count = 0, len(denominators)
    while count > 1:
        half = count // 2
        first += half * (grid[first + half + size // 2 - 1] <= x)
        count -= half
    product, slope = 1.0, 0.0
    for i in range(size):
        out[0, i], out[1, i] = product, slope
        gap = x - grid[first + i]
        product, slope = product * gap, slope * gap + product
    product, slope = 1.0, 0.0
    for i in range(size - 1, -1, -1):
        out[1, i] = (out[1, i] * product + out[0, i] * slope) * denominators[first, i]
        out[0, i] *= product * denominators[first, i]
        gap = x - grid[first + i]
        product, slope = product * gap, slope * gap + product
    return first


@kernel
def _stencil(grid: Array, denominators: Array, x: float) -> tuple[int, Array]:
    weights = np.empty((2, denominators.shape[1]))
    return lagrange_weights(grid, denominators, x, weights), weights[0]


@kernel
def _evaluate(
    grids: tuple[Array, ...], denominators: tuple[Array, ...], values: Array, points: Array
) -> Array:
    result = np.empty((len(points), 4))
    weights = np.zeros((3, 2, STENCIL))
    weights[:, 0, 0] = 1.0
    first = np.zeros(3, np.int64)
    missing = 3 - points.shape[1]
    for point in range(len(points)):
        for axis in range(missing, 3):
            x = points[point, axis - missing]
            first[axis] = lagrange_weights(grids[axis], denominators[axis], x, weights[axis])
        value = d0 = d1 = d2 = 0.0
        for i in range(denominators[0].shape[1]):
            for j in range(denominators[1].shape[1]):
                line = slope = 0.0
                for k in range(STENCIL):
                    entry = values[first[0] + i, first[1] + j, first[2] + k]
                    line += weights[2, 0, k] * entry
                    slope += weights[2, 1, k] * entry
                value += weights[0, 0, i] * weights[1, 0, j] * line
                d0 += weights[0, 1, i] * weights[1, 0, j] * line
                d1 += weights[0, 0, i] * weights[1, 1, j] * line
                d2 += weights[0, 0, i] * weights[1, 0, j] * slope
        result[point, 0], result[point, 1], result[point, 2], result[point, 3] = value, d0, d1, d2
    return result
