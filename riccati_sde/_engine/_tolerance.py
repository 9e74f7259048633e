"""Choosing the steps for a tolerance, from a small pilot run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from .._base import SUMMED_ROUNDING, Array, Remark, precision_of
from ..noise import as_save_times
from ._grids import EqualGrids, Grids, available_steps, choose_grids
from ._model import Model, Steps
from ._observer import Observer
from ._options import RunOptions
from ._pilot import Pilot

MAX_STEPS = 10**7  # More would take hours on many paths.
SMALLEST_TOLERANCE = SUMMED_ROUNDING
# The pilot aims below the tolerance, because a few hundred paths miss the rare large errors.
_AIM, _ACCEPTED, _WASTEFUL = 0.5, 0.7, 0.15
_UNREMARKABLE = 10  # times tol, for errors at times that were not asked for
_EARLIER_TIMES = 64  # that are looked at for those errors
_MAX_GROWTH = 4  # of the steps in one try, since early errors do not follow the order
_FITTED_GROWTH = 8  # of the steps, over which a rate is fitted for extrapolation
_DEEP_COST = 4  # A deep step takes as long as so many of magnus-sharp,
_GRADED_DEEP_COST = 6  # or so many on a graded grid, where its leaves are drawn in full precision.
_OBSERVED_STEPS = 1 << 12  # Beyond these, the error of an observer is extrapolated,
_OBSERVED_GROWTH = 16  # by this factor at most.
_MOST_LEAST_STEPS = 1 << 20  # that an observer may demand unmeasured


class OutOfReach(ValueError):
    """No grid that is allowed meets the tolerance."""

    def __init__(self, tol: float, reachable: float = np.inf, cause: str = "rounding") -> None:
        super().__init__(tol, reachable, cause)

    def __str__(self) -> str:
        tol, reachable, cause = self.args
        if not reachable < np.inf:
            return (
                f"tol={tol:g} is out of reach, as is any other: the pilot's paths overflow or fail "
                "on every grid. Pass steps= to see where."
            )
        return (
            f"tol={tol:g} is out of reach. With {cause}, tol={1.1 * reachable:.1e} can be reached."
        )


@dataclass(frozen=True)
class Estimate:
    """The error at some number of steps, and the power with which it falls."""

    steps: int
    error: float
    rate: float

    def at(self, steps: int) -> float:
        return self.error * (self.steps / steps) ** self.rate

    def steps_for(self, error: float) -> float:
        growth = math.log(self.error / error) / self.rate
        return self.steps * math.exp(min(growth, math.log(MAX_STEPS)))


def saved_times(model: Model, options: RunOptions) -> Array:
    """Return the times at which `tol` must hold."""
    if isinstance(options.save, str):
        return np.array(model.span[1:])
    times, whole = as_save_times(options.save), options.for_pilot(1).grid(0, model.span, 1)
    whole.direction = model.direction
    whole.require_within(times, "save", precision_of(options.save))
    if (np.diff(times) <= 0).any():
        raise ValueError("save must be increasing, with no time twice; np.unique makes it so.")
    return times.clip(*model.span)


def require_reachable(tol: float, unresolved: float) -> None:
    if tol < SMALLEST_TOLERANCE:
        raise OutOfReach(tol, SMALLEST_TOLERANCE)
    if tol < unresolved:
        raise OutOfReach(tol, unresolved, "a singular coefficient that float64 cannot resolve")


def choose_steps(model: Model, options: RunOptions, observer: Observer | None) -> Steps:
    span, tol, saved = model.span, options.tol or 0.0, saved_times(model, options)
    variation = model.variation(tol)
    require_reachable(tol, variation.unresolved)
    grids = choose_grids(model, options, variation, saved)
    pilot = Pilot(model, options, grids, tol)
    deep = None if observer else _deep_if_faster(model, options, grids, pilot, saved)
    model, pilot, estimate = deep or (model, pilot, _search_with(pilot, saved, tol))
    limit, cause = MAX_STEPS, f"the {MAX_STEPS:,} steps allowed"
    if available := available_steps(model, options):
        limit, cause = available, f"the {available:,} steps that the noise has"
    if not (reachable := estimate.at(limit) / _ACCEPTED) <= tol:
        raise OutOfReach(tol, reachable, cause)
    count, is_short = estimate.steps, False
    if estimate.error > _ACCEPTED * tol:
        count = _round_up(min(estimate.steps_for(_AIM * tol), limit), grids.unit)
    if observer is not None:
        count, is_short = _refine_for(observer, pilot, count, tol)
    steps = grids.final(min(count, limit))
    grid = options.grid(model.noises, span, steps)
    error = max(estimate.at(grid.steps if isinstance(steps, int) else count), variation.unresolved)

    remarks: list[Remark | None] = []
    if observer is not None and (is_short or count > limit):
        remarks.append(Remark("observer", {"steps": grid.steps, "name": observer.name}))
    if options.saves_all and grid.steps > 1:
        times = grid.times(np.arange(0, grid.steps, -(-grid.steps // _EARLIER_TIMES)))
        earlier = pilot.error(estimate.steps, times, against_peak=True)[0]
        if (earlier := replace(estimate, error=earlier).at(count)) > _UNREMARKABLE * tol:
            remarks.append(Remark("early errors", {"error": earlier}))
    return Steps(grid, error, remarks, model)


def _deep_if_faster(
    model: Model, options: RunOptions, grids: Grids, pilot: Pilot, saved: Array
) -> tuple[Model, Pilot, Estimate] | None:
    """Return the search with magnus-deep, unless the model's scheme does as well at that cost."""
    deep, tol = model.deepened(options), options.tol or 0.0
    cost = _DEEP_COST if isinstance(grids, EqualGrids) else _GRADED_DEEP_COST
    if deep is None or pilot.error(cost * pilot.counts.start, saved)[0] <= _ACCEPTED * tol:
        return None
    own = Pilot(deep, options, grids, tol)
    estimate = _search_with(own, saved, tol)
    wins = pilot.error(cost * estimate.steps, saved)[0] > max(estimate.error, _ACCEPTED * tol)
    return (deep, own, estimate) if wins else None


