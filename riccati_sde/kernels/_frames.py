"""Frames (U; V) of a Riccati solution u = U V^-1: p rows, of which the last `cols` are V."""

import math

from .._base import Array
from ._blocks import LANES
from ._compile import inlined, lean_kernel, routine
from ._lanes import Lanes, Pointer, lanes_of, magnitude, scalars_of, splat, square_root, where

# A root this far beyond a sub-step's end is still reported, so that none falls between two.
POLE_MARGIN = 1e-5


@inlined
def _dot(count: int, a: Pointer, b: Pointer) -> Lanes:
    total = splat(0.0)
    for n in range(count):
        total += a[n] * b[n]
    return total


@routine
def orthonormalise(p: int, cols: int, frame: Pointer) -> None:
    """Replace the columns by orthonormal ones with the same span (modified Gram-Schmidt)."""
    for col in range(cols):
        column = frame + col * p
        overlap = _dot(p, frame, column)
        for earlier in range(col):  # The next overlap is summed in the same pass.
            other, factor, overlap = frame + earlier * p, overlap, splat(0.0)
            for n in range(p):
                column[n] -= factor * other[n]
                overlap += other[p + n] * column[n]
        inverse_norm = 1.0 / square_root(overlap)
        for n in range(p):
            column[n] *= inverse_norm


@routine
def add_growth(p: int, cols: int, frame: Pointer, work: Pointer, growth: Pointer) -> None:
    """Replace a frame QR by Q, and add the logarithms of R's diagonal to `growth`."""
    for n in range(p * cols):
        work[n] = frame[n]
    orthonormalise(p, cols, frame)
    for col in range(cols):
        work[0] = _dot(p, frame + col * p, work + col * p)
        for lane in range(LANES):
            scalars_of(growth)[col * LANES + lane] += math.log(scalars_of(work)[lane])


@routine
def divide(p: int, cols: int, frame: Pointer) -> None:
    """Turn (U; V) into (U V^-1; I) by column operations, each lane with its own pivots."""
    for col in range(cols):
        column, pivot = frame + col * p, p - cols + col
        for later in range(col + 1, cols):
            other = frame + later * p
            better = magnitude(other[pivot]) > magnitude(column[pivot])
            for n in range(p):
                a, b = column[n], other[n]
                column[n], other[n] = where(better, b, a), where(better, a, b)
        inverse = 1.0 / column[pivot]
        for n in range(p):
            column[n] *= inverse
        for another in range(cols):
            if another != col:
                other = frame + another * p
                factor = other[pivot]
                for n in range(p):
                    other[n] -= factor * column[n]


@lean_kernel
def divide_all(frames: Array) -> None:
    """Apply `divide` to frames[block, time]."""
    blocks, times, cols, p, _ = frames.shape
    for n in range(blocks * times):
        divide(p, cols, lanes_of(frames) + n * cols * p)


@inlined
def _clearance_2(p: int, V: Pointer, new: Pointer) -> Lanes:
    a, b, c, d = V[0], V[1], V[p], V[p + 1]
    e, f = new[0] - POLE_MARGIN * a, new[1] - POLE_MARGIN * b
    g, h = new[p] - POLE_MARGIN * c, new[p + 1] - POLE_MARGIN * d
    first, second, mixed = a * e + b * f, c * g + d * h, 0.5 * (a * g + b * h + c * e + d * f)
    return where(first > 0.0, first * second * (1 - 1e-12) - mixed * mixed, first)


@inlined
def clearance(p: int, cols: int, old: Pointer, new: Pointer, work: Pointer) -> Lanes:
    """Return a number that is positive only if no pole lies between two frames.

    A pole gives V_new V_old^-1 a negative eigenvalue. There is none if V_old' V_new has a
    positive definite symmetric part, which an LDL' factorisation shows.
    """
    V, V_new = old + (p - cols), new + (p - cols)
    if cols == 2:
        return _clearance_2(p, V, V_new)
    least = splat(1.0)
    for i in range(cols):
        row = work + i * cols
        for j in range(i + 1):
            total = other = splat(0.0)  # Two sums, so that neither waits for the other.
            for n in range(cols):
                a, b = V[i * p + n], V[j * p + n]
                total += a * (V_new[j * p + n] - 2 * POLE_MARGIN * b)
                other += b * V_new[i * p + n]
            total += other
            rounding = 1e-12 * magnitude(total)
            for k in range(j):
                total -= row[k] * work[k * cols + j]
            if j < i:
                row[j], work[j * cols + i] = total, total * work[j * cols + j]
            else:
                row[i] = 1.0 / total
                least = where(total > rounding, least, splat(0.0))
    return least
