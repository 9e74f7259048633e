"""Kloeden and Platen's explicit schemes, on the fields u A u + B u + u C + D themselves.

A field is stored as its lift [[B, D], [-A, -C]], row after row, and a state column after column.
The weights of a step are the Ito integrals I_j, then I_j0, I_0j, I_ij and I_ijk as far as needed.
"""

import math
from typing import NamedTuple

import numpy as np

from .._base import Array
from ._compile import inlined, lean_kernel, routine
from ._lanes import Lanes, Pointer, is_set, lanes_of, magnitude, scalars_of, skip, splat, where
from ._weights import Polynomials, evaluate, row_for

QUADRATIC, LEFT, RIGHT, CONSTANT = 1, 2, 4, 8


class FieldTables(NamedTuple):
    """The drift and the diffusions at a step's start (`now`) and at its supporting values.

    `blocks` tells for each field which of its four terms are there. `half_orders` is 1, 2 or 3.
    With `differentiates`, order 1 takes central differences at y, which are exact on such fields.
    """

    now: Array
    later: Array
    lengths: Array
    blocks: Array
    size: int
    half_orders: int
    differentiates: bool
    additive: bool
    varying: bool
    stratonovich: bool


class _Shape(NamedTuple):
    rows: int
    cols: int
    p: int
    blocks: Pointer
    spare: Pointer


@inlined
def _field_2x2(a: Pointer, y: Pointer, out: Pointer) -> None:
    y00, y10, y01, y11 = y[0], y[1], y[2], y[3]
    g00, g01 = a[0] - y00 * a[8] - y01 * a[12], a[1] - y00 * a[9] - y01 * a[13]
    g10, g11 = a[4] - y10 * a[8] - y11 * a[12], a[5] - y10 * a[9] - y11 * a[13]
    out[0] = a[2] + g00 * y00 + g01 * y10 - y00 * a[10] - y01 * a[14]
    out[1] = a[6] + g10 * y00 + g11 * y10 - y10 * a[10] - y11 * a[14]
    out[2] = a[3] + g00 * y01 + g01 * y11 - y00 * a[11] - y01 * a[15]
    out[3] = a[7] + g10 * y01 + g11 * y11 - y10 * a[11] - y11 * a[15]


@inlined
def _times_A(shape: _Shape, a: Pointer, y: Pointer, i: int, j: int) -> Lanes:
    """Entry (i, j) of y A."""
    total = splat(0.0)
    for k in range(shape.cols):
        total -= y[k * shape.rows + i] * a[(shape.rows + k) * shape.p + j]
    return total


@routine
def _terms(shape: _Shape, a: Pointer, blocks: int, left: Pointer, y: Pointer, out: Pointer) -> None:
    """out = left A y + B y + y C + D, with only the terms named in `blocks`."""
    r, p, product = shape.rows, shape.p, shape.spare
    for i in range(r):
        for k in range(r if blocks & QUADRATIC else 0):
            product[k] = _times_A(shape, a, left, i, k) + (a[i * p + k] if blocks & LEFT else 0.0)
        for j in range(shape.cols):
            total = splat(a[i * p + r + j] if blocks & CONSTANT else 0.0)
            if blocks & QUADRATIC:
                for k in range(r):
                    total += product[k] * y[j * r + k]
            elif blocks & LEFT:
                for k in range(r):
                    total += a[i * p + k] * y[j * r + k]
            for k in range(shape.cols if blocks & RIGHT else 0):
                total -= y[k * r + i] * a[(r + k) * p + r + j]
            out[j * r + i] = total


@routine
def _field(shape: _Shape, fields: Pointer, index: int, y: Pointer, out: Pointer) -> None:
    a = skip(fields, index * shape.p * shape.p)
    if shape.rows == 2 and shape.p == 4 and shape.blocks[index] != CONSTANT:
        _field_2x2(a, y, out)
    else:
        _terms(shape, a, shape.blocks[index], y, y, out)


@routine
def _drift(shape: _Shape, fields: Pointer, corrections: int, y: Pointer, out: Pointer) -> None:
    """The Ito drift: a Stratonovich equation gains half of Db[b] for each diffusion b."""
    _field(shape, fields, np.intp(0), y, out)
    size = shape.rows * shape.cols
    b, part = shape.spare + shape.rows, shape.spare + (shape.rows + size)
    for j in range(1, corrections + 1):
        a, blocks = skip(fields, j * shape.p * shape.p), shape.blocks[j]
        _field(shape, fields, j, y, b)
        _terms(shape, a, blocks & ~CONSTANT, y, b, part)
        for n in range(size):
            out[n] += 0.5 * part[n]
        if blocks & QUADRATIC:
            _terms(shape, a, blocks & QUADRATIC, b, y, part)
            for n in range(size):
                out[n] += 0.5 * part[n]


@routine
def _stop_unstable_paths(shape: _Shape, fields: Pointer, d: int, h: float, y: Pointer) -> None:
    """Set to NaN the paths whose quadratic terms change them by their own size in a step.

    Such a path is at a pole or unstable; it might otherwise jump to a finite, wrong value.
    """
    rate = splat(0.0)
    for index in range(d + 1):
        if shape.blocks[index] & QUADRATIC:
            a, trace = skip(fields, index * shape.p * shape.p), splat(0.0)
            for i in range(shape.rows):
                for j in range(i + 1):
                    entry = _times_A(shape, a, y, i, j)
                    trace += entry * (entry if i == j else 2.0 * _times_A(shape, a, y, j, i))
            rate += magnitude(trace) * (h * h if index == 0 else 16.0 * h)  # 4 sigma
    for n in range(shape.rows * shape.cols):
        y[n] = where(rate > min(shape.rows, shape.cols), splat(math.nan), y[n])


