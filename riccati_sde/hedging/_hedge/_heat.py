"""Gaussian averages of samples on a cubic grid: the heat equation, exact in time."""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from ...kernels.hedging import convolve_line

# Standard deviations that a kernel covers; it has fallen to 1e-14 there.
_REACH = 8
_BLOCK = 32  # So many targets share one band of the kernel, and so one product.
_COARSEST = 0.3  # At this spacing, a kernel of variance 1 has few taps already.
_BLUR = 1.5  # A kernel narrower than so many spacings would alias above rounding.


class _Blurred(NamedTuple):
    """Samples that a Gaussian of this variance has already averaged."""

    nodes: Array
    samples: Array
    variance: float


class Heat:
    """Gives E f(z + sqrt(variance) Z) from samples of f at `nodes` along every axis.

    Wide kernels act on copies that are already blurred and thinned, so that every kernel has
    few taps. The trapezoidal rule is exact to rounding on such smooth integrands.
    """

    def __init__(self, nodes: Array, samples: Array) -> None:
        self._dimension = samples.ndim
        self._levels = [_Blurred(nodes, samples, 0.0)]
        while nodes[2] - nodes[0] < _COARSEST:
            nodes = nodes[::2]
            variance = (_BLUR * (nodes[1] - nodes[0])) ** 2
            blurred = self._apply(self._levels[-1], [nodes] * self._dimension, variance, None)
            self._levels.append(_Blurred(nodes, blurred, variance))

    def at(self, grids: list[Array], variance: float, *, derivative: int | None = None) -> Array:
        """Return the average on the product of `grids`, or its derivative along one axis."""
        level = [level for level in self._levels if 2 * level.variance <= variance][-1]
        return self._apply(level, grids, variance, derivative)

    @staticmethod
    def _apply(
        level: _Blurred,
        grids: list[Array],
        variance: float,
        derivative: int | None,
    ) -> Array:
        nodes, values, blurred = level
        for axis, grid in enumerate(grids):
            rows = values.reshape(len(nodes), -1)
            values = _convolve(nodes, rows, grid, variance - blurred, axis == derivative)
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


def _convolve(
    nodes: Array, rows: Array, targets: Array, variance: float, derivative: bool
) -> Array:
    """Average over the first axis of `rows`; the result has the increasing `targets` last."""
    spacing = (nodes[-1] - nodes[0]) / (len(nodes) - 1)
    reach = _REACH * np.sqrt(variance)
    if rows.shape[1] == 1:
        return convolve_line(nodes[0], spacing, rows.ravel(), targets, variance, reach, derivative)
    # Dense blocks of the banded kernel go to BLAS, which beats a sparse product several times.
    blocks = np.pad(targets, (0, -len(targets) % _BLOCK), "edge").reshape(-1, _BLOCK)
    taps = min(int((np.ptp(blocks, axis=1).max() + 2 * reach) / spacing) + 2, len(nodes))
    first = ((blocks[:, 0] - reach - nodes[0]) / spacing).astype(int).clip(0, len(nodes) - taps)
    columns = first[:, None] + np.arange(taps)
    distance = nodes[columns][:, :, None] - blocks[:, None]
    # Subnormal weights would slow the product many times over.
    weights = spacing * _density(distance.clip(-2 * reach, 2 * reach), variance)
    weights *= np.abs(distance) < 2 * reach
    if derivative:
        weights *= distance / variance
    result = np.empty((rows.shape[1], len(targets)))
    for block, (start, weight) in enumerate(zip(first, weights, strict=True)):
        out = result[:, block * _BLOCK : (block + 1) * _BLOCK]
        np.matmul(rows[start : start + taps].T, weight[:, : out.shape[1]], out=out)
    return result
