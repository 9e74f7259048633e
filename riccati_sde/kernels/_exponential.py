"""The action of a Taylor polynomial of exp(M) on a state, by Horner's rule.

States are stored column after column. M is in compressed rows, with a vector for each entry.
"""

import math
from typing import NamedTuple

import numpy as np

from .._inputs import Array
from ._blocks import LANES
from ._compile import inlined, routine
from ._lanes import Pointer, scalars_of, splat

MAX_DEGREE = 150
UNROLLED_SIZES = (2, 4)
_TAYLOR = np.array([1 / math.factorial(k) for k in range(MAX_DEGREE + 1)])


class Operator(NamedTuple):
    size: int
    row_starts: Pointer
    columns: Pointer
    entries: Pointer


@inlined
def degree_for(reach: Pointer, norm: float) -> int:
    """Return the least degree m with norm <= reach[m]; the table ends in infinity."""
    degree = 1
    while norm > reach[degree]:
        degree += 1
    return degree


@inlined
def _horner_2(M: Pointer, degree: int, y: Pointer, out: Pointer) -> None:
    z0, z1 = y[0] * _TAYLOR[degree], y[1] * _TAYLOR[degree]
    for k in range(degree - 1, -1, -1):
        c = _TAYLOR[k]
        z0, z1 = c * y[0] + M[0] * z0 + M[1] * z1, c * y[1] + M[2] * z0 + M[3] * z1
    out[0], out[1] = z0, z1


@inlined
def _horner_4(M: Pointer, degree: int, y: Pointer, out: Pointer) -> None:
    c = _TAYLOR[degree]
    z0, z1, z2, z3 = c * y[0], c * y[1], c * y[2], c * y[3]
    for k in range(degree - 1, -1, -1):
        c = _TAYLOR[k]
        z0, z1, z2, z3 = (
            c * y[0] + M[0] * z0 + M[1] * z1 + M[2] * z2 + M[3] * z3,
            c * y[1] + M[4] * z0 + M[5] * z1 + M[6] * z2 + M[7] * z3,
            c * y[2] + M[8] * z0 + M[9] * z1 + M[10] * z2 + M[11] * z3,
            c * y[3] + M[12] * z0 + M[13] * z1 + M[14] * z2 + M[15] * z3,
        )
    out[0], out[1], out[2], out[3] = z0, z1, z2, z3


@inlined
def _multiply_add(M: Operator, cols: int, z: Pointer, c: float, y: Pointer, out: Pointer) -> None:
    """out = M z + c y. Four columns at a time share each load of M."""
    p, whole = M.size, cols - cols % 4
    for row in range(p):
        start, end = M.row_starts[row], M.row_starts[row + 1]
        for col in range(0, whole, 4):
            n, part = col * p + row, z + col * p
            s0, s1, s2, s3 = c * y[n], c * y[n + p], c * y[n + 2 * p], c * y[n + 3 * p]
            for e in range(start, end):
                entry, source = M.entries[e], part + M.columns[e]
                s0, s1 = s0 + entry * source[0], s1 + entry * source[p]
                s2, s3 = s2 + entry * source[2 * p], s3 + entry * source[3 * p]
            out[n], out[n + p], out[n + 2 * p], out[n + 3 * p] = s0, s1, s2, s3
        for col in range(whole, cols):
            total = c * y[col * p + row]
            for e in range(start, end):
                total += M.entries[e] * z[col * p + M.columns[e]]
            out[col * p + row] = total


@routine
def apply_in_lanes(
    M: Operator, degree: int, cols: int, y: Pointer, out: Pointer, spare: Pointer
) -> None:
    """out = (I + M + ... + M^degree / degree!) y. The unrolled sizes need every entry of M."""
    if M.size == 4:
        for col in range(cols):
            _horner_4(M.entries, degree, y + 4 * col, out + 4 * col)
    elif M.size == 2:
        for col in range(cols):
            _horner_2(M.entries, degree, y + 2 * col, out + 2 * col)
    else:
        source, target = (spare, out) if degree % 2 else (out, spare)
        for n in range(M.size * cols):
            source[n] = y[n] * _TAYLOR[degree]
        for k in range(degree - 1, -1, -1):
            _multiply_add(M, cols, source, _TAYLOR[k], y, target)
            source, target = target, source


@routine
def apply_by_blas(
    M: Operator, degree: int, cols: int, y: Pointer, out: Pointer, lane: int, work: Array
) -> None:
    """The same for one lane. `work` has shape (4, n, size), and its zeros in M are kept."""
    p = M.size
    transposed, source, target = work[0, :p], work[1, :cols], work[2, :cols]
    matrix, start, entries = scalars_of(transposed), scalars_of(work[3]), scalars_of(M.entries)
    for row in range(p):
        for e in range(M.row_starts[row], M.row_starts[row + 1]):
            matrix[M.columns[e] * p + row] = entries[e * LANES + lane]
    for n in range(p * cols):
        start[n] = scalars_of(y)[n * LANES + lane]
        scalars_of(source)[n] = start[n] * _TAYLOR[degree]
    for k in range(degree - 1, -1, -1):
        np.dot(source, transposed, target)
        product, following, c = scalars_of(target), scalars_of(source), _TAYLOR[k]
        for n in range(p * cols):
            following[n] = product[n] + c * start[n]
    for n in range(p * cols):
        scalars_of(out)[n * LANES + lane] = scalars_of(source)[n]


@routine
def multiply(p: int, cols: int, E: Pointer, y: Pointer, out: Pointer) -> None:
    """out = E y for a dense E, stored column after column."""
    for col in range(cols):
        for row in range(p):
            total = splat(0.0)
            for k in range(p):
                total += E[k * p + row] * y[col * p + k]
            out[col * p + row] = total
