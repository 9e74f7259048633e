"""The action of a Taylor polynomial of exp(M) on a state, by Horner's rule.

States are stored column after column. M is in compressed rows, with a vector for each entry.
"""

from typing import NamedTuple

from .._compile import inlined, routine
from .._lanes import Pointer, clear, splat
from ._small import TAYLOR, apply_2x2, apply_4x4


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
        apply_4x4(M.entries, degree, cols, y, out)
    elif M.size == 2:
        apply_2x2(M.entries, degree, cols, y, out)
    else:
        source, target = (spare, out) if degree % 2 else (out, spare)
        for n in range(M.size * cols):
            source[n] = y[n] * TAYLOR[degree]
        for k in range(degree - 1, -1, -1):
            _multiply_add(M, cols, source, TAYLOR[k], y, target)
            source, target = target, source


@routine
def multiply(p: int, cols: int, E: Pointer, y: Pointer, out: Pointer) -> None:
    """out = E y for a dense E, stored column after column."""
    for col in range(cols):
        for row in range(p):
            total = splat(0.0)
            for k in range(p):
                total += E[k * p + row] * y[col * p + k]
            out[col * p + row] = total


@routine
def form_in_lanes(M: Operator, degree: int, squarings: int, E: Pointer) -> None:
    """Put exp(M), squared so many times, in E, which has room for two more such matrices."""
    p, spare = M.size, E + M.size * M.size
    E, other = (spare, E) if squarings % 2 else (E, spare)
    clear(other, p * p)
    for n in range(p):
        other[n * p + n] = splat(1.0)
    apply_in_lanes(M, degree, p, other, E, spare + p * p)
    for _ in range(squarings):
        multiply(p, p, E, E, other)
        E, other = other, E
