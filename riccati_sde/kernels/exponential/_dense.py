"""Taylor polynomials of exp(M) for dense matrices of any size, a few paths at a time.

The paths are copied out of their block, so that their matrices fit in a cache: one part of the
lanes for our own product, or one lane for BLAS. Matrices are stored column after column.
"""

from typing import NamedTuple

import numpy as np
from numba import carray

from ..._base import Array
from .._blocks import LANES
from .._compile import array_routine, inlined, routine
from .._lanes import (
    Pointer,
    clear,
    lanes_of,
    packed_parts,
    part_of,
    scalars_of,
    splat,
    splat_part,
)
from ._horner import Operator, degree_for
from ._small import TAYLOR

# The rows of `Dense.work`. The first five hold y, M y, ..., M^4 y, and the last ones exp(M).
_MATRIX, _SQUARE, _RESULT, _SPARE, _EXPONENTIALS = range(5, 10)
_POWERS = 4  # of M in Paterson and Stockmeyer's scheme, the best for the degrees from 13 to 20
TILE = 4, 2  # of a product: eight sums in registers, which hide the latency of a multiply-add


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


@inlined
def _tile(p: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    a = b = c = d = e = f = g = h = splat_part(0.0)
    for k in range(p):
        x, y = right[k], right[p + k]
        a, b, c, d = a + left[0] * x, b + left[1] * x, c + left[2] * x, d + left[3] * x
        e, f, g, h = e + left[0] * y, f + left[1] * y, g + left[2] * y, h + left[3] * y
        left = left + p
    out[0], out[1], out[2], out[3] = a, b, c, d
    out[p], out[p + 1], out[p + 2], out[p + 3] = e, f, g, h


@array_routine
def _product_by_blas(p: int, cols: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    np.dot(carray(right, (cols, p)), carray(left, (p, p)), carray(out, (cols, p)))


@routine
def _product(width: int, p: int, cols: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    if width == 1:
        _product_by_blas(p, cols, scalars_of(left), scalars_of(right), scalars_of(out))
        return
    A, B, C = packed_parts(left, 0), packed_parts(right, 0), packed_parts(out, 0)
    for col in range(0, cols, TILE[1]):
        start = min(col, cols - TILE[1]) * p  # The last tiles overlap those before.
        for tile in range(0, p, TILE[0]):
            row = min(tile, p - TILE[0])
            _tile(p, A + row, B + start, C + (start + row))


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
            _product(dense.width, p, cols, factor, source, target)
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
            _product(width, p, p, powers + room, powers + j * room, powers + (j + 1) * room)
        E, other = _row(dense, _EXPONENTIALS + lane // width), _row(dense, _RESULT)
        E, other = (other, E) if squarings % 2 else (E, other)
        _horner(dense, p, p, degree, powers + _POWERS * room, _POWERS, _POWERS + 1, E)
        for _ in range(squarings):
            _product(width, p, p, E, E, other)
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
            _product(width, p, cols, _row(dense, _EXPONENTIALS + lane // width), start, result)
        else:
            degree, factor, stride = _take_matrix(dense, M, lane, reach, share), matrix, 1
            # Horner's rule in M^2 halves the products with a wide state, for the price of M^2.
            if cols * (degree // 2) > p:
                factor, stride = _row(dense, _SQUARE), 2
                _product(width, p, p, matrix, matrix, factor)
                _product(width, p, cols, matrix, start, start + dense.work.shape[1])
            _horner(dense, p, cols, degree, factor, stride, stride, result)
        _put(width, p * cols, result, lane, out)
