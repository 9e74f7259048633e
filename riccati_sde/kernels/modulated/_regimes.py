"""Magnus steps under a Markov chain. Each path's step is cut at the times of its own switches.

A block takes a step in passes: every lane goes to its next switch or to the end of the step, and
one that is already there takes a piece of length 0.
"""

import math
from typing import NamedTuple

from ..._base import Array
from .._assembly import Basis, assemble
from .._blocks import LANES
from .._compile import inlined, lean_kernel, routine
from .._lanes import (
    Lanes,
    Pointer,
    clear,
    is_set,
    lanes_of,
    magnitude,
    scalars_of,
    skip,
    splat,
    where,
)
from .._running import quadratic
from .._series import Rule, copy_scaled
from .._weights import Polynomials, evaluate, row_for
from ..exponential import Operator, apply_in_lanes, degree_for, form_in_lanes, multiply

_NEVER = 1 << 62
_FEW_REGIMES = 3  # Of so few, nearly every block has all.


class RegimeTables(NamedTuple):
    """Each table has a row for every step or one for all, which holds one regime after another.

    The basis has a row for each pair of the two. `outputs` are those at the end of a step, and
    `terminal` is empty unless the steps end the run. Weights that vary with time are quadratics in
    the share of the step since its middle, with the regimes of one power after another.
    """

    polynomials: Polynomials
    basis: Basis
    rule: Rule
    states: int
    regimes: int
    lengths: Array
    weights: Array
    outputs: Array
    terminal: Array


class Switches(NamedTuple):
    """Path k has the switches from starts[k] to starts[k + 1]. `cursors` is room to work in.

    A column of `values` has the time since the start of the step, and for each noise of the plant
    W and its time integral since then.
    """

    starts: Array
    steps: Array
    regimes: Array
    values: Array
    cursors: Array
    pairs: Array


@inlined
def _is(regime: Lanes, number: int) -> Lanes:
    return splat(0.5) > magnitude(regime - number)


@routine
def _list_present(regimes: int, regime: Pointer, present: Pointer) -> int:
    if regimes <= _FEW_REGIMES:
        for n in range(regimes):
            present[n] = n
        return regimes
    count = 0
    for lane in range(LANES):
        number, n = int(scalars_of(regime)[lane]), 0
        while n < count and present[n] != number:
            n += 1
        present[n], count = number, max(count, n + 1)
    return count


@routine
def _rate(
    forms: Pointer, n: int, present: Pointer, count: int, regime: Pointer, x: Pointer
) -> Lanes:
    total = splat(0.0)
    for k in range(count):
        value = quadratic(skip(forms, present[k] * (n + 1) ** 2), n, x)
        total = where(_is(regime[0], present[k]), value, total)
    return total


@routine
def _varying_rate(
    forms: Pointer,
    stride: int,
    share: Lanes,
    n: int,
    present: Pointer,
    count: int,
    regime: Pointer,
    x: Pointer,
) -> Lanes:
    """`stride` is the size of one power's forms, or 0 if the weights are constant."""
    total = _rate(forms, n, present, count, regime, x)
    if stride:
        slope = _rate(skip(forms, stride), n, present, count, regime, x)
        bend = _rate(skip(forms, 2 * stride), n, present, count, regime, x)
        total += share * (slope + share * bend)
    return total


@inlined
def _between(first: Pointer, second: Pointer, i: int) -> tuple[Lanes, Lanes]:
    """Return W and H of a noise between two points of a step, each a row like those of a switch."""
    length, before, after = second[0] - first[0], first[1 + 2 * i], second[1 + 2 * i]
    H = (second[2 + 2 * i] - first[2 + 2 * i]) / length - 0.5 * (before + after)
    return after - before, where(length > 0.0, H, splat(0.0))


