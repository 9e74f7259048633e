"""Choosing the number of steps for a tolerance, from a small pilot run."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .._base import Remark
from ..noise import NoiseGrid, Saves, as_save_times, fewest_steps_dividing, fewest_steps_through
from ._model import Model
from ._observer import Observer
from ._options import RunOptions
from ._pilot import Pilot

MAX_STEPS = 10**7  # More would take hours on many paths.
SMALLEST_TOLERANCE = 1e-13  # Rounding adds up to about this.
# The pilot aims below the tolerance, because a few hundred paths miss the rare large errors.
_AIM, _ACCEPTED, _WASTEFUL = 0.5, 0.7, 0.15
_UNREMARKABLE = 10  # times tol, for errors at times that were not asked for
_SCANNED_TIMES = 2048  # a few milliseconds of a plain function
_MAX_GROWTH = 4  # of the steps in one try, since early errors do not follow the order
_OBSERVED_STEPS = 1 << 12  # Beyond these, the error of an observer is extrapolated,
_OBSERVED_GROWTH = 16  # by this factor at most.
_MOST_LEAST_STEPS = 1 << 20  # that an observer may demand unmeasured


@dataclass(frozen=True)
class Estimate:
    """The error at some number of steps, and the power with which it falls."""

    steps: int
    error: float
    rate: float

    def at(self, steps: int) -> float:
        return self.error * (self.steps / steps) ** self.rate

    def steps_for(self, error: float) -> float:
        return self.steps * (self.error / error) ** (1 / self.rate)


def choose_steps(
    model: Model, options: RunOptions, observer: Observer | None
) -> tuple[NoiseGrid, float, list[Remark | None]]:
    """Return the grid, the root-mean-square error to expect on it, and any doubts about that."""
    span, noise, save, tol = model.span, options.noise, options.save, options.tol or 0.0
    listed = np.array(span[1:]) if isinstance(save, str) else as_save_times(save)
    unit = fewest_steps_through(listed, span)
    if unit is None:
        raise ValueError(
            f"With tol, the times in save must lie on a grid of at most {MAX_STEPS:,} equal steps, "
            "since nothing is interpolated. Round them, or use np.linspace."
        )
    variation = model.variation(_SCANNED_TIMES)
    pilot = Pilot(model, options, variation, unit)
    error_at = partial(pilot.error, times=listed)
    estimate = _search(error_at, max(tol, SMALLEST_TOLERANCE), model.scheme.order, pilot.steps)
    limit = MAX_STEPS if noise is None else options.grid(model.noises, span, None).steps
    reachable = max(estimate.at(limit) / _ACCEPTED, SMALLEST_TOLERANCE)
    if not reachable <= tol:
        raise ValueError(_out_of_reach(tol, reachable, limit, noise is not None))
    wanted, unit = estimate.steps, math.lcm(unit, pilot.steps.step)
    if estimate.error > _ACCEPTED * tol:
        wanted = min(math.ceil(estimate.steps_for(_AIM * tol)), limit)
    steps, is_short = _round_up(wanted, unit), False
    if observer is not None:
        steps, is_short = _refine_for(observer, pilot, steps, tol)
    if noise is not None:
        steps, is_short = fewest_steps_dividing(limit, steps, unit), is_short or steps > limit
    grid, error = options.grid(model.noises, span, steps), estimate.at(steps)
    doubts = [grid.jump_doubt(variation.jumps, tol)]
    if observer is not None and is_short:
        doubts.append(Remark("observer", {"steps": steps, "name": observer.name}))
    if isinstance(save, str) and len(Saves(save, grid)) > 2:
        earlier = pilot.error(estimate.steps, grid.times(np.arange(0, steps, -(-steps // 64))))
        if (earlier := replace(estimate, error=earlier).at(steps)) > _UNREMARKABLE * tol:
            doubts.append(Remark("early errors", {"error": earlier}))
    return grid, error, doubts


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


def _search(error_at: Callable[[int], float], tol: float, order: float, allowed: range) -> Estimate:
    """Refine until the error is met, or until the pilot has reached its finest grid."""
    latest = Estimate(allowed.start, error_at(allowed.start), order)
    coarser, history = latest, [latest]
    while latest.error > _ACCEPTED * tol and latest.steps < allowed.stop:
        wanted = min(latest.steps_for(_AIM * tol), _MAX_GROWTH * latest.steps, allowed.stop)
        coarser, steps = latest, _round_up(wanted, allowed.step)
        latest = Estimate(steps, error_at(steps), order)
        history.append(latest)
    if latest.error > _ACCEPTED * tol:
        # Rough coefficients converge more slowly than the scheme's order.
        earlier = next((e for e in history[::-1] if 8 * e.steps <= latest.steps), history[0])
        rate = math.log(earlier.error / latest.error) / math.log(latest.steps / earlier.steps)
        return replace(latest, rate=order if rate > 0.9 * order else max(1e-3, rate))
    while latest.error < _WASTEFUL * tol and latest.steps > 1.2 * coarser.steps + allowed.step:
        steps = allowed.step * round(math.sqrt(coarser.steps * latest.steps) / allowed.step)
        middle = Estimate(steps, error_at(steps), order)
        coarser, latest = (middle, latest) if middle.error > _ACCEPTED * tol else (coarser, middle)
    return latest


def _out_of_reach(tol: float, reachable: float, limit: int, is_given_noise: bool) -> str:
    if not reachable < np.inf:
        return (
            f"tol={tol:g} is out of reach, as is any other: the pilot's paths overflow or fail on "
            "every grid. Pass steps= to see where."
        )
    bound = f"the {limit:,} steps " + ("that the noise has" if is_given_noise else "allowed")
    cause = "rounding" if reachable == SMALLEST_TOLERANCE else bound
    return f"tol={tol:g} is out of reach. With {cause}, tol={1.1 * reachable:.1e} can be reached."
