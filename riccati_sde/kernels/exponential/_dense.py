"""Taylor polynomials of exp(M) for dense matrices of any size, a few paths at a time.

The paths are copied out of their block, so that their matrices fit in a cache: one part of the
lanes, or a single lane. Matrices are stored column after column.
"""

from typing import NamedTuple

import numpy as np

from ..._base import Array
from .._blocks import LANES
from .._compile import inlined, routine
from .._lanes import (
    Pointer,
    clear,
    lanes_of,
    packed_parts,
    part_of,
    scalars_of,
    splat,
)
from ._horner import Operator, degree_for
from ._products import product
from ._small import TAYLOR

# The rows of `Dense.work`. The first five hold y, M y, ..., M^4 y, and the last ones exp(M).
_MATRIX, _SQUARE, _RESULT, _SPARE, _EXPONENTIALS = range(5, 10)
_POWERS = 4  # of M in Paterson and Stockmeyer's scheme, the best for the degrees from 13 to 20


class Dense(NamedTuple):
    """`width` paths are taken at once, PART or 1."""

    width: int
    work: Array


def dense_shape(p: int, cols: int, width: int, forms_exponential: bool) -> tuple[int, int]:
    rows = _EXPONENTIALS + (LANES // width if forms_exponential else 0)
    return rows, -(-p * max(p, cols) * width // LANES) | 1  # An odd length spreads over the cache.


@inlined
def _row(dense: Dense, number: int) -> Pointer:
    return lanes_of(dense.work) + number * dense.work.shape[1]


@routine
def _take(width: int, count: int, block: Pointer, lane: int, packed: Pointer) -> None:
    if width == 1:
        for n in range(count):
            scalars_of(packed)[n] = scalars_of(block)[n * LANES + lane]
    else:
        for n in range(count):
            packed_parts(packed, 0)[n] = part_of(block, lane)[n]


@routine
def _put(width: int, count: int, packed: Pointer, lane: int, block: Pointer) -> None:
    if width == 1:
        for n in range(count):
            scalars_of(block)[n * LANES + lane] = scalars_of(packed)[n]
    else:
        for n in range(count):
            part_of(block, lane)[n] = packed_parts(packed, 0)[n]


@routine
def _take_matrix(dense: Dense, M: Operator, lane: int, reach: Pointer, share: float) -> int:
    """Copy M, and return the degree for these lanes, whose bounds count `share` times."""
    p, matrix = M.size, _row(dense, _MATRIX)
    if M.row_starts[p] < p * p:
        clear(matrix, dense.work.shape[1])
    for row in range(p):
        for e in range(M.row_starts[row], M.row_starts[row + 1]):
            if dense.width == 1:
                scalars_of(matrix)[M.columns[e] * p + row] = scalars_of(M.entries)[e * LANES + lane]
            else:
                packed_parts(matrix, 0)[M.columns[e] * p + row] = part_of(M.entries, lane)[e]
    bounds, most = scalars_of(M.entries + M.row_starts[p]), 0.0
    for n in range(lane, lane + dense.width):
        most = max(most, bounds[n])
    return degree_for(reach, share * np.sqrt(most))


@routine
def _horner(
    dense: Dense,
    p: int,
    cols: int,
    degree: int,
    factor: Pointer,
    stride: int,
    known: int,
    out: Pointer,
) -> None:
    """Sum the polynomial by Horner's rule in factor = M^stride, from the `known` first M^j y."""
    room, vectors = dense.work.shape[1], -(-p * cols * dense.width // LANES)
    rounds, powers = max(0, (degree - known + stride) // stride), lanes_of(dense.work)
    spare, taylor = _row(dense, _SPARE), scalars_of(TAYLOR)
    source, target = (out, spare) if rounds % 2 else (spare, out)
    for k in range(rounds * stride, -1, -stride):
        is_first = k == rounds * stride
        if not is_first:
            product(dense.width, p, cols, factor, source, target)
        for n in range(vectors):
            total = splat(0.0) if is_first else target[n]
            for j in range(known if is_first else stride):
                total += taylor[k + j] * powers[j * room + n]
            target[n] = total
        source, target = target, source


@inlined
def _is_wanted(dense: Dense, lane: int, live: tuple[int, int]) -> bool:
    return live[0] < lane + dense.width and lane < live[1]


@routine
def form_dense(
    dense: Dense, M: Operator, reach: Pointer, share: float, squarings: int, live: tuple[int, int]
) -> None:
    """Keep exp(M), squared so many times, for `apply_dense`."""
    p, width, powers, room = M.size, dense.width, lanes_of(dense.work), dense.work.shape[1]
    for lane in range(0, LANES, width):
        if not _is_wanted(dense, lane, live):
            continue
        degree = _take_matrix(dense, M, lane, reach, share)
        for n in range(room):
            powers[n], powers[room + n] = splat(0.0), _row(dense, _MATRIX)[n]
        for n in range(0, p * p * width, (p + 1) * width):
            for k in range(width):
                scalars_of(powers)[n + k] = 1.0
        for j in range(1, _POWERS):
            product(width, p, p, powers + room, powers + j * room, powers + (j + 1) * room)
        E, other = _row(dense, _EXPONENTIALS + lane // width), _row(dense, _RESULT)
        E, other = (other, E) if squarings % 2 else (E, other)
        _horner(dense, p, p, degree, powers + _POWERS * room, _POWERS, _POWERS + 1, E)
        for _ in range(squarings):
            product(width, p, p, E, E, other)
            E, other = other, E


@routine
def apply_dense(
    dense: Dense,
    M: Operator,
    reach: Pointer,
    share: float,
    formed: bool,
    cols: int,
    y: Pointer,
    out: Pointer,
    live: tuple[int, int],
) -> None:
    """out = exp(M) y. Lanes that were not asked for keep y."""
    p, width = M.size, dense.width
    start, matrix, result = lanes_of(dense.work), _row(dense, _MATRIX), _row(dense, _RESULT)
    for lane in range(0, LANES, width):
        _take(width, p * cols, y, lane, start)
        if not _is_wanted(dense, lane, live):
            _put(width, p * cols, start, lane, out)
            continue
        if formed:
            product(width, p, cols, _row(dense, _EXPONENTIALS + lane // width), start, result)
        else:
            degree, factor, stride = _take_matrix(dense, M, lane, reach, share), matrix, 1
            # Horner's rule in M^2 halves the products with a wide state, for the price of M^2.
            if cols * (degree // 2) > p:
                factor, stride = _row(dense, _SQUARE), 2
                product(width, p, p, matrix, matrix, factor)
                product(width, p, cols, matrix, start, start + dense.work.shape[1])
            _horner(dense, p, cols, degree, factor, stride, stride, result)
        _put(width, p * cols, result, lane, out)