@routine
def _cut(d: int, pairs: Array, width: int, points: Pointer, row: Pointer, piece: Pointer) -> None:
    """Fill `piece` with the integrals between the first two `points`; the third is the step's end.

    The areas in `row` are those from the first point on, and become those from the second. What
    W and H do not explain of them is shared out by length, which leaves an error of size h.
    """
    since, until, end = points, points + (2 * d - 1), points + 2 * (2 * d - 1)
    length, remaining = until[0] - since[0], end[0] - since[0]
    for n in range(width - 2):
        piece[n] = where(end[0] > length, splat(0.0), row[n])
    for i in range(d - 1):
        piece[i], piece[d + i] = _between(since, until, i)
    share = where(remaining > 0.0, length / remaining, splat(1.0))
    for m in range(len(pairs)):
        i, j = pairs[m, 0], pairs[m, 1]
        (W_i, H_i), (W_j, H_j) = _between(until, end, i), _between(until, end, j)
        own, later = piece[d + i] * piece[j] - piece[i] * piece[d + j], H_i * W_j - W_i * H_j
        excess = row[2 * d + m] - own - later - 0.5 * (piece[i] * W_j - W_i * piece[j])
        piece[2 * d + m], row[2 * d + m] = own + share * excess, later + (1.0 - share) * excess
    piece[width - 2], piece[width - 1] = length, 0.5 * (since[0] + until[0] - end[0])


@inlined
def _wait(switches: Switches, block: int, lane: int, n: int) -> int:
    """Make switch n the lane's next, if it is one of its own, and return its step."""
    step = switches.steps[n] if n < switches.starts[block * LANES + lane + 1] else _NEVER
    switches.cursors[0, lane], switches.cursors[1, lane] = n, step
    return step


@routine
def _next_switches(
    switches: Switches, block: int, step: int, until: Pointer, regime: Pointer
) -> int:
    """Take each lane's next switch if it is in this step. Return the next step that has any."""
    soonest = _NEVER
    for lane in range(LANES):
        soonest = min(soonest, switches.cursors[1, lane])
        if switches.cursors[1, lane] == step:
            n = switches.cursors[0, lane]
            for k in range(len(switches.values)):
                scalars_of(until)[k * LANES + lane] = switches.values[k, n]
            scalars_of(regime)[lane] = switches.regimes[n]
            _wait(switches, block, lane, n + 1)
    return soonest


@inlined
def _flow(M: Operator, rule: Rule, norm: float, z: Pointer, spare: Pointer, stop: Array) -> None:
    """z <- exp(M) z"""
    p, reach, cuts = M.size, scalars_of(rule.reach), max(1.0, norm / rule.piece_norm)
    if not norm < 1e300:
        for n in range(p):
            z[n] = splat(math.nan)
        return
    squarings = math.ceil(math.log2(cuts)) if cuts > rule.form_from else 0
    pieces = 1 if squarings else math.ceil(cuts)
    share = math.ldexp(1.0, -squarings) / pieces
    for e in range(M.row_starts[p] if cuts > 1 else 0):
        M.entries[e] *= share
    degree, E = degree_for(reach, norm * share), spare + 2 * p
    for _ in range(0 if is_set(scalars_of(stop)) else pieces):
        if squarings:
            form_in_lanes(M, degree, squarings, E)
            multiply(p, 1, E, z, spare)
        else:
            apply_in_lanes(M, degree, 1, z, spare, spare + p)
        for n in range(p):
            z[n] = spare[n]


