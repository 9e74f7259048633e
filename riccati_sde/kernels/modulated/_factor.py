"""Ito-Taylor steps of weak order 2 for a linear equation and the diffusion y that it depends on.

Index 0 stands for time and 1, 2, ... for the Wiener processes, so that dz = sum_k M_k z dW_k.
A step adds sum_k M_k z J_k + sum_jk L_j(M_k z) J_jk, where L_j are Ito's operators, and their
derivatives in t and y are replaced by differences. With the Levy areas in J_jk, the strong
order is 1.
"""

import math
from typing import NamedTuple

from ..._base import Array
from .._blocks import LANES
from .._compile import inlined, lean_kernel, routine
from .._lanes import Lanes, Pointer, is_set, lanes_of, scalars_of, skip, splat, square_root, where
from .._weights import row_for


class FactorTables(NamedTuple):
    """Functions of y as cubics on cells: a table for each node or one for all, then the terminal.

    A table's entries are the factor's drift and loadings, the M_k without their last rows, the
    outputs and the upper triangle of the weight. Row `table` of `starts` says where it begins in
    `edges`, `cubics` and `columns`; the entries that are not in `columns` are `constants`.
    bins[table, b] is the cell at the start of the b-th equal part of the range. `limits` are the
    ends of that range, and then the ends between which y is shown.
    """

    states: int
    noises: int
    matrices: int
    limits: Array
    lengths: Array
    starts: Array
    edges: Array
    bins: Array
    cubics: Array
    columns: Array
    constants: Array


@inlined
def _clipped(y: Lanes, low: float, high: float) -> Lanes:
    return where(y > high, splat(high), where(splat(low) > y, splat(low), y))


@routine
def _spread(tables: FactorTables, table: int, count: int, out: Pointer) -> None:
    constants = row_for(tables.constants, table)
    for e in range(count):
        out[e] = splat(constants[e])


@routine
def _look_up(
    tables: FactorTables, table: int, y: Pointer, cells: Pointer, count: int, out: Pointer
) -> None:
    """Put those of the first `count` entries that depend on y in `out`.

    The two vectors after y, and `cells`, are room to work in.
    """
    starts, low, high = row_for(tables.starts, table), tables.limits[0], tables.limits[1]
    edges, cubics = (
        skip(scalars_of(tables.edges), starts[0]),
        skip(scalars_of(tables.cubics), starts[1]),
    )
    columns, bins = skip(scalars_of(tables.columns), starts[2]), row_for(tables.bins, table)
    wanted = stored = starts[5] - starts[2]
    while wanted and columns[wanted - 1] >= count:
        wanted -= 1
    if not wanted:
        return
    y[1] = inside = where(y[0] > low, _clipped(y[0], low, high), splat(low))
    y[2] = (inside - low) * ((tables.bins.shape[1] - 2) / (high - low))
    values, places, target = scalars_of(y + 1), scalars_of(y + 2), scalars_of(out)
    for lane in range(LANES):
        value, number = values[lane], int(places[lane])
        cell = bins[number]
        if edges[cell + 1] <= value:
            last = bins[number + 1]
            while cell < last:
                middle = (cell + last + 1) >> 1
                cell, last = (middle, last) if edges[middle] <= value else (cell, middle - 1)
        values[lane], cells[lane] = value - edges[cell], 4 * stored * cell
    for e in range(wanted):
        entry, first = skip(target, columns[e] * LANES), skip(cubics, 4 * e)
        for lane in range(LANES):
            x, c = values[lane], skip(first, cells[lane])
            entry[lane] = c[0] + x * (c[1] + x * (c[2] + x * c[3]))


@routine
def _quadratic(triangle: Pointer, p: int, z: Pointer) -> Lanes:
    total = splat(0.0)
    for i in range(p):
        partial = splat(0.0)
        for j in range(i, p):
            partial += triangle[j - i] * z[j]
        total, triangle = total + partial * z[i], triangle + (p - i)
    return total


@routine
def _multiply_add(matrix: Pointer, rows: int, p: int, z: Pointer, out: Pointer) -> None:
    for i in range(rows):
        total = out[i]
        for j in range(p):
            total += matrix[i * p + j] * z[j]
        out[i] = total


@inlined
def _iterated(d: int, pairs: Array, h: float, row: Pointer, J: Pointer) -> None:
    """Put the Ito integral J_jk, in which j is integrated first, in J[j (d + 1) + k]."""
    J[0] = splat(h * h / 2)
    for j in range(d):
        J[(j + 1) * (d + 1)], J[j + 1] = (
            h * (0.5 * row[j] + row[d + j]),
            h * (0.5 * row[j] - row[d + j]),
        )
        for k in range(d):
            J[(j + 1) * (d + 1) + k + 1] = 0.5 * (row[j] * row[k] - h * (j == k))
    for m in range(len(pairs)):
        j, k = pairs[m, 0] + 1, pairs[m, 1] + 1
        J[j * (d + 1) + k] += row[2 * d + m]
        J[k * (d + 1) + j] -= row[2 * d + m]