def _search_with(pilot: Pilot, saved: Array, tol: float) -> Estimate:
    return _search(lambda n: Estimate(n, *pilot.error(n, saved)), tol, pilot.counts)


def _refine_for(observer: Observer, pilot: Pilot, steps: int, tol: float) -> tuple[int, bool]:
    """Multiply `steps` until the observer's totals are accurate, and tell whether that failed."""
    while steps < observer.least_steps and 2 * steps <= _MOST_LEAST_STEPS:
        steps *= 2
    allowed = _ACCEPTED * max(tol, observer.finest_tolerance)
    while (
        steps <= _OBSERVED_STEPS and (excess := pilot.observed_error(steps, observer) / allowed) > 1
    ):
        if 2 * steps > _OBSERVED_STEPS:
            return (
                (steps, True) if excess > _OBSERVED_GROWTH else (steps * math.ceil(excess), False)
            )
        steps *= 4 if excess > 8 and 4 * steps <= _OBSERVED_STEPS else 2
    return steps, False


def _round_up(steps: float, unit: int) -> int:
    return unit * math.ceil(steps / unit)


def _search(measure: Callable[[int], Estimate], tol: float, allowed: range) -> Estimate:
    """Refine until the error is met, or until the pilot has reached its finest grid."""
    coarser = latest = measure(allowed.start)
    history = [latest]
    while latest.error > _ACCEPTED * tol and latest.steps < allowed.stop:
        wanted = min(latest.steps_for(_AIM * tol), _MAX_GROWTH * latest.steps, allowed.stop)
        coarser, latest = latest, measure(_round_up(wanted, allowed.step))
        history.append(latest)
    if latest.error > _ACCEPTED * tol:
        before = (e for e in history[::-1] if _FITTED_GROWTH * e.steps <= latest.steps)
        earlier, order = next(before, history[0]), max(e.rate for e in history)
        rate = math.log(earlier.error / latest.error) / math.log(latest.steps / earlier.steps)
        return replace(latest, rate=order if rate > 0.9 * order else max(1e-3, rate))
    while latest.error < _WASTEFUL * tol and latest.steps > 1.2 * coarser.steps + allowed.step:
        middle = measure(
            allowed.step * round(math.sqrt(coarser.steps * latest.steps) / allowed.step)
        )
        coarser, latest = (middle, latest) if middle.error > _ACCEPTED * tol else (coarser, middle)
    return latest