@lean_kernel
def advance_in_regimes(
    tables: RegimeTables,
    switches: Switches,
    integrals: Array,
    state: Array,
    slots: Array,
    snapshots: Array,
    work: Array,
    stop: Array,
) -> None:
    """Take the steps of integrals[block, step], of which the last noise is not the plant's.

    The last two integrals are filled in here: a piece's length, and its middle against the step's.
    """
    blocks, steps, width, _ = integrals.shape
    basis, rows, point = tables.basis, snapshots.shape[3], len(switches.values)
    p, d, entry_count = len(basis.scale), (point + 1) // 2, len(basis.columns)
    n, scale = tables.states, scalars_of(basis.scale)
    present = row_for(switches.cursors, 2)
    z, x, piece = lanes_of(work), lanes_of(work) + p, lanes_of(work) + 2 * p
    points, coming = piece + width, piece + (width + 3 * point)
    weights = coming + 1
    entries = weights + tables.polynomials.weights
    other, spare = entries + (entry_count + 1), entries + 2 * (entry_count + 1)
    M = Operator(p, scalars_of(basis.row_starts), scalars_of(basis.columns), entries)
    has_cost, varies = tables.weights.size > 0, len(basis.values) > tables.regimes
    stride = tables.regimes * (n + 1) ** 2
    stride = stride if tables.weights.shape[1] > stride else 0
    for block in range(blocks):
        own = lanes_of(state) + block * state.shape[2]
        regime, cost = own + (rows - 2), own[rows - 1]
        for i in range(p):
            x[i] = own[i] if i < n else splat(1.0)
        copy_scaled(p, 1, x, scale, True, z)
        soonest = _NEVER
        for lane in range(LANES):
            soonest = min(
                soonest, _wait(switches, block, lane, switches.starts[block * LANES + lane])
            )
        count = _list_present(tables.regimes, regime, present)
        for step in range(steps):
            row, h = (
                lanes_of(integrals) + (block * steps + step) * width,
                row_for(tables.lengths, step)[0],
            )
            row[width - 2], row[width - 1] = splat(h), splat(0.0)
            is_cut, forms, end = soonest == step, row_for(tables.weights, step), points + 2 * point
            if is_cut:
                clear(points + point, point)
                end[0] = splat(h)
                for i in range(d - 1):
                    end[1 + 2 * i], end[2 + 2 * i] = row[i], h * (0.5 * row[i] + row[d + i])
            while not is_set(scalars_of(stop)):
                if is_cut:
                    for k in range(2 * point):
                        points[k] = points[point + k]
                    coming[0] = regime[0]
                    soonest = _next_switches(switches, block, step, points + point, coming)
                    _cut(d, switches.pairs, width, points, row, piece)
                these, norm = piece if is_cut else row, 0.0
                evaluate(tables.polynomials, 0, these, weights)
                for k in range(count):
                    table_row = present[k] + step * tables.regimes * varies
                    bound = assemble(basis, table_row, weights, other if k else entries)
                    norm = norm if bound <= norm else bound
                    for e in range(entry_count if k else 0):
                        entries[e] = where(_is(regime[0], present[k]), other[e], entries[e])
                length, offset, before = these[width - 2], these[width - 1], cost
                if has_cost:
                    share = (offset - 0.5 * length) * (1.0 / h)
                    before = _varying_rate(forms, stride, share, n, present, count, regime, x)
                _flow(M, tables.rule, norm, z, spare, stop)
                copy_scaled(n, 1, z, scale, False, x)
                if has_cost:
                    share = (offset + 0.5 * length) * (1.0 / h)
                    after = _varying_rate(forms, stride, share, n, present, count, regime, x)
                    cost += 0.5 * length * (before + after)
                if soonest != step:
                    break
                regime[0] = coming[0]
                count = _list_present(tables.regimes, regime, present)
            if step == steps - 1 and tables.terminal.size:
                cost += _rate(scalars_of(tables.terminal), n, present, count, regime, x)
            if slots[step] >= 0:
                target = lanes_of(snapshots) + (block * snapshots.shape[1] + slots[step]) * rows
                _store(row_for(tables.outputs, step), n, rows, present, count, regime[0], x, target)
                target[rows - 2], target[rows - 1] = regime[0], cost
        for i in range(n):
            own[i] = x[i]
        own[rows - 1] = cost


@routine
def _store(
    outputs: Pointer,
    n: int,
    rows: int,
    present: Pointer,
    count: int,
    regime: Lanes,
    x: Pointer,
    target: Pointer,
) -> None:
    m = rows - n - 2
    for i in range(n):
        target[i] = x[i]
    for k in range(count):
        for i in range(m):
            factors = skip(outputs, (present[k] * m + i) * (n + 1))
            total = splat(factors[n])
            for j in range(n):
                total += factors[j] * x[j]
            target[n + i] = where(_is(regime, present[k]), total, target[n + i])


def regime_work_size(tables: RegimeTables, width: int, noises: int) -> int:
    p, entries = len(tables.basis.scale), len(tables.basis.columns) + 1
    formed = 3 * p * p * (tables.rule.form_from < math.inf)
    return 4 * p + width + 6 * noises + tables.polynomials.weights + 2 * entries + formed
