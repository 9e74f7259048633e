"""The choice of collocation steps for a Riccati or moment equation, across jumps and kinks."""

from collections.abc import Iterator
from typing import Protocol

import numpy as np

from ..._base import OVERFLOW, Array, Span
from ..._engine import (
    MOST_ITERATIONS,
    NEWTON_SHARE,
    ODE,
    Resolvent,
    Step,
    collocation_stages,
    radau_rule,
)

_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 6.0, 0.1  # The usual bounds on a change of step.
_LEAST_SAMPLES = 200  # of a coefficient that varies, or a short pulse in it may go unseen
RESOLUTION = 1e-14  # A step below this share of the time is lost in rounding.
_MOST_STALLS = 30  # A rough spot in a coefficient stalls a few steps; a singularity, all of them.
_KINK = 0.45  # between a quarter and a half
_PINPOINT = 1e-6  # of a step; a bend that fades into rounding only then was a kink


class Singularity(Exception):
    """The solution overflows, or cannot be continued."""


class Equation(ODE, Protocol):
    """An ODE in the time that has elapsed since its start. A row holds one set of unknowns."""

    span: Span
    shortest: float  # A step has stalled if it is below this share of the elapsed time.

    def linearised(self, elapsed: float, unknowns: Array) -> Resolvent: ...


def collocate(equation: Equation, unknowns: Array, tol: float) -> Iterator[Step]:
    """Yield steps over the length of the span, each with a relative error below `tol`."""
    rule, length = radau_rule(equation.stages), equation.span[1] - equation.span[0]
    longest = length / _LEAST_SAMPLES / np.diff(rule.nodes).max() if equation.varies else length
    grain = equation.varies * (RESOLUTION * length + 4 * np.spacing(np.abs(equation.span).max()))
    elapsed, h, stalls, growth = 0.0, length / equation.stages**2, 0, _MOST_GROWTH
    resolvent, carried, jump = None, np.zeros_like(unknowns), np.inf
    while elapsed < length:
        if elapsed == jump:  # The break itself lies within the grain of time.
            elapsed, jump = min(elapsed + 2 * grain, (elapsed + length) / 2), np.inf
            resolvent, stalls = None, stalls + 1
        end = min(elapsed + min(h, longest), jump, length)
        times = elapsed + (end - elapsed) * rule.nodes
        times[-1], taken = end, end - elapsed
        if stalls > _MOST_STALLS or taken == 0:
            raise Singularity
        with np.errstate(all="ignore"):
            resolvent = resolvent or equation.linearised(elapsed, unknowns)
            solve = resolvent(rule.shifts / taken)
            rows, first, iterations = collocation_stages(equation, times, unknowns, solve, tol)
            sizes = equation.sizes(rows)
            # The defect at the start, where nothing was collocated, shows the error inside.
            defect = first[0] - rule.slopes[0, 1:] @ (rows[1:] - unknowns) / taken
            local = solve(defect[None])[0]
            error = np.abs(local / sizes).max() / tol if iterations < MOST_ITERATIONS else np.nan
            change = _SAFETY * error ** (-1 / (equation.stages + 1)) if error >= 0 else 1 / 4
        is_stalled = taken <= max(grain, equation.shortest * elapsed)
        stalls += is_stalled
        if not (error <= 1 or (is_stalled and error > 1)):
            with np.errstate(all="ignore"):
                found = _break(equation, times, unknowns, sizes, grain) if grain else np.inf
            if found < end - grain:
                jump = found
            else:
                h, growth = taken * max(change, _MOST_SHRINKING), 1.0
            continue
        if not np.abs(rows[-1]).max() < OVERFLOW:
            raise Singularity
        # Errors so far follow the linearised equation over the step.
        carried = (rule.combine[-1] @ solve(np.outer(rule.onset / taken, carried))).real
        carried += NEWTON_SHARE * local.real
        yield Step(times, rows, tol * min(error, 1) + np.abs(carried / sizes).max())
        change = min(change, growth, max(1, (MOST_ITERATIONS * 3 / 4 / iterations) ** 2))
        h = h if end == jump else max(taken * change, grain)
        elapsed, unknowns, growth, stalls = end, rows[-1], _MOST_GROWTH, stalls * is_stalled
        resolvent = resolvent if iterations <= 3 else None


def _break(equation: Equation, times: Array, unknowns: Array, sizes: Array, grain: float) -> float:
    """Return the time just before a jump or a kink in the coefficients, or else infinity.

    Over half the width, a second difference keeps its size at a jump, halves at a kink, and
    falls to a quarter where all is smooth.
    """

    def rates(times: Array) -> Array:
        return equation.field(times)(np.tile(unknowns, (len(times), 1))) / sizes

    points, least = np.linspace(times[0], times[-1], 5), 0.0
    values = rates(points)
    while True:
        bends = np.abs(np.diff(values, 2, axis=0)).max(axis=1)
        k, width = int(bends.argmax()), points[2] - points[0]
        if not bends[k] > least:
            return np.inf
        if width <= grain or bends[k] < RESOLUTION * np.abs(values).max():
            return points[k] if width <= max(grain, _PINPOINT * np.ptp(times)) else np.inf
        least = _KINK * (least or bends[k] / 4)
        points[::2], values[::2] = points[k : k + 3].copy(), values[k : k + 3].copy()
        points[1::2] = (points[:-1:2] + points[2::2]) / 2
        values[1::2] = rates(points[1::2])
