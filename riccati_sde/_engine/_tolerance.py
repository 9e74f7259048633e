"""Choosing the steps for a tolerance, from a small pilot run."""

from dataclasses import replace

import numpy as np

from .._base import SUMMED_ROUNDING, Array, Remark, precision_of
from ..noise import as_save_times
from ._model import Model, Steps
from ._observer import Observer
from ._options import RunOptions
from .pilot import (
    ACCEPTED,
    Audit,
    Estimate,
    Grids,
    Pilot,
    available_steps,
    choose_grids,
    count_for,
    search,
)

MAX_STEPS = 1 << 24  # More would take hours on many paths,
_MAX_PYTHON_STEPS = 1 << 20  # and so would more than these in Python.
SMALLEST_TOLERANCE = SUMMED_ROUNDING
_UNREMARKABLE = 10  # times tol, for errors at times that were not asked for
_EARLIER_TIMES = 64  # that are looked at for those errors
_DEEP_COST = 4  # A deep step takes as long as so many of magnus-sharp,
_GRADED_DEEP_COST = 6  # or so many on a graded grid, where its leaves are drawn in full precision.
_OBSERVED_STEPS = 1 << 12  # Beyond these, the error of an observer is extrapolated,
_OBSERVED_GROWTH = 16  # by this factor at most.
_MOST_LEAST_STEPS = 1 << 20  # that an observer may demand unmeasured
_ALL_FAIL = "the pilot's paths overflow or fail on every grid. Pass steps= to see where."


class OutOfReach(ValueError):
    """No grid that is allowed meets the tolerance."""

    def __init__(self, tol: float, reachable: float = np.inf, cause: str = "rounding") -> None:
        super().__init__(tol, reachable, cause)

    def __str__(self) -> str:
        tol, reachable, cause = self.args
        if not reachable < np.inf:
            why = _ALL_FAIL if cause == "rounding" else cause
            return f"tol={tol:g} is out of reach, as is any other: {why}"
        return (
            f"tol={tol:g} is out of reach. With {cause}, tol={1.1 * reachable:.1e} can be reached."
        )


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
    grids = choose_grids(model, options, variation, saved, observer is not None)
    pilot = Pilot(model, options, grids, tol)
    deep = None if observer else _deep_if_faster(model, options, grids, pilot, saved)
    model, pilot, estimate = deep or (model, pilot, search(pilot, saved, tol))
    limit = _require_within_reach(model, options, pilot, estimate)
    count, is_short = estimate.steps, False
    if estimate.error > ACCEPTED * tol:
        count = min(count_for(estimate, tol, grids), grids.fitting(limit))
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
        earlier = pilot.measure(estimate.steps, times, against_peak=True).measured
        if (
            earlier := replace(estimate, measured=earlier, allowance=1.0).at(count)
        ) > _UNREMARKABLE * tol:
            remarks.append(Remark("early errors", {"error": earlier}))
    # Halved steps would draw other areas, and so differ for another reason.
    is_audited = pilot.has_seen_outliers and model.scheme.noise in ("additive", "commuting")
    audit = Audit(model, grid, options, pilot.largest_sizes) if is_audited else None
    return Steps(grid, error, remarks, model, audit)


def _require_within_reach(
    model: Model, options: RunOptions, pilot: Pilot, estimate: Estimate
) -> int:
    """Return the most steps that are allowed, or say why even those would miss the tolerance."""
    tol, limit = options.tol or 0.0, _MAX_PYTHON_STEPS if pilot.runs_python else MAX_STEPS
    cause = f"the {limit:,} steps allowed"
    if available := available_steps(model, options):
        limit, cause = available, f"the {available:,} steps that the noise has"
    if not estimate.converges and estimate.error > ACCEPTED * tol:
        raise OutOfReach(tol, np.inf, _why_unconverged(model, estimate))
    if (reachable := estimate.at(limit) / ACCEPTED) <= tol:
        return limit
    if estimate.at(limit) > ACCEPTED and not available:  # No tolerance would mean anything.
        raise OutOfReach(tol, np.inf, _why_unconverged(model, estimate))
    if model.roughness:
        cause = f"{model.roughness} and {cause}"
    elif estimate.rate < model.scheme.order:
        cause = f"errors that fall at order {estimate.rate:.2g} and {cause}"
    raise OutOfReach(tol, reachable, cause)


def _why_unconverged(model: Model, finest: Estimate) -> str:
    fault = "overflow or fail" if finest.loses_paths else "are far from converging"
    fault = "need too many inner steps" if finest.is_cut else fault
    cause = model.roughness or "a solution that explodes, a stiff drift or chaos"
    return (
        f"the pilot's paths {fault} on every grid that it can afford, up to {finest.steps:,} "
        f"steps. The cause may be {cause}. Shorten t_span, or pass steps=."
    )


def _deep_if_faster(
    model: Model, options: RunOptions, grids: Grids, pilot: Pilot, saved: Array
) -> tuple[Model, Pilot, Estimate] | None:
    """Return the search with a dearer scheme, unless the model's own does as well at that cost."""
    deep, tol = model.deepened(options), options.tol or 0.0
    is_graded = not isinstance(grids.pilot(grids.least), int) and not pilot.runs_python
    cost = _GRADED_DEEP_COST if is_graded else _DEEP_COST

    def error_at_the_cost_of(deep_steps: int) -> float:
        # Four times a count has a grid of its own, and six times may not.
        count = _DEEP_COST * deep_steps
        while not pilot.has_time_for(count) and count >= 2 * pilot.least:
            count = grids.fitting(count // 2)
        found = pilot.measure(count, saved)
        return found.at(cost * deep_steps) if found.converges and not found.loses_paths else np.inf

    if deep is None or error_at_the_cost_of(pilot.least) <= ACCEPTED * tol:
        return None
    own = Pilot(deep, options, grids, tol)
    estimate = search(own, saved, tol)
    pilot.make_way_for(own)
    if pilot.runs_python and not estimate.converges:
        return None
    wins = error_at_the_cost_of(estimate.steps) >= max(estimate.error, ACCEPTED * tol)
    return (deep, own, estimate) if wins else None


def _refine_for(observer: Observer, pilot: Pilot, steps: int, tol: float) -> tuple[int, bool]:
    """Multiply `steps` until the observer's totals are accurate, and tell whether that failed."""
    while steps < observer.least_steps and 2 * steps <= _MOST_LEAST_STEPS:
        steps *= 2
    allowed = ACCEPTED * max(tol, observer.finest_tolerance)
    while (
        steps <= _OBSERVED_STEPS and (excess := pilot.observed_error(steps, observer) / allowed) > 1
    ):
        if 2 * steps > _OBSERVED_STEPS:
            if excess > _OBSERVED_GROWTH:
                return steps, True
            return pilot.grids.fitting(steps * excess), False
        steps *= 4 if excess > 8 and 4 * steps <= _OBSERVED_STEPS else 2
    return steps, False
