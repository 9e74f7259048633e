"""Taylor polynomials of exp(M) for 2x2 and 4x4 matrices, which have every entry stored.

By the Cayley-Hamilton theorem the polynomial equals its remainder after division by the
characteristic polynomial. So any degree costs only size - 1 products with M.
"""

import math

import numpy as np

from .._blocks import LANES
from .._compile import inlined
from .._lanes import PART, Lanes, Pointer, part_of, reload, scalars_of, splat, splat_part

MAX_DEGREE = 151
UNROLLED_SIZES = (2, 4)
TAYLOR = np.array([1 / math.factorial(k) for k in range(MAX_DEGREE + 5)])  # Degrees round up.


@inlined
def apply_2x2(M: Pointer, degree: int, cols: int, y: Pointer, out: Pointer) -> None:
    trace, determinant = M[0] + M[3], M[0] * M[3] - M[1] * M[2]
    c0, c1 = splat(TAYLOR[degree - 1]), splat(TAYLOR[degree])
    for k in range(degree - 2, -1, -1):
        c0, c1 = TAYLOR[k] - c1 * determinant, c0 + c1 * trace
    for n in range(0, 2 * cols, 2):
        y0, y1 = y[n], y[n + 1]
        out[n] = c0 * y0 + c1 * (M[0] * y0 + M[1] * y1)
        out[n + 1] = c0 * y1 + c1 * (M[2] * y0 + M[3] * y1)


@inlined
def _minor(first: Pointer, second: Pointer) -> Lanes:
    """The determinant of two entries of a row and the two below them."""
    return first[0] * second[4] - second[0] * first[4]


@inlined
def _principal_minor_sums(M: Pointer) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Return e1..e4 with M^4 = e1 M^3 - e2 M^2 + e3 M - e4, by Laplace expansion."""
    top, bottom = _minor(M, M + 1), _minor(M + 10, M + 11)
    upper, lower = M[0] + M[5], M[10] + M[15]
    e2 = top + bottom + upper * lower - M[2] * M[8] - M[3] * M[12] - M[6] * M[9] - M[7] * M[13]
    e3, e4 = top * lower + bottom * upper, top * bottom
    top, bottom = _minor(M, M + 2), _minor(M + 9, M + 11)
    e3, e4 = e3 - M[9] * top - M[6] * bottom, e4 - top * bottom
    top, bottom = _minor(M, M + 3), _minor(M + 9, M + 10)
    e3, e4 = e3 - M[13] * top + M[7] * bottom, e4 + top * bottom
    top, bottom = _minor(M + 1, M + 2), _minor(M + 8, M + 11)
    e3, e4 = e3 + M[8] * top - M[2] * bottom, e4 + top * bottom
    top, bottom = _minor(M + 1, M + 3), _minor(M + 8, M + 10)
    e3, e4 = e3 + M[12] * top + M[3] * bottom, e4 - top * bottom
    return upper + lower, e2, e3, e4 + _minor(M + 2, M + 3) * _minor(M + 8, M + 9)


@inlined
def _multiply_add(M: Pointer, z: tuple[Lanes, ...], c: Lanes, y: Pointer) -> tuple[Lanes, ...]:
    return (
        c * y[0] + M[0] * z[0] + M[1] * z[1] + M[2] * z[2] + M[3] * z[3],
        c * y[1] + M[4] * z[0] + M[5] * z[1] + M[6] * z[2] + M[7] * z[3],
        c * y[2] + M[8] * z[0] + M[9] * z[1] + M[10] * z[2] + M[11] * z[3],
        c * y[3] + M[12] * z[0] + M[13] * z[1] + M[14] * z[2] + M[15] * z[3],
    )


@inlined
def _apply_4x4_to_part(M: Pointer, degree: int, cols: int, y: Pointer, out: Pointer) -> None:
    if degree == 1:
        for n in range(0, 4 * cols, 4):
            z = _multiply_add(M, (y[n], y[n + 1], y[n + 2], y[n + 3]), splat_part(1.0), y + n)
            out[n], out[n + 1], out[n + 2], out[n + 3] = z
        return
    e1, e2, e3, e4 = _principal_minor_sums(M)
    taylor, k = scalars_of(TAYLOR), degree & ~3  # Rounding the degree up steadies the branch.
    c0, c1 = splat_part(taylor[k]), splat_part(taylor[k + 1])
    c2, c3 = splat_part(taylor[k + 2]), splat_part(taylor[k + 3])
    while k > 0:
        k -= 4
        for j in range(3, -1, -1):
            c0, c1, c2, c3 = taylor[k + j] - c3 * e4, c0 + c3 * e3, c1 - c3 * e2, c2 + c3 * e1
    for n in range(0, 4 * cols, 4):
        reload()
        z = c3 * y[n], c3 * y[n + 1], c3 * y[n + 2], c3 * y[n + 3]
        z = _multiply_add(M, z, c2, y + n)
        reload()
        z = _multiply_add(M, z, c1, y + n)
        reload()
        out[n], out[n + 1], out[n + 2], out[n + 3] = _multiply_add(M, z, c0, y + n)


@inlined
def apply_4x4(M: Pointer, degree: int, cols: int, y: Pointer, out: Pointer) -> None:
    for lane in range(0, LANES, PART):
        _apply_4x4_to_part(part_of(M, lane), degree, cols, part_of(y, lane), part_of(out, lane))
