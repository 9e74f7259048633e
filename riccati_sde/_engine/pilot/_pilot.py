"""The error of a scheme, from a few paths on a grid and on the same grid halved some times."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ..._base import Array, time_rounding
from ...noise import NoiseGrid
from .._coupled import CoupledRuns
from .._distances import (
    largest_error,
    relative_errors,
    root_mean_square,
    tail_power,
    typical_magnitude,
)
from .._model import Model
from .._observer import Observer
from .._options import RunOptions
from ..steppers import TooStiff
from ._grids import Grids
from ._sample import Sample, covering_sample
from ._work import Meter, StepCost, TooDear, step_cost

_UNCONVERGED = 0.5  # So large an error says nothing of how it will fall.
_SECONDS = 7.0  # for all runs of a pilot, as estimated from their sizes
_SHARED = 0.6  # of the time of another scheme's pilot; the rest is left to compare the two
_OVERRUN = 8  # times the expected work, or one such share of the rest, until errors begin to fall
_LEAST_OVERRUN = 1.5  # times the expected work, which any runs are allowed
_SECONDS_ON_PATHS = 1.0  # A count that takes longer is measured on fewer paths,
_FEWEST_PYTHON_PATHS = 4  # down to so many where each costs its own share.
_MORE_PATHS = 256  # times the pilot's; an error as rare as one in so many is allowed for
_HEAVY_TAIL = 0.4  # as a power of the paths; normal errors show 0.15, and their products 0.3
_DIVERGED = 1e3  # times the coarse run's peak
_MOST_GROWTH = 50  # as a logarithm; no grid has so many more steps
_PATHS = 16, 512  # Between these, the paths share a fixed number of entries.
_ENTRIES = 1 << 14  # of all paths together, so that a large state has few
_FINEST_STEPS = 1 << 14  # Beyond this cost, the error is extrapolated.
_CONDITIONAL_SUB_STEPS = 1 << 18  # the same cost, where areas take many sub-steps
_LEAST_FINE_STEPS = 64, 256  # Two coarse grids could both miss a feature; an observer's too.
_CHECKED_TIMES = 16  # Errors change slowly from one saved time to the next.
_HOPELESS = 16  # times too long; the brackets then put countless false poles into a step
_RESOLVING_STEPS = 1 << 18  # for one entry; so many take the pilot about a second
_LEAST_GROWTH = 8  # from the first grid to the last, so that a rate can be fitted
_SUSPECT_ORDER = 0.6  # of the nominal one; sampling noise does not explain an order below it
_NEAR_ROUNDING = 16  # A graded grid with steps of so few roundings can be graded no further.
_LEAST_ORDER = 0.1  # The differences between grids then hold an eighth of the error.


@dataclass(frozen=True)
class Estimate:
    """The error at some count of steps, and the power with which it falls.

    With `loses_paths`, it is that of the other paths, and shorter steps might keep those too.
    `allowance` is a factor for the rare paths that the pilot is likely to have missed.
    With `is_cut`, the runs took too much work, and were given up.
    """

    steps: int
    measured: float
    rate: float
    loses_paths: bool = False
    allowance: float = 1.0
    is_cut: bool = False

    @property
    def error(self) -> float:
        return self.measured * self.allowance

    @property
    def converges(self) -> bool:
        return self.measured < _UNCONVERGED

    def at(self, steps: int) -> float:
        return self.error * (self.steps / steps) ** self.rate

    def steps_for(self, error: float) -> float:
        growth = math.log(self.error / error) / self.rate
        return self.steps * math.exp(min(growth, _MOST_GROWTH))


class _Trial(NamedTuple):
    """The runs for one count. Its grid has `steps`, and each path stands for `weights` others."""

    model: Model
    runs: CoupledRuns
    steps: int
    weights: Array

    def values(self, steps: int, save: Array) -> Array:
        is_reference = steps == self.runs.fine_steps
        model = self.model.as_reference() if is_reference else self.model
        return self.runs.run(model, self.runs.grid(steps), save)["values"]

    def watched(self, steps: int, save: Array) -> tuple[Array, Array, Array]:
        """Return the saved values, the magnitudes over the span, and which of those are saved."""
        model, grid = self.model, self.runs.grid(steps)
        saved = grid.nearest_nodes(save)
        nodes = np.union1d(saved, np.linspace(0, steps, _CHECKED_TIMES).astype(int))
        values, where = self.values(steps, grid.times(nodes)), np.searchsorted(nodes, saved)
        # A path that is lost in the end may have been huge before, and sets no size.
        is_lost = np.isnan(values[:, -1:]).any(axis=(2, 3), keepdims=True)
        kept = np.where(is_lost, np.nan, values + model.level)
        return values[:, where], typical_magnitude(kept, model.has_poles, self.weights), where


class Pilot:
    """Measures the grids from the count `least` on, as far as it `affords` them."""

    def __init__(self, model: Model, options: RunOptions, grids: Grids, tol: float) -> None:
        starts, scheme, self.grids, self._tol = model.starts, model.scheme, grids, tol
        ratios = {0.5: 16} if model.varies else {0.5: 16, 1.0: 8}
        self._ratio, finest = ratios.get(scheme.order, 4), _FINEST_STEPS
        if scheme.noise == "general" and options.for_pilot(1).areas == "conditional":
            finest = min(finest, round(_CONDITIONAL_SUB_STEPS ** (0.5 / scheme.order)))
        self._model, self._options, self._finest = model, options, finest
        self.least = grids.least
        if model.has_poles:
            self.least = _least_sensible(model, options, grids.least)
        # The order shows only on steps that resolve the fastest rate.
        start, end = model.span
        resolving = 4 * model.rates(np.array([(start + end) / 2]))[0] * (end - start)
        resolving = min(
            resolving, _RESOLVING_STEPS * finest / _FINEST_STEPS / math.prod(starts.shape)
        )
        self._stable_steps = resolving / 2 if scheme.method == "runge-kutta" else 0
        most = max(finest // self._ratio, _LEAST_GROWTH * self.steps(self.least), resolving)
        self._most, self._seconds_left = grids.fitting(most), _SECONDS
        self._converges = self.has_seen_outliers = False
        self.largest_sizes = np.ones(starts.shape)
        self._samples: dict[int, Sample] = {}

    @cached_property
    def _cost(self) -> StepCost:
        model = self._model
        options = replace(self._options.for_pilot(1), areas="sampled")
        return step_cost(model, options.grid(model.noises, model.span, self._most))

    @cached_property
    def _least_fine(self) -> int:
        """The fewest steps of a fine run, which are fewer for a very large state."""
        affordable = _SECONDS_ON_PATHS / self._cost.seconds(1, _FEWEST_PYTHON_PATHS)
        return int(min(_LEAST_FINE_STEPS[0], affordable)) if self._model.varies else 0

    @property
    def runs_python(self) -> bool:
        return self._cost.runs_python

    def affords(self, count: int) -> bool:
        """Tell whether this count is worth measuring, and would not keep the caller waiting."""
        # Explicit steps on a stiff drift show nothing until they are stable, and then soon do.
        is_unstable = not self._converges and self.steps(count) <= self._stable_steps
        return count <= self._most and (is_unstable or self.has_time_for(count))

    def has_time_for(self, count: int) -> bool:
        steps = self.steps(count)
        return self._seconds(steps, self._paths(steps)) <= self._seconds_left

    def make_way_for(self, other: "Pilot") -> None:
        """Give up some time for what the pilot of another scheme has taken."""
        self._seconds_left -= _SHARED * (_SECONDS - other._seconds_left)

    def measure(self, count: int, times: Array, *, against_peak: bool = False) -> Estimate:
        """Return the largest relative error near some of `times` and at the end.

        With `against_peak`, an entry's size is its largest over the whole span.
        """
        trial = self._trial(count, self._least_fine)
        expected, left = self._seconds(trial.steps, trial.runs.paths), self._seconds_left
        # Steps that need many inner ones are too long, so the time is better spent on shorter ones.
        patience = left if self._converges else max(_OVERRUN * expected, left / _OVERRUN)
        meter = Meter(self._model, max(min(patience, left), _LEAST_OVERRUN * expected))
        metered = trial._replace(model=trial.model.metered(meter))
        try:
            estimate, seconds = self._compare(metered, count, times, against_peak)
        except TooDear:
            estimate, seconds = Estimate(count, np.inf, self._model.scheme.order, is_cut=True), 0
        self._seconds_left -= max(seconds, meter.seconds)
        self._converges = estimate.converges
        return estimate

    def _compare(
        self, trial: _Trial, count: int, times: Array, against_peak: bool
    ) -> tuple[Estimate, float]:
        """Return the estimate of a trial, and the seconds that its runs should have taken."""
        model, runs, steps, weights = trial
        save, order = _checked_times(runs.grid(steps), times), model.scheme.order
        coarse, coarse_magnitude, _ = trial.watched(steps, save)
        ratio = runs.fine_steps // steps
        if np.isnan(coarse[:, -1]).any(axis=(1, 2)).all():
            lost = Estimate(count, np.inf, order, loses_paths=True)
            return lost, self._cost.seconds(steps, runs.paths)
        fine, sizes = self._fine(trial, save, coarse_magnitude.max(axis=0))
        sizes = np.broadcast_to(sizes.max(axis=0), sizes.shape) if against_peak else sizes

        def distance(first: Array, second: Array) -> float:
            errors = relative_errors(first, second, sizes, model.has_poles)
            return largest_error(errors, second, weights)

        errors = relative_errors(coarse, fine, sizes, model.has_poles)
        error = largest_error(errors, fine, weights)
        if model.varies and self._tol / _PATHS[1] < error < _UNCONVERGED:
            # Rough coefficients lower the order, and the fine run then hides more of the error.
            gap = math.isqrt(self._ratio)
            middle, finer = (
                trial.values(steps * n, save) if n < ratio else fine for n in (gap, gap**2)
            )
            with np.errstate(all="ignore"):
                observed = np.log(
                    np.divide(distance(coarse, middle), distance(middle, finer))
                ) / np.log(gap)
            order = max(observed, _LEAST_ORDER) if observed < _SUSPECT_ORDER * order else order
        # Only fields that run in Python can have barriers or chaos.
        power = tail_power(errors[weights == weights.max()]) if self.runs_python else 0.0
        allowance = _MORE_PATHS ** (min(max(power, 1 / 2), 1) - 1 / 2)
        self.has_seen_outliers |= power > _HEAVY_TAIL and 0 < error < _UNCONVERGED
        self.largest_sizes = sizes.max(axis=0)
        # From one start, the paths that a Riccati equation loses on both grids have met poles.
        meets_poles = model.has_poles and model.starts.paths is None
        loses_paths = bool(np.isnan(errors).any()) and not meets_poles
        estimate = Estimate(count, error / (1 - ratio**-order), order, loses_paths, allowance)
        return estimate, self._seconds(steps, runs.paths)

    def observed_error(self, count: int, observer: Observer) -> float:
        """Return the relative root-mean-square error of the observer's totals."""
        model, runs, steps, weights = self._trial(count, _LEAST_FINE_STEPS[1])
        coarse, fine = (
            runs.run(which, runs.grid(n), observer=observer)[observer.name]
            for which, n in ((model, steps), (model.as_reference(), runs.fine_steps))
        )
        error = root_mean_square(coarse - fine, weights) - observer.rounding(self._model.span)
        return float(error / root_mean_square(fine, weights)) if error > 0 else 0.0

    def steps(self, count: int) -> int:
        """Return the number of steps on which this count is measured."""
        chosen = self.grids.pilot(count)
        return len(chosen) - 1 if isinstance(chosen, np.ndarray) else chosen

    def _seconds(self, steps: int, paths: int) -> float:
        """Return the cost of the coarse run, the fine one and any between them."""
        between = math.isqrt(self._ratio) * self._model.varies
        fine = max(steps * self._ratio, self._least_fine)
        return self._cost.seconds(steps * (1 + between) + fine, paths)

    def _paths(self, steps: int) -> int:
        """Return the number of paths; many steps, or dear ones, are followed on fewer."""
        starts, (fewest, most) = self._model.starts, _PATHS
        entries = math.prod(starts.shape)
        paths = min(_ENTRIES // entries, most * self._finest // (steps * self._ratio))
        paths = int(np.clip(paths, fewest, most))
        if self.runs_python:  # A kernel takes a whole block of paths in any case.
            fewest = _FEWEST_PYTHON_PATHS
        allowed = max(_SECONDS_ON_PATHS, 2 * self._seconds(steps, 0))
        while paths > fewest and self._seconds(steps, paths) > allowed:
            paths = max(paths // 2, fewest)
        return min(paths, starts.paths or 1) if self._model.scheme.noise == "none" else paths

    def _trial(self, count: int, least_fine: int) -> _Trial:
        chosen = self.grids.pilot(count)
        times = chosen if isinstance(chosen, np.ndarray) else None
        steps = self.steps(count)
        fine_steps, order = steps * self._ratio, self._model.scheme.order
        while fine_steps < least_fine:
            fine_steps *= 2
        if (paths := self._paths(steps)) not in self._samples:
            self._samples[paths] = covering_sample(self._model.starts, paths)
        starts, weights = self._samples[paths]
        model, options = replace(self._model, starts=starts), self._options.for_pilot(paths)
        if self.runs_python:  # The calls are then counted alike on every machine.
            options = replace(options, threads=1)
        runs = CoupledRuns(model, options, [steps], fine_steps, order, times)
        return _Trial(model, runs, steps, weights)

    def _fine(self, trial: _Trial, save: Array, coarse_peak: Array) -> tuple[Array, Array]:
        """Return the fine solution at the saved times, and the size of each entry there."""
        model, grid = trial.model, trial.runs.grid(trial.runs.fine_steps)
        values, magnitude, where = trial.watched(grid.steps, save)
        # A fine run that has diverged must not set the sizes, or any error would look small.
        magnitude = np.where(magnitude / _DIVERGED > coarse_peak, coarse_peak, magnitude)
        peak = np.fmax.accumulate(magnitude)[where]
        sizes = model.sizes(save, magnitude[where], peak, self._tol)
        rounding = float(time_rounding(*model.span))
        if not grid.is_even and np.min(grid.lengths(0, grid.steps)) < _NEAR_ROUNDING * rounding:
            # The solution changes within the rounding of the time, so it is known no better.
            sizes = np.fmax(sizes, peak * rounding / np.ptp(model.span) / self._tol)
        return values, sizes


def _checked_times(grid: NoiseGrid, times: Array) -> Array:
    """Return the nodes near some of `times`, and the end."""
    nodes = np.union1d(grid.nearest_nodes(times).clip(1, grid.steps), [grid.steps])
    # Early times have the smallest solutions, and late ones the largest errors.
    ranks = np.union1d(
        *(f(1, len(nodes), _CHECKED_TIMES // 2) for f in (np.geomspace, np.linspace))
    )
    return grid.times(nodes[np.unique(ranks.round().astype(int)) - 1])


def _least_sensible(model: Model, options: RunOptions, steps: int) -> int:
    """Multiply `steps` until a run on them is worth its sub-steps."""
    while True:
        stepper = model.stepper(options.for_pilot(1).grid(model.noises, model.span, steps))
        try:
            with np.errstate(all="ignore"):
                remark = stepper.plan(0, min(stepper.segment, steps, _CHECKED_TIMES)).remark
            if remark is None or remark.facts["factor"] <= _HOPELESS:  # type: ignore[operator]
                return steps
        except TooStiff:
            if not model.varies and model.scheme.noise == "none":
                raise
        if steps > _RESOLVING_STEPS:
            raise TooStiff(
                f"This Riccati equation is too stiff for tol with {model.scheme.method}: even "
                f"{steps:,} steps are far too long. Shorten t_span, or check the coefficients."
            )
        steps *= 4
