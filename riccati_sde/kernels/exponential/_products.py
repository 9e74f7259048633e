"""out = left right, for a square left and `width` paths. All are stored column after column."""

import numpy as np
from numba import carray

from .._compile import array_routine, inlined, routine
from .._lanes import PART, Pointer, packed_parts, scalars_of, skip, splat_part

TILE = 4, 2  # of a product: eight sums in registers, which hide the latency of a multiply-add
_COLUMNS = 6  # of a tile for one path, whose twelve sums leave registers for the factors
_BLAS_BEYOND = 256  # in size; the rows of a tile then outgrow the first cache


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


@inlined
def _tile_of_one(p: int, row: int, start: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    """Two vectors of rows from `row` on, in the six columns from the entry `start` on."""
    a = b = c = d = e = f = g = h = i = j = k = m = splat_part(0.0)
    column = skip(scalars_of(right), start)
    for n in range(p):
        rows = packed_parts(left, n * p + row)
        x, y = rows[0], rows[1]
        a, b = a + x * column[n], b + y * column[n]
        c, d = c + x * column[p + n], d + y * column[p + n]
        e, f = e + x * column[2 * p + n], f + y * column[2 * p + n]
        g, h = g + x * column[3 * p + n], h + y * column[3 * p + n]
        i, j = i + x * column[4 * p + n], j + y * column[4 * p + n]
        k, m = k + x * column[5 * p + n], m + y * column[5 * p + n]
    for n, (x, y) in enumerate(((a, b), (c, d), (e, f), (g, h), (i, j), (k, m))):
        target = packed_parts(out, start + n * p + row)
        target[0], target[1] = x, y


@routine
def _product_of_one(p: int, cols: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    """The matrices fit in a cache, so nothing is packed as BLAS would. The last tiles overlap."""
    for row in range(0, p, 2 * PART):
        for col in range(0, cols, _COLUMNS):
            _tile_of_one(p, min(row, p - 2 * PART), min(col, cols - _COLUMNS) * p, left, right, out)


@array_routine
def _product_by_blas(p: int, cols: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    np.dot(carray(right, (cols, p)), carray(left, (p, p)), carray(out, (cols, p)))


@routine
def product(width: int, p: int, cols: int, left: Pointer, right: Pointer, out: Pointer) -> None:
    if width == 1 and p <= _BLAS_BEYOND and cols >= _COLUMNS:
        _product_of_one(p, cols, left, right, out)
        return
    if width == 1:
        _product_by_blas(p, cols, scalars_of(left), scalars_of(right), scalars_of(out))
        return
    A, B, C = packed_parts(left, 0), packed_parts(right, 0), packed_parts(out, 0)
    for col in range(0, cols, TILE[1]):
        start = min(col, cols - TILE[1]) * p  # The last tiles overlap those before.
        for tile in range(0, p, TILE[0]):
            row = min(tile, p - TILE[0])
            _tile(p, A + row, B + start, C + (start + row))
