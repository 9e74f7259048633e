"""Steps that follow the solution of an equation without noise, by Radau collocation."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from ..._base import Array
from ..._numerics import Variation
from ...equations import zero_level
from ._chart import Chart
from ._collocation import STAGES, Step, radau_rule
from ._poles import ON_BOUNDARY, REAL_ROOT, pencil_roots
from ._stages import Stages

_LOOSEST = 1e-5  # Below this error within a step, that at its end is far smaller still,
_END_SHARE = 1e-3  # by this factor at least.
_TIGHTEST = 3e-15  # the rounding in the stages
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.8, 8.0, 0.1  # The usual bounds on a change of step.
_STEADY = 1.3  # A step that could grow by less stays as it is, and keeps its factorisations.
_PANELS_IN_STEP = 4  # The stages then come as close as the features of a panel are wide.
_FOLLOWED_GROWTH = 8.0  # rate times step, up to which the stages follow a growing mode
_BLIND = 0.05  # of a step; a kink on an edge this near its start would hide before the stages
_NARROWEST = 64  # roundings of the time
_OTHER_CHART = 1e-2  # There the unknowns are at most about 1, and pass through zero.
_USUAL_EFFORT = 0.75  # of the iterations allowed
_SLOW_DECAY, _TAIL = 0.05, 20.0  # A spline's coefficients fall by 0.13 in four degrees.
_LAST_TERMS = np.linalg.inv(chebvander(2 * radau_rule(STAGES).nodes - 1, STAGES))[-6:]
_EPSILON = np.finfo(float).eps


class Overflow(Exception):
    """No step can be taken."""


class Piece(NamedTuple):
    """A step, the error that it inherits or makes at its end, and the error inside it."""

    step: Step
    carried: Array
    inside: Array


def adaptive_steps(
    chart: Chart, start: Array, variation: Variation, tol: float, rising: Array
) -> Iterator[Piece]:
    """Yield the steps over the span; each is in the chart that `chart` has at that moment.

    An unknown counts as at least `rising` until it has once been larger.
    """
    rule, local = radau_rule(STAGES), min(max(tol, _TIGHTEST), _LOOSEST)
    (origin, last), t = variation.edges[[0, -1]], variation.edges[0]
    unknowns, carried, peak = start, np.zeros_like(start), abs(start)
    h, growth, stages = (last - origin) / 2, _MOST_GROWTH, Stages(chart)
    chart.prepare(t + (variation.edges[1] - t) * rule.nodes, start)
    h = min(h, _FOLLOWED_GROWTH / 2 / chart.rate) if chart.rate else h  # for a layer at the start
    while t < last:
        end, is_rough = _reach(variation, t, h)
        times = t + (end - t) * rule.nodes
        times[-1], taken = end, end - t
        chart.prepare(times, unknowns)
        chart.floor = _OTHER_CHART
        if chart.order is None:
            terms = chart.terms(unknowns, end - origin)
            chart.floor = np.maximum(zero_level(peak, terms, local), rising * (peak < rising))
        is_narrowest = taken <= _NARROWEST * math.ulp(end)
        if not is_narrowest and (rate := stages.growth(taken)) * taken > _FOLLOWED_GROWTH:
            h = _SAFETY * _FOLLOWED_GROWTH / rate
            continue
        rows, passed_on, effort = stages.solve(times, unknowns, carried, local)
        inside, error, is_smooth = _error(rows, chart.sizes(rows))
        error = error / local if effort < 1 else np.nan
        change = _SAFETY * (error + 1e-30) ** (-1 / STAGES) if error >= 0 else 1 / 4
        if not error <= 1 and not (error > 1 and (is_narrowest or is_rough)):
            if is_narrowest:
                raise Overflow
            h, growth = taken * max(change, _MOST_SHRINKING), 1.0
            stages.forget()
            continue
        share = (
            _END_SHARE if is_smooth else float(error <= 1 or not is_rough)
        )  # The scan has the rest.
        carried = passed_on + share * inside + _EPSILON * rows[-1]
        yield Piece(Step(times, rows, error), carried, inside * (error <= 1))

        if not (stages.is_plain and change > 2):  # Otherwise stiffness holds the iteration back.
            change = min(change, max(1, (_USUAL_EFFORT / effort) ** 2))
        change = min(change, growth)
        wanted = taken * (1.0 if 1 <= change < _STEADY and stages.keeps_factors else change)
        h = max(wanted, h) if taken < h and (change >= 1 or is_rough) else wanted
        if effort > 1 / 2:
            stages.forget()
        if chart.order is None:
            peak = np.maximum(peak, abs(rows).max(axis=0))
        order = chart.order
        both = chart.rechart(np.array([rows[-1], rows[-1] + carried]), unknowns)
        if chart.order is not order:
            carried = both[1] - both[0]
            stages.forget()
        t, unknowns, growth = end, both[0], _MOST_GROWTH


def _error(rows: Array, sizes: Array) -> tuple[Array, float, bool]:
    """Return the error inside a step, its largest relative size, and whether all was smooth.

    The last Chebyshev coefficient is the error of a polynomial of one degree less. Across a kink
    the coefficients fall slowly, and their neglected tail is far larger than the last.
    """
    series = _LAST_TERMS @ (rows - rows[0])
    relative = abs(series / sizes).max(axis=1).tolist()
    if max(relative[-2:]) <= max(_SLOW_DECAY * max(relative[:2]), _TIGHTEST):
        return series[-1] / 2, relative[-1] / 2, True
    return _TAIL * abs(series[-3:]).max(axis=0), _TAIL * max(relative[-3:]), False


def _reach(variation: Variation, t: float, h: float) -> tuple[float, bool]:
    """Return where a step of up to h may end, and whether it lies in a rough panel."""
    edges, jumps = variation.edges, variation.jumps
    first = np.searchsorted(edges, t, "right") - 1
    stop = jumps[jumps > t].min(initial=edges[-1])
    end = max(t + h, np.nextafter(t, np.inf))
    end = stop if end + h / 20 >= stop else end  # A sliver would cost a whole step.
    if variation.is_singular[first]:
        return min(end, edges[first + 1]), end >= edges[first + 1] or h < (edges[first + 1] - t) / 2
    if end <= edges[first + 1]:
        return end, False
    if edges[first + 1] - t < _BLIND * (end - t):
        return edges[first + 1], False
    covered = slice(first, np.searchsorted(edges, end))
    left, widths = edges[covered], edges[1:][covered] - edges[covered]
    allowed = np.where(variation.is_singular[covered], t, t + _PANELS_IN_STEP * widths)
    return min(end, np.maximum(left, allowed).min()), False


def poles_in(chart: Chart, step: Step) -> tuple[int, float]:
    """Return the number of poles in a step, and the time of the first."""
    if chart.order is None:
        return 0, np.nan
    cols = chart.shape[1]
    V = chart.frames(step.rows)[:, -cols:]
    roots = pencil_roots(V[:-1], np.diff(V, axis=0))
    inside = (
        (abs(roots.imag) < REAL_ROOT) & (roots.real > ON_BOUNDARY) & (roots.real <= 1 + ON_BOUNDARY)
    )
    if not inside.any():
        return 0, np.nan
    k = inside.any(axis=1).argmax()
    gap = step.times[k + 1] - step.times[k]
    time = step.times[k] + gap * roots[k][inside[k]].real.min()
    for _ in range(4):  # The secant method, on ever shorter chords.
        gap /= 30
        V = chart.frames(step.at(np.array([time, time - gap])))[:, -cols:]
        roots = pencil_roots(V[:1], V[:1] - V[1:])[0]
        time += gap * roots[abs(roots).argmin()].real
    return int(inside.sum()), min(time, step.times[-1])