@routine
def _step(
    tables: FactorTables,
    h: float,
    row: Pointer,
    J: Pointer,
    tilt: Lanes,
    values: tuple[Pointer, Pointer, Pointer],
    z: Pointer,
    work: Pointer,
) -> None:
    """Move z, and y after it. The `values` are those now, and later at y's two likely points.

    A difference between those points, times `tilt`, is one along the factor's loadings.
    """
    now, above, below = values
    n, d, count = tables.states, tables.noises, tables.matrices
    p, first = n + 1, d + 1
    fields, moved, covariation = work, work + count * n, work + (count + 1) * n
    plain, upper, lower = covariation + n, covariation + (n + p), covariation + (n + 2 * p)
    for i in range((count + 2) * n):
        fields[i] = splat(0.0)
    for k in range(count):
        _multiply_add(now + (first + k * n * p), n, p, z, fields + k * n)
        for i in range(n if k else 0):
            covariation[i] += tilt * now[k] * fields[k * n + i]
    for k in range(d + 1):
        in_time, in_y = J[k] * (0.5 / h), splat(0.0)
        for j in range(1, d + 1):
            in_y += now[j] * J[j * (d + 1) + k]
        own, in_y = (row[k - 1] if k else splat(h)) - 2.0 * in_time, tilt * in_y
        z[p] += own * now[k] + (in_time + in_y) * above[k] + (in_time - in_y) * below[k]
        if k >= count:
            continue
        plain[n], upper[n], lower[n] = own, in_time + in_y, in_time - in_y
        for i in range(n):
            total, slope = own * z[i], in_y * z[i] + J[k] * covariation[i]
            for j in range(count):
                total += J[j * (d + 1) + k] * fields[j * n + i]
            plain[i], upper[i], lower[i] = total, in_time * z[i] + slope, in_time * z[i] - slope
        place = first + k * n * p
        _multiply_add(now + place, n, p, plain, moved)
        _multiply_add(above + place, n, p, upper, moved)
        _multiply_add(below + place, n, p, lower, moved)
    for i in range(n):
        z[i] += moved[i]


@lean_kernel
def advance_with_factor(
    tables: FactorTables,
    first_table: int,
    terminal: int,
    pairs: Array,
    integrals: Array,
    state: Array,
    slots: Array,
    snapshots: Array,
    work: Array,
    room: Array,
    stop: Array,
) -> None:
    """Take the steps of integrals[block, step]. The `terminal` table is -1 unless they end the run.

    `first_table` is that of the first node, or -1 if table 0 serves at all times.
    """
    blocks, steps, width, _ = integrals.shape
    n, d, rows, entries = (
        tables.states,
        tables.noises,
        snapshots.shape[3],
        tables.constants.shape[1],
    )
    p, m, varies = n + 1, rows - n - 2, first_table >= 0
    moving = d + 1 + tables.matrices * n * p
    now, above, below = lanes_of(work), lanes_of(work) + entries, lanes_of(work) + 2 * entries
    z, cells = below + entries, scalars_of(room)
    J, point = z + (p + 3), z + (p + 3 + (d + 1) ** 2)
    weight, has_cost = now + (moving + m * p), entries > moving + m * p
    for block in range(blocks):
        own, table = lanes_of(state) + block * rows, max(first_table, 0)
        for i in range(n):
            z[i] = own[i]
        z[n], z[p], cost = splat(1.0), own[rows - 2], own[rows - 1]
        _spread(tables, table, entries, now)
        _look_up(tables, table, z + p, cells, entries, now)
        rate = _quadratic(weight, p, z) if has_cost else splat(0.0)
        for step in range(steps):
            if is_set(scalars_of(stop)):
                return
            row, h = (
                lanes_of(integrals) + (block * steps + step) * width,
                row_for(tables.lengths, step)[0],
            )
            table, speed = table + varies, splat(0.0)
            for j in range(1, d + 1):
                speed += now[j] * now[j]
            # Two points that have the mean and the variance of the factor after the step.
            reach, mean = math.sqrt(h) * square_root(speed), z[p] + h * now[0]
            for side in range(2):
                if varies or step == 0:
                    _spread(tables, table, moving, above + side * entries)
                point[0] = mean + (1 - 2 * side) * reach
                _look_up(tables, table, point, cells, moving, above + side * entries)
            _iterated(d, pairs, h, row, J)
            tilt = where(reach > 0.0, 0.5 / reach, splat(0.0))
            _step(tables, h, row, J, tilt, (now, above, below), z, point)
            if varies:
                _spread(tables, table, entries, now)
            _look_up(tables, table, z + p, cells, entries, now)
            if has_cost:
                before, rate = rate, _quadratic(weight, p, z)
                cost += 0.5 * h * (before + rate)
            if step == steps - 1 and terminal >= 0:
                _spread(tables, terminal, entries, above)
                _look_up(tables, terminal, z + p, cells, entries, above)
                cost += _quadratic(above, p, z)
            if slots[step] >= 0:
                target = lanes_of(snapshots) + (block * snapshots.shape[1] + slots[step]) * rows
                for i in range(n + m):
                    target[i] = z[i] if i < n else splat(0.0)
                _multiply_add(now + moving, m, p, z, target + n)
                target[rows - 2] = _clipped(z[p], tables.limits[2], tables.limits[3])
                target[rows - 1] = cost
        for i in range(n):
            own[i] = z[i]
        own[rows - 2], own[rows - 1] = z[p], cost


def factor_work_size(tables: FactorTables) -> int:
    n, entries = tables.states + 1, tables.constants.shape[1]
    return 3 * entries + (tables.noises + 1) ** 2 + (tables.matrices + 6) * n + 4
