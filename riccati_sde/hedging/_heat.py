"""Gaussian averages of samples on a cubic grid: the heat equation, exact in time."""

import numpy as np
from scipy import sparse

from .._inputs import Array

# Standard deviations that a kernel covers; it has fallen to 1e-14 there.
_REACH = 8


class Heat:
    """Gives E f(z + sqrt(variance) Z) from samples of f at `nodes` along every axis.

    Wide kernels act on copies that are already blurred and thinned, so that every kernel has
    few taps. The trapezoidal rule is exact to rounding on such smooth integrands.
    """

    def __init__(self, nodes: Array, samples: Array) -> None:
        self._dimension = samples.ndim
        self._levels = [(nodes, samples, 0.0)]
        while nodes[2] - nodes[0] < 0.3:
            nodes = nodes[::2]
            variance = (1.5 * (nodes[1] - nodes[0])) ** 2
            blurred = self._apply(self._levels[-1], [nodes] * self._dimension, variance, None)
            self._levels.append((nodes, blurred, variance))

    def at(self, grids: list[Array], variance: float, *, derivative: int | None = None) -> Array:
        """Return the average on the product of `grids`, or its derivative along one axis."""
        level = [level for level in self._levels if 2 * level[2] <= variance][-1]
        return self._apply(level, grids, variance, derivative)

    @staticmethod
    def _apply(
        level: tuple[Array, Array, float],
        grids: list[Array],
        variance: float,
        derivative: int | None,
    ) -> Array:
        nodes, values, blurred = level
        for axis, grid in enumerate(grids):
            kernel = _kernel(nodes, grid, variance - blurred, axis == derivative)
            # Each pass takes the first axis and puts its result last.
            values = (kernel @ values.reshape(len(nodes), -1)).T
        return values.reshape([len(grid) for grid in grids])


def gaussian_mean(
    values: Array, grids: list[Array], centre: Array, variance: float, *, weigh: int | None = None
) -> float:
    """Integrate `values` against N(centre, variance I), times z_weigh if that is given."""
    for axis, grid in enumerate(grids):
        weights = (grid[1] - grid[0]) * _density(grid - centre[axis], variance)
        values = np.tensordot(weights * grid if axis == weigh else weights, values, axes=1)
    return float(values)


def _density(distance: Array, variance: float) -> Array:
    return np.exp(distance**2 / (-2 * variance)) / np.sqrt(2 * np.pi * variance)


def _kernel(nodes: Array, targets: Array, variance: float, derivative: bool) -> sparse.csr_array:
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    taps = min(2 * int(_REACH * np.sqrt(variance) / spacing) + 3, len(nodes))
    first = np.rint((targets - nodes[0]) / spacing).astype(int) - taps // 2
    columns = first.clip(0, len(nodes) - taps)[:, None] + np.arange(taps)
    distance = nodes[columns] - targets[:, None]
    weights = spacing * _density(distance, variance)
    if derivative:
        weights *= distance / variance
    return sparse.csr_array(
        (weights.ravel(), columns.ravel(), taps * np.arange(len(targets) + 1)),
        shape=(len(targets), len(nodes)),
    )
