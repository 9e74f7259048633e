"""The search for the fewest steps that meet a tolerance, among those that a pilot can measure."""

import math
from dataclasses import replace
from itertools import compress, takewhile

from ..._base import Array
from ._grids import Grids
from ._pilot import Estimate, Pilot

# The pilot aims below the tolerance, because a few hundred paths miss the rare large errors.
_AIM, ACCEPTED, _WASTEFUL = 0.5, 0.7, 0.15
_MAX_GROWTH = 4  # of the steps in one try, since early errors do not follow the order
_FITTED_GROWTH = 8  # of the steps, over which a rate is fitted for extrapolation
_PATIENCE = 256  # A path that so many times the steps do not keep is lost by the equation itself.
_NOMINAL = 0.9  # of the order; a fitted rate that reaches this is taken for the order
_LEAST_RATE = 1e-3


def search(pilot: Pilot, saved: Array, tol: float) -> Estimate:
    """Return the estimate that meets `tol`, or else the finest, with a rate for extrapolation."""
    history = [pilot.measure(pilot.least, saved)]
    while (count := _next_count(pilot, history, tol)) is not None:
        estimate = pilot.measure(count, saved)
        if estimate.is_cut and history[-1].converges:  # The time is up.
            break
        history.append(estimate)
    latest = history[-1]
    if not _is_accurate(latest, tol):
        return replace(latest, rate=_fitted_rate(pilot, history))
    if latest.loses_paths:  # Shorter steps did not help, so the run will flag those paths.
        return _accurate_since(history, tol)
    coarser = history[max(len(history) - 2, 0)]
    while latest.error < _WASTEFUL * tol:
        count = pilot.grids.fitting(math.sqrt(coarser.steps * latest.steps))
        if 1.1 * count >= latest.steps or not pilot.affords(count):
            break
        middle = pilot.measure(count, saved)
        is_enough = _is_accurate(middle, tol) and not middle.loses_paths
        coarser, latest = (coarser, middle) if is_enough else (middle, latest)
    return latest


def count_for(estimate: Estimate, tol: float, grids: Grids) -> int:
    """Return the count that should meet `tol`, going by an estimate that does not."""
    # Counts may be far apart, and one that is acceptable is then better than the next.
    least, aimed = (estimate.steps_for(share * tol) for share in (ACCEPTED, _AIM))
    count = grids.fitting(least)
    return count if grids.fitting(count + 1) >= 2 * count else grids.fitting(aimed)


def _is_accurate(estimate: Estimate, tol: float) -> bool:
    return estimate.error <= ACCEPTED * tol


def _accurate_since(history: list[Estimate], tol: float) -> Estimate:
    """Return the coarsest estimate from which on all meet `tol`."""
    return list(takewhile(lambda estimate: _is_accurate(estimate, tol), history[::-1]))[-1]


def _next_count(pilot: Pilot, history: list[Estimate], tol: float) -> int | None:
    """Return the count to measure next, unless the search is over."""
    latest, grids = history[-1], pilot.grids
    count = grids.fitting(_MAX_GROWTH * latest.steps)
    if _is_accurate(latest, tol):
        if not latest.loses_paths or count > _PATIENCE * _accurate_since(history, tol).steps:
            return None
    else:
        count = min(count, max(count_for(latest, tol, grids), grids.fitting(latest.steps + 1)))
    for candidate in (count, grids.fitting(count / 2)):
        if candidate > latest.steps and pilot.affords(candidate):
            return candidate
    # However dear the steps are, no rate is trusted before it has been seen.
    needs_rate = len(history) == 1 and not _is_accurate(latest, tol) and not latest.is_cut
    return grids.fitting(2 * latest.steps) if needs_rate else None


def _fitted_rate(pilot: Pilot, history: list[Estimate]) -> float:
    """Return the power with which the error has lately been falling, at most the order."""
    *before, latest = history
    if not latest.converges or not before:
        return _LEAST_RATE
    # An error of an unstable grid falls abruptly, which says nothing of the order.
    is_usable = [estimate.converges and estimate.measured > 0 for estimate in before]
    before = list(compress(before, is_usable)) or [replace(before[-1], measured=1.0, rate=0.0)]
    far_enough = (e for e in before[::-1] if _FITTED_GROWTH * e.steps <= latest.steps)
    earlier, order = next(far_enough, before[0]), max(latest.rate, before[-1].rate)
    growth = pilot.steps(latest.steps) / pilot.steps(earlier.steps)
    if growth <= 1:  # Two counts may share a grid.
        return latest.rate
    rate = math.log(earlier.measured / latest.measured) / math.log(growth)
    return order if rate > _NOMINAL * order else max(_LEAST_RATE, rate)
