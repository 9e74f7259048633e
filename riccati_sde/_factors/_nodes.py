"""A factor as a process on nodes: a diffusion by finite differences, or a chain of regimes."""

from typing import NamedTuple

import numpy as np

from .._base import Array
from ._range import FactorRange
from ._stencils import central_differences, stencil_weights

_BAND = 3  # Differences are of order 6.
# The first level has so many nodes, and each further one more by this factor.
_FIRST_COUNT, _GROWTH = 21, 1.2
# The first level covers so many deviations. Each adds half of one, so a cut tail is noticed.
_DEVIATIONS = 6.0
_CORE = 0.2  # The nodes are about even on this share of the range around the start.
# At a boundary the volatility may vanish, and a jump stays sharp; nodes gather in such a layer.
_BOUNDARY_SHARE, _BOUNDARY_LAYER = 0.3, 0.01
# A range of more than so many cores gets a share of geometric nodes, and is cut: a factor whose
# local scale grows faster than itself is back from any distance in no time.
_STEEP, _FAR_SHARE, _FARTHEST = 15.0, 0.5, 10.0
_PARTS = 128  # A cell is divided into so many parts, which place a jump of a coefficient.
_FINE = 4096  # The factor's local scale is measured on so many intervals.


class FactorNodes(NamedTuple):
    nodes: Array
    at_start: Array  # the weights that interpolate at the start
    first: Array  # (node, node): the derivative; zero for regimes
    second: Array
    rates: Array  # (node, node): of switching; zero for a diffusion, and on the diagonal
    band: int
    boundaries: tuple[int, ...]  # the ends, 0 or -1, at which the diffusion vanishes
    within: Array  # finer points between the nodes; none for regimes


def regime_nodes(generator: Array, start: int) -> FactorNodes:
    count, zero = len(generator), np.zeros_like(generator)
    rates = generator - np.diag(np.diag(generator))
    band = int(np.abs(np.subtract(*np.nonzero(rates))).max(initial=0))
    return FactorNodes(
        np.arange(count), np.eye(count)[start], zero, zero, rates, band, (), zero[0, :0]
    )


def diffusion_nodes(
    extent: FactorRange, level: int, count: int = 0, *, is_singular: bool = False
) -> FactorNodes:
    """Return nodes that are even in the factor's local scale near its start, and wider far out.

    `is_singular` says that the coefficients have a pole at a boundary.
    """
    start = extent.motion.start
    low, high = extent.reach(_DEVIATIONS + level / 2)
    if low.value == high.value:  # The factor never moves.
        return regime_nodes(np.zeros((1, 1)), 0)._replace(nodes=np.array([start]))
    boundaries = tuple(
        end for end, edge in zip((0, -1), (low, high), strict=True) if edge.is_boundary
    )
    fine = extent.grid(low.value, high.value, _FINE)
    places = np.linspace(0, 1, len(fine))
    centre = np.interp(start, fine, places)
    numbers = np.arcsinh((places - centre) / _CORE)
    for end in boundaries:
        numbers += _BOUNDARY_SHARE * np.arcsinh((places - places[end]) / _BOUNDARY_LAYER)
    core = np.ptp(np.interp(centre + _CORE * np.array([-1, 1]), places, fine))
    if is_steep := np.ptp(fine) > _STEEP * core:  # Most of the range would lie in the last cell.
        numbers += _FAR_SHARE * np.arcsinh((fine - start) / core)
        is_near = np.abs(fine - start) <= _FARTHEST * _GROWTH ** (2 * level) * core
        fine, numbers = fine[is_near], numbers[is_near]
        boundaries = tuple(end for end in boundaries if is_near[end])
    cells = (count or round(_FIRST_COUNT * _GROWTH**level)) - 1
    within = np.interp(np.linspace(numbers[0], numbers[-1], _PARTS * cells + 1), numbers, fine)
    nodes = within[::_PARTS].copy()
    first, second = central_differences(nodes, boundaries, _BAND, by_number=is_singular or is_steep)
    distances = np.abs(np.arange(len(nodes)) - nodes.searchsorted(start))
    near, at_start = np.argsort(distances)[: 2 * _BAND + 1], np.zeros(len(nodes))
    at_start[near] = stencil_weights(nodes[near] - start)[0]
    return FactorNodes(
        nodes, at_start, first, second, np.zeros_like(first), _BAND, boundaries, within
    )


def projection(factor: FactorNodes) -> Array:
    """Return the matrix that takes values at `within` to the nodes, and keeps their moments.

    A coefficient that jumps or bends then acts as it should wherever that happens in a cell.
    """
    count = len(factor.nodes)
    matrix = np.zeros((count, len(factor.within)))
    matrix[np.arange(count), _PARTS * np.arange(count)] = 1
    offsets = np.arange(1 - _BAND, _BAND + 1)
    cell = np.array([stencil_weights(offsets - part / _PARTS)[0] for part in range(_PARTS)])
    cardinal = cell.T[::-1].ravel() / _PARTS
    for i in range(_BAND + 1, count - _BAND - 1):
        matrix[i, _PARTS * (i - _BAND) : _PARTS * (i + _BAND)] = cardinal
    return matrix