@inlined
def _spread(
    size: int, centre: Pointer, b: Pointer, root: float, up: Pointer, down: Pointer
) -> None:
    for n in range(size):
        middle = centre[n]
        up[n], down[n] = middle + root * b[n], middle - root * b[n]


@lean_kernel
def advance(
    polynomials: Polynomials,
    fields: FieldTables,
    integrals: Array,
    state: Array,
    at_start: bool,
    slots: Array,
    snapshots: Array,
    work: Array,
    stop: Array,
) -> None:
    """Take the steps of integrals[block, step]; `work` has `work_size` vectors."""
    blocks, steps, width, _ = integrals.shape
    _, cols, rows, _ = state.shape
    size, d = rows * cols, len(fields.blocks) - 1
    new = lanes_of(work)
    centre, up, down = new + size, new + 2 * size, new + 3 * size
    plus, minus, far_up, far_down = down + size, down + 2 * size, down + 3 * size, down + 4 * size
    values = down + 5 * size
    weights = values + (d + 1) * size
    shape = _Shape(
        rows, cols, fields.size, scalars_of(fields.blocks), weights + polynomials.weights
    )
    corrections = d if fields.stratonovich and not fields.additive else 0
    doubles, triples = weights + 3 * d, weights + (3 * d + d * d)
    for block in range(blocks):
        y = lanes_of(state) + block * size
        for step in range(steps):
            if is_set(scalars_of(stop)):
                return
            evaluate(
                polynomials, step, lanes_of(integrals) + (block * steps + step) * width, weights
            )
            now, later = row_for(fields.now, step), row_for(fields.later, step)
            h = row_for(fields.lengths, step)[0]
            root = math.sqrt(h)
            if at_start and step == 0:
                _stop_unstable_paths(shape, now, d, h, y)
            _drift(shape, now, corrections, y, values)
            share = h / d if fields.half_orders == 3 else 0.0 if fields.differentiates else h
            for n in range(size):
                new[n], centre[n] = y[n] + h * values[n], y[n] + share * values[n]
            for i in range(d):
                b = values + (i + 1) * size
                if step == 0 or fields.varying or not fields.additive:
                    _field(shape, now, i + 1, y, b)
                for n in range(size):
                    new[n] += weights[i] * b[n]

            for i in range(d if fields.half_orders > 1 else 0):
                _spread(size, centre, values + (i + 1) * size, root, up, down)
                if fields.half_orders == 2:
                    for j in range(0 if fields.additive else d):
                        _field(shape, later, j + 1, up, plus)
                        slope, base = doubles[i * d + j] * (1 / root), values + (j + 1) * size
                        if fields.differentiates:
                            _field(shape, later, j + 1, down, minus)
                            slope, base = 0.5 * slope, minus
                        for n in range(size):
                            new[n] += slope * (plus[n] - base[n])
                    continue
                _drift(shape, later, corrections, up, plus)
                _drift(shape, later, corrections, down, minus)
                slope = weights[d + i] * (0.5 / root)
                for n in range(size):
                    bend = plus[n] + minus[n] - 2.0 * values[n]
                    new[n] += slope * (plus[n] - minus[n]) + (h / 4) * bend
                if fields.additive:
                    if fields.varying:
                        _field(shape, later, i + 1, y, plus)
                        slope = weights[2 * d + i] * (d / h)
                        for n in range(size):
                            new[n] += slope * (plus[n] - values[(i + 1) * size + n])
                    continue
                for j in range(d):
                    _field(shape, later, j + 1, up, plus)
                    _field(shape, later, j + 1, down, minus)
                    slope, curve = doubles[i * d + j] * (0.5 / root), weights[2 * d + j] * (0.5 / h)
                    for k in range(d):  # The derivative at y, which the triple terms subtract.
                        slope -= triples[(k * d + i) * d + j] * (0.5 / h)
                    for n in range(size):
                        bend = plus[n] + minus[n] - 2.0 * values[(j + 1) * size + n]
                        new[n] += slope * (plus[n] - minus[n]) + curve * bend
                    _spread(size, up, plus, root, far_up, far_down)
                    for k in range(d):
                        _field(shape, later, k + 1, far_up, plus)
                        _field(shape, later, k + 1, far_down, minus)
                        slope = triples[(i * d + j) * d + k] * (0.5 / h)
                        for n in range(size):
                            new[n] += slope * (plus[n] - minus[n])

            for n in range(size):
                y[n] = new[n]
            _stop_unstable_paths(shape, now, d, h, y)
            if slots[step] >= 0:
                target = lanes_of(snapshots) + (block * snapshots.shape[1] + slots[step]) * size
                for n in range(size):
                    target[n] = y[n]


def work_size(polynomials: Polynomials, fields: FieldTables, rows: int, cols: int) -> int:
    return (10 + len(fields.blocks)) * rows * cols + rows + polynomials.weights
