"""A quadratic cost that is summed along each path as it runs."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._base import Array, Coefficient
from ..equations._coefficients import check_dense
from ..kernels._running import add_quadratic
from ..noise._grid import NoiseGrid

# Gregory's corrections to the trapezoid rule, which make it exact for cubics.
_END_CORRECTIONS = (-1 / 8, 1 / 6, -1 / 24)


@dataclass(frozen=True)
class Cost:
    """The integral of z' running z dt plus z' terminal z at the end, with z = (x, 1)."""

    running: Any
    terminal: Array


class CostTable:
    """The forms and quadrature weights of the nodes from `first` to `last`, both included."""

    def __init__(self, cost: Cost, grid: NoiseGrid, first: int, last: int) -> None:
        self._grid, self._first, self._size = grid, first, len(cost.terminal) - 1
        running = cost.running
        if callable(running):
            times = grid.times(np.arange(first, last + 1))
            running = Coefficient(running, "the running cost", check_dense).over(times)
        self._running, self._terminal = _triangular(running), _triangular(cost.terminal)

    def add(self, states: Array, first: int, total: Array) -> None:
        """Add the share of states[block, time], which lie at the nodes from `first` on."""
        nodes = np.arange(first, first + states.shape[1])
        forms = self._running if len(self._running) == 1 else self._running[nodes - self._first]
        add_quadratic(states, self._size, forms, self._weights(nodes), total)
        if nodes[-1] == self._grid.steps:
            add_quadratic(states[:, -1:].copy(), self._size, self._terminal, np.ones(1), total)

    def _weights(self, nodes: Array) -> Array:
        grid = self._grid
        if not grid.is_even or grid.steps < 2:
            after, before = np.minimum(nodes + 1, grid.steps), np.maximum(nodes - 1, 0)
            return (grid.times(after) - grid.times(before)) / 2
        weights = np.where((nodes == 0) | (nodes == grid.steps), 0.5, 1.0)
        for offset, correction in enumerate(_END_CORRECTIONS):
            weights[nodes == offset] += correction
            weights[nodes == grid.steps - offset] += correction
        return weights * grid.lengths(0, 1)


def _triangular(forms: Any) -> Array:
    upper = np.triu(forms) + np.triu(np.swapaxes(forms, -1, -2), 1)
    return np.ascontiguousarray(upper, float).reshape(-1, upper.shape[-1] ** 2)
