"""Finite differences on the uneven grid of a factor."""

import numpy as np
from scipy import sparse, special

from .._base import Array
from ._range import Edge

_POINTS = 5  # of an upwind stencil, which is then of order 4
_GHOSTS = 3  # nodes beyond a far edge, so that no stencil there is one-sided


def stencil_weights(offsets: Array) -> Array:
    """Return the weights that give a function and its derivatives at 0, from its values nearby.

    `offsets` is over (..., point), and the result over (..., derivative, point).
    """
    width = np.abs(offsets).max(axis=-1, keepdims=True)
    orders = np.arange(offsets.shape[-1])
    vandermonde = (offsets / width)[..., None] ** orders
    return np.linalg.inv(vandermonde) * (special.factorial(orders) / width**orders)[..., None]


def upwind_differences(
    grid: Array, edges: tuple[Edge, Edge], order: int, behind: int
) -> sparse.csr_array:
    """Return the derivative of this order from five nodes, of which so many lie behind.

    At a boundary that the factor cannot pass, the equation needs no boundary condition, and the
    stencil turns one-sided. Beyond a far edge the solution is continued as a straight line.
    """
    count = len(grid)
    below, above = (0 if edge.is_boundary else _GHOSTS for edge in edges)
    beyond = np.arange(1.0, _GHOSTS + 1)
    continuation = sparse.lil_array((below + count + above, count))
    continuation.setdiag(1.0, -below)
    if below:
        continuation[:below, :2] = np.column_stack([1 + beyond, -beyond])[::-1]
    if above:
        continuation[-above:, -2:] = np.column_stack([-beyond, 1 + beyond])
    nodes = continuation @ grid
    first = np.clip(np.arange(count) + below - behind, 0, len(nodes) - _POINTS)
    columns = first[:, None] + np.arange(_POINTS)
    weights = stencil_weights(nodes[columns] - grid[:, None])[:, order]
    rows = np.arange(count).repeat(_POINTS)
    matrix = sparse.csr_array((weights.ravel(), (rows, columns.ravel())), (count, len(nodes)))
    return matrix @ continuation.tocsr()


def central_differences(
    nodes: Array, boundaries: tuple[int, ...], half_width: int, *, by_number: bool
) -> Array:
    """Return the dense matrices of the first and the second derivative.

    At one of the `boundaries`, the ends 0 or -1, stencils turn one-sided. Towards a far edge they
    narrow, and at the edge the solution is taken to be straight. Where polynomials in y would
    oscillate, differences are taken `by_number` of the node, and made exact for y itself.
    """
    last, one_sided = len(nodes) - 1, () if by_number else boundaries
    result = np.zeros((2, len(nodes), len(nodes)))
    for i in range(len(nodes)):
        below = half_width if 0 in one_sided else i
        above = half_width if -1 in one_sided else last - i
        half = max(min(half_width, below, above), 1)
        near = np.arange(max(i - half, 0), min(i + half, last) + 1)
        offsets = nodes[near] - nodes[i]
        weights = stencil_weights(near - float(i) if by_number and half > 1 else offsets)
        spacing = weights[1] @ offsets
        slope = result[0, i, near] = weights[1] / spacing
        if 0 < i < last:
            result[1, i, near] = (weights[2] - weights[2] @ offsets * slope) / spacing**2
    return result
