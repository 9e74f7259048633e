"""Meeting `tol` without noise: adaptive steps, repeated more tightly if their errors add up."""

import math
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ..._base import Array, require_memory
from ..._numerics import StepFailure, Variation, integrate
from .._model import Solved
from .._tolerance import OutOfReach
from ._chart import Chart
from ._equation import ChartODE
from ._poles import poles_in

if TYPE_CHECKING:
    from .._problem import Problem

_LOCAL_SHARE = 0.2  # of tol, for one step
_RISING = 1e-3  # of its natural unit; an entry that has not yet grown to this is held against it
_PASSES = 4  # each with a tighter local tolerance; the second nearly always does


@dataclass
class Trajectory:
    """One start's solution over (time, row, col), with the largest relative error of an entry."""

    times: Array
    values: Array
    error: float
    steps: int
    poles: int
    first_pole: float


def follow(
    problem: "Problem", start: Array, variation: Variation, times: Array | None, tol: float
) -> Trajectory:
    """Solve the drift's equation to `tol` at `times`; without them, report every step."""
    system, length = problem.system, problem.span[1] - problem.span[0]
    both_parts = 1 + 1j if problem.is_complex else 1.0
    rate = problem.rates(np.array([sum(problem.span) / 2]))[0]
    rising, local = np.array(_RISING / (1 + rate * length)), _LOCAL_SHARE * tol
    best = np.inf
    for _ in range(_PASSES):
        chart = Chart(system, problem.is_complex)
        try:
            with np.errstate(all="ignore"):
                found, errors, peak = _one_pass(chart, start, variation, times, local, rising)
                checked = slice(-1 if times is None else 0, None)
                magnitude = np.nan_to_num(abs(found.values[checked]), nan=np.inf)
                sizes = problem.sizes(found.times[checked], magnitude, peak[checked], tol)
                found.error = float(np.nan_to_num(errors[checked] / sizes).max())
        except StepFailure:
            raise OutOfReach(tol) from None
        if np.isinf(found.values).any():
            raise OutOfReach(tol)
        if found.error <= tol:
            found.error = max(found.error, variation.unresolved)
            return found
        if found.error > best / 2 and local <= np.finfo(float).eps:
            break
        best, local = min(best, found.error), local * tol / found.error / 10
        later = sizes[found.times[checked] > problem.span[0]].min(axis=0, initial=np.inf)
        rising = np.minimum(rising, abs(chart.unknowns(np.minimum(later, 1e300) * both_parts)))
    raise OutOfReach(tol, best, "rounding, which this equation amplifies")


def _one_pass(
    chart: Chart, start: Array, variation: Variation, times: Array | None, tol: float, rising: Array
) -> tuple[Trajectory, Array, Array]:
    """Return the trajectory, the absolute errors of its entries, and their peaks so far."""
    origin, peak = variation.edges[:1], abs(start)[None]
    done = 1 if times is None else int(np.searchsorted(times, origin[0], "right"))
    reported = [
        (origin.repeat(done), *(a.repeat(done, axis=0) for a in (start[None], 0 * peak, peak)))
    ]
    steps, poles, first_pole = 0, 0, np.nan
    unknowns = chart.unknowns(start)
    for step in integrate(ChartODE(chart, unknowns, rising), unknowns, variation, tol):
        steps += len(step.lengths)
        count, time = poles_in(chart, step)
        poles, first_pole = poles + count, np.fmin(first_pole, time)
        if chart.order is None:
            peak = np.maximum(peak, abs(chart.states(step.rows)).max(axis=0))
        if times is None:  # A step within the rounding of its time has no end of its own.
            wanted = step.edges[1:][np.diff(step.edges) > 0]
        else:
            wanted = times[done : np.searchsorted(times, step.end, "right")]
        if len(wanted):
            done, rows = done + len(wanted), step.at(wanted)
            values = chart.states(rows)
            inside = np.outer(wanted < step.end, step.inside)
            error = step.carried + np.copysign(inside, step.carried)
            is_own_chart = chart.order is None
            errors = abs(
                chart.states(error) if is_own_chart else chart.states(rows + error) - values
            )
            reported.append((wanted, values, errors, peak.repeat(len(wanted), axis=0)))
    times, values, errors, peaks = map(np.concatenate, zip(*reported, strict=True))
    return Trajectory(times, values, math.inf, steps, poles, first_pole), errors, peaks


def follow_all(
    problem: "Problem", variation: Variation, times: Array | None, tol: float, paths: int
) -> Solved:
    """Follow each start. The first start sets any open times."""
    starts = problem.starts.values.astype(complex if problem.is_complex else float)
    found = [follow(problem, starts[0], variation, times, tol)]
    times = found[0].times
    require_memory(
        paths * found[0].values.nbytes, f"{paths:,} paths at {len(times):,} times",
        'Store fewer times, with save="end" or a list of times.',
    )  # fmt: skip
    found += [follow(problem, start, variation, times, tol) for start in starts[1:]]
    values = np.array([one.values for one in found])
    arrays = {"values": values, "W": np.zeros((len(found), len(times), 0))}
    arrays["failed"] = np.isnan(values).any(axis=(1, 2, 3))
    if problem.is_riccati:
        # As a real matrix, a complex one has each pole twice.
        poles = np.array([one.poles for one in found])
        arrays["poles"] = (poles + 1) // 2 if problem.is_complex else poles
        arrays["first_pole"] = np.array([one.first_pole for one in found])
    arrays = {name: a.repeat(paths // len(found), axis=0) for name, a in arrays.items()}
    return Solved(arrays, times, found[0].steps, max(one.error for one in found))
