"""A factor as a process on nodes: a diffusion by finite differences, or a chain of regimes."""

from math import factorial
from typing import NamedTuple

import numpy as np

from ..._base import Array
from ...lq import Factor, FactorRange, Motion

_BAND = 3  # Differences are of order 6.
_FIRST_COUNT, _GROWTH = 21, 1.2  # of the nodes, from level to level
_DEVIATIONS = 6.0  # that the first level covers; each adds half of one, so a cut tail is noticed
_CORE = 0.2  # the share of the range around the start on which the nodes are about even
# At a wall the volatility may vanish, and a jump stays sharp; nodes gather in such a layer.
_WALL_SHARE, _WALL_LAYER = 0.3, 0.01
# A range of more than so many cores gets a share of geometric nodes, and is cut: a factor whose
# pace grows faster than itself is back from any distance in no time.
_STEEP, _FAR_SHARE, _FARTHEST = 15.0, 0.5, 10.0
_PARTS = 128  # of a cell, which place a jump of a coefficient
_FINE = 4096  # intervals on which the factor's own pace is measured


class FactorNodes(NamedTuple):
    nodes: Array
    at_start: Array  # the weights that interpolate at the start
    first: Array  # (node, node): the derivative; zero for regimes
    second: Array
    rates: Array  # (node, node): of switching; zero for a diffusion, and on the diagonal
    band: int
    walls: tuple[int, ...]  # the ends, 0 or -1, at which the diffusion vanishes
    within: Array  # finer points between the nodes; none for regimes


def regime_nodes(generator: Array, start: int) -> FactorNodes:
    count, zero = len(generator), np.zeros_like(generator)
    rates = generator - np.diag(np.diag(generator))
    band = int(np.abs(np.subtract(*np.nonzero(rates))).max(initial=0))
    return FactorNodes(
        np.arange(count), np.eye(count)[start], zero, zero, rates, band, (), zero[0, :0]
    )


def diffusion_nodes(
    factor: Factor, maturity: float, level: int, count: int = 0, *, is_singular: bool = False
) -> FactorNodes:
    """Return nodes that are even in the factor's own pace near its start, and wider far out.

    `is_singular` says that the coefficients have a pole at a wall.
    """
    extent = FactorRange(Motion(factor, 0.0, 1), (0.0, maturity))
    low, high = extent.reach(_DEVIATIONS + level / 2)
    if low.value == high.value:  # The factor never moves.
        return regime_nodes(np.zeros((1, 1)), 0)._replace(nodes=np.array([factor.start]))
    walls = tuple(end for end, edge in zip((0, -1), (low, high), strict=True) if edge.wall)
    fine = extent.grid(low.value, high.value, _FINE)
    places = np.linspace(0, 1, len(fine))
    centre = np.interp(factor.start, fine, places)
    numbers = np.arcsinh((places - centre) / _CORE)
    for end in walls:
        numbers += _WALL_SHARE * np.arcsinh((places - places[end]) / _WALL_LAYER)
    core = np.ptp(np.interp(centre + _CORE * np.array([-1, 1]), places, fine))
    if is_steep := np.ptp(fine) > _STEEP * core:  # Most of the range would lie in the last cell.
        numbers += _FAR_SHARE * np.arcsinh((fine - factor.start) / core)
        is_near = np.abs(fine - factor.start) <= _FARTHEST * _GROWTH ** (2 * level) * core
        fine, numbers = fine[is_near], numbers[is_near]
        walls = tuple(end for end in walls if is_near[end])
    cells = (count or round(_FIRST_COUNT * _GROWTH**level)) - 1
    within = np.interp(np.linspace(numbers[0], numbers[-1], _PARTS * cells + 1), numbers, fine)
    nodes = within[::_PARTS].copy()
    first, second = _differences(nodes, walls, by_number=is_singular or is_steep)
    distances = np.abs(np.arange(len(nodes)) - nodes.searchsorted(factor.start))
    near, at_start = np.argsort(distances)[: 2 * _BAND + 1], np.zeros(len(nodes))
    at_start[near] = _weights(nodes[near] - factor.start)[0]
    return FactorNodes(nodes, at_start, first, second, np.zeros_like(first), _BAND, walls, within)


def _differences(nodes: Array, walls: tuple[int, ...], *, by_number: bool) -> Array:
    """Return the first and the second derivative.

    At a wall the equation needs no boundary condition, and stencils turn one-sided. Towards a far
    edge they narrow, and at the edge the solution is taken to be straight. Where polynomials in y
    would oscillate, differences are taken `by_number` of the node, and made exact for y itself.
    """
    last, open_ends = len(nodes) - 1, () if by_number else walls
    result = np.zeros((2, len(nodes), len(nodes)))
    for i in range(len(nodes)):
        below, above = _BAND if 0 in open_ends else i, _BAND if -1 in open_ends else last - i
        half = min(_BAND, below, above) or 1
        near = np.arange(max(i - half, 0), min(i + half, last) + 1)
        offsets = nodes[near] - nodes[i]
        weights = _weights(near - float(i) if by_number and half > 1 else offsets)
        pace = weights[1] @ offsets
        result[0, i, near] = weights[1] / pace
        if 0 < i < last:
            result[1, i, near] = (weights[2] - weights[2] @ offsets * weights[1] / pace) / pace**2
    return result


def projection(factor: FactorNodes) -> Array:
    """Return the matrix that takes values at `within` to the nodes, and keeps their moments.

    A coefficient that jumps or bends then acts as it should wherever that happens in a cell.
    """
    count = len(factor.nodes)
    matrix = np.zeros((count, len(factor.within)))
    matrix[np.arange(count), _PARTS * np.arange(count)] = 1
    offsets = np.arange(1 - _BAND, _BAND + 1)
    cell = np.array([_weights(offsets - part / _PARTS)[0] for part in range(_PARTS)])
    cardinal = cell.T[::-1].ravel() / _PARTS
    for i in range(_BAND + 1, count - _BAND - 1):
        matrix[i, _PARTS * (i - _BAND) : _PARTS * (i + _BAND)] = cardinal
    return matrix


def _weights(offsets: Array) -> Array:
    """Return, by rows, the weights of the value at offset 0 and of its derivatives there."""
    width, orders = np.abs(offsets).max(), np.arange(len(offsets))
    inverse = np.linalg.inv(np.vander(offsets / width, increasing=True))
    return inverse * np.array([factorial(k) / width**k for k in orders])[:, None]
