"""A function that is smooth on an interval and zero outside it, as samples on even nodes."""

import numpy as np
from numpy.polynomial import Polynomial

from ..._base import Array
from .._compile import inlined, kernel
from ._lagrange import STENCIL, lagrange_denominators, lagrange_weights

OVERHANG = STENCIL // 2  # the nodes beyond an end of the interval that get a weight


def _cumulative_cardinal() -> Array:
    """Return the integral of Lagrange's cardinal function, as a polynomial on each of its cells."""
    rows, before = [], 0.0
    for cell in range(-OVERHANG, OVERHANG):
        others = [node for node in range(1 - OVERHANG, OVERHANG + 1) if node != -cell]
        cardinal = Polynomial.fromroots(others)
        integral = (cardinal / cardinal(-cell)).integ(k=[before])
        rows.append(integral.coef[::-1])
        before = integral(1.0)
    return np.array(rows)


_CUMULATIVE = _cumulative_cardinal()


@inlined
def _step(distance: float) -> float:
    """Return the weight of a node in the integral from `distance` nodes before it, to order 6."""
    if abs(distance) >= OVERHANG:
        return 1.0 if distance > 0 else 0.0
    cell = min(int(distance + OVERHANG), STENCIL - 1)
    total = 0.0
    for coefficient in _CUMULATIVE[cell]:
        total = total * (distance + OVERHANG - cell) + coefficient
    return total


@kernel
def add_piece(
    grid: Array, values: Array, targets: Array, ends: Array, sums: Array, squares: Array
) -> None:
    """Add the `values`, read at `targets`, to `sums` between `ends`, and their `squares` too.

    `values` is (grid, factor, x), `targets` is (row, x), and `sums` is (row, factor, x); so is
    `squares`, unless it is empty. `ends` is (row, 2), counted in nodes of x.
    """
    size = min(STENCIL, len(grid))
    denominators, weights = lagrange_denominators(grid, size), np.empty((2, size))
    first, previous = 0, np.nan
    for row in range(len(targets)):
        low, high = ends[row]
        if low >= high:
            continue
        for i in range(targets.shape[1]):
            share = _step(i - low) - _step(i - high)
            if share == 0:
                continue
            if targets[row, i] != previous:
                previous = targets[row, i]
                first = lagrange_weights(grid, denominators, previous, weights)
            for node in range(values.shape[1]):
                value = 0.0
                for k in range(size):
                    value += weights[0, k] * values[first + k, node, i]
                sums[row, node, i] += share * value
                if len(squares):
                    squares[row, node, i] += share * value * value
