"""Radau collocation of high order, for stiff and oscillating equations with a structured Jacobian.

All stages of a step are evaluated in one array operation, so long steps cost little more than
short ones. SciPy's stiff solvers have order 5 at most and form the Jacobian, but for LSODA, which
is not re-entrant.
"""

from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
from scipy.special import roots_jacobi

from ..._base import Array, Span

# Takes complex shifts s; the result takes a right side for each of the first few, and returns
# roughly (s - Jacobian)^-1 right. It only steers Newton's method, and does not affect the result.
Resolvent: TypeAlias = Callable[[Array], Callable[[Array], Array]]

STAGES = 12  # More would take longer steps, but their eigenvectors are too ill conditioned.
_MOST_ITERATIONS = 16  # of Newton's method; a step is kept short enough to need about half
_NEWTON_SHARE = 0.03  # of the tolerance; unlike the error within a step, this one accumulates
_SAFETY, _MOST_GROWTH, _MOST_SHRINKING = 0.85, 6.0, 0.1  # The usual bounds on a change of step.
_LEAST_SAMPLES = 200  # of a coefficient that varies, or a short pulse in it may go unseen
RESOLUTION = 1e-14  # A step below this share of the time is lost in rounding.
_MOST_STALLS = 30  # A rough spot in a coefficient stalls a few steps; a singularity, all of them.
_KINK = 0.45  # between a quarter and a half
_PINPOINT = 1e-6  # of a step; a bend that fades into rounding only then was a kink
_OVERFLOW = 1e150  # Squares of the unknowns must stay finite.


class Singularity(Exception):
    """The solution overflows, or cannot be continued."""


class Equation(Protocol):
    """An ODE in the time that has elapsed since its start. A row holds one set of unknowns."""

    span: Span
    varies: bool
    stages: int  # an even number
    shortest: float  # A step has stalled if it is below this share of the elapsed time.

    def field(self, elapsed: Array) -> Callable[[Array], Array]:
        """Return the map from rows to their rates; a single time serves any number of rows."""

    def linearised(self, elapsed: float, unknowns: Array) -> Resolvent: ...

    def sizes(self, rows: Array) -> Array:
        """Return what the error in each unknown is relative to, in a step through these rows."""


class Step(NamedTuple):
    """The rows at `times` define a polynomial. `error` includes what earlier errors grew to."""

    times: Array
    rows: Array
    error: float

    def at(self, elapsed: Array) -> Array:
        rule = _rule(len(self.times) - 1)
        gaps = ((elapsed - self.times[0]) / (self.times[-1] - self.times[0]))[:, None] - rule.nodes
        weights = rule.barycentric / np.where(gaps == 0, 1 / _OVERFLOW, gaps)
        return weights / weights.sum(axis=1, keepdims=True) @ self.rows


def interpolate(steps: list[Step], elapsed: Array) -> Array:
    """Return the rows at times that these steps cover."""
    owner = np.searchsorted([step.times[-1] for step in steps[:-1]], elapsed)
    rows = np.empty((len(elapsed), steps[0].rows.shape[1]))
    for k in np.unique(owner):
        rows[owner == k] = steps[k].at(elapsed[owner == k])
    return rows


def collocate(equation: Equation, unknowns: Array, tol: float) -> Iterator[Step]:
    """Yield steps over the length of the span, each with a relative error below `tol`."""
    rule, length = _rule(equation.stages), equation.span[1] - equation.span[0]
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
            rows, first, iterations = _newton(equation, times, unknowns, solve, tol)
            sizes = equation.sizes(rows)
            # The defect at the start, where nothing was collocated, shows the error inside.
            defect = first[0] - rule.slopes[0, 1:] @ (rows[1:] - unknowns) / taken
            local = solve(defect[None])[0]
            error = np.abs(local / sizes).max() / tol if iterations < _MOST_ITERATIONS else np.nan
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
        if not np.abs(rows[-1]).max() < _OVERFLOW:
            raise Singularity
        # Errors so far follow the linearised equation over the step.
        carried = (rule.combine[-1] @ solve(np.outer(rule.onset / taken, carried))).real
        carried += _NEWTON_SHARE * local.real
        yield Step(times, rows, tol * min(error, 1) + np.abs(carried / sizes).max())
        change = min(change, growth, max(1, (_MOST_ITERATIONS * 3 / 4 / iterations) ** 2))
        h = h if end == jump else max(taken * change, grain)
        elapsed, unknowns, growth, stalls = end, rows[-1], _MOST_GROWTH, stalls * is_stalled
        resolvent = resolvent if iterations <= 3 else None


def _newton(
    equation: Equation, times: Array, start: Array, solve: Callable[[Array], Array], tol: float
) -> tuple[Array, Array, int]:
    """Return the rows of a step, the rates at its times had nothing moved, and the iterations."""
    rule, field = _rule(equation.stages), equation.field(times)
    rows = np.tile(start, (len(times), 1))
    first = rates = field(rows) if equation.varies else field(rows[:1]).repeat(len(times), axis=0)
    moved, slopes = np.zeros_like(rows[1:]), rule.slopes[1:, 1:] / (times[-1] - times[0])
    earlier = np.inf
    for iteration in range(1, _MOST_ITERATIONS):
        correction = (rule.combine @ solve(rule.split @ (rates[1:] - slopes @ moved))).real
        moved += correction
        rows[1:] = start + moved
        if iteration <= 2:
            allowed = tol * equation.sizes(rows)
        size = (np.abs(correction).max(axis=0) / allowed).max()
        ratio = size / earlier if iteration > 2 else 1 / 2
        # An iteration that stalls within the tolerance has met rounding.
        if size * ratio <= _NEWTON_SHARE * (1 - ratio) or (ratio > 1 / 2 and size <= 1):
            return rows, first, iteration
        if iteration > 3 and not size * ratio ** (_MOST_ITERATIONS - iteration) < 1:
            break
        earlier, rates = size, field(rows)
    return rows, first, _MOST_ITERATIONS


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


class _Rule(NamedTuple):
    nodes: Array  # 0, and the Radau points up to 1
    barycentric: Array
    slopes: Array  # of the polynomial through the nodes, at the nodes
    shifts: Array  # an eigenvalue of `slopes` from each conjugate pair, the most nearly real first
    split: Array  # from the stages to those eigenvectors
    combine: Array  # and back, as the real part
    onset: Array  # how the start enters, along the eigenvectors


@cache
def _rule(stages: int) -> _Rule:
    nodes = np.concatenate([[0], (roots_jacobi(stages - 1, 1, 0)[0] + 1) / 2, [1]])
    gaps = nodes[:, None] - nodes + np.eye(stages + 1)
    barycentric = 1 / gaps.prod(axis=1)
    slopes = barycentric / barycentric[:, None] / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    shifts, vectors = np.linalg.eig(slopes[1:, 1:])
    upper = np.argsort(shifts.imag)[stages // 2 :]
    split, combine = np.linalg.inv(vectors)[upper], 2 * vectors[:, upper]
    return _Rule(nodes, barycentric, slopes, shifts[upper], split, combine, -split @ slopes[1:, 0])
