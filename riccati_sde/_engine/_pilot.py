"""The error of a scheme, from a few paths on a grid and on the same grid halved some times."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array, time_rounding
from ._coupled import CoupledRuns
from ._distances import relative_errors, root_mean_square, typical_magnitude
from ._grids import Grids
from ._model import Model
from ._observer import Observer
from ._options import RunOptions
from .steppers import TooStiff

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


class Pilot:
    """Measures the grids of the counts in `counts`; beyond them the cost is too high."""

    def __init__(self, model: Model, options: RunOptions, grids: Grids, tol: float) -> None:
        starts, scheme, self._grids, self._tol = model.starts, model.scheme, grids, tol
        ratios = {0.5: 16} if model.varies else {0.5: 16, 1.0: 8}
        self._ratio, finest = ratios.get(scheme.order, 4), _FINEST_STEPS
        if scheme.noise == "general" and options.for_pilot(1).areas == "conditional":
            finest = min(finest, round(_CONDITIONAL_SUB_STEPS ** (0.5 / scheme.order)))
        self._model, self._options, self._finest = model, options, finest
        least = _least_sensible(model, options, grids.least) if model.has_poles else grids.least
        first = grids.pilot(least)
        steps = len(first) - 1 if isinstance(first, np.ndarray) else first
        # The order shows only on steps that resolve the fastest rate.
        start, end = model.span
        resolving = 4 * model.rates(np.array([(start + end) / 2]))[0] * (end - start)
        resolving = min(
            resolving, _RESOLVING_STEPS * finest / _FINEST_STEPS / math.prod(starts.shape)
        )
        most = max(finest // self._ratio, _LEAST_GROWTH * steps, int(resolving))
        self.counts = range(least, most, grids.unit)

    def error(self, count: int, times: Array, *, against_peak: bool = False) -> tuple[float, float]:
        """Return the largest relative error near some of `times` and at the end, and its order.

        With `against_peak`, an entry's size is its largest over the whole span.
        """
        model, runs, steps = self._coupled(count, _LEAST_FINE_STEPS[0] * self._model.varies)
        grid, order = runs.grid(steps), model.scheme.order
        nodes = np.union1d(grid.nearest_nodes(times).clip(1, steps), [steps])
        # Early times have the smallest solutions, and late ones the largest errors.
        ranks = np.union1d(
            *(f(1, len(nodes), _CHECKED_TIMES // 2) for f in (np.geomspace, np.linspace))
        )
        save = grid.times(nodes[np.unique(ranks.round().astype(int)) - 1])
        fine, sizes = self._fine(model, runs, save)
        sizes = np.broadcast_to(sizes.max(axis=0), sizes.shape) if against_peak else sizes
        coarse, ratio = runs.run(model, grid, save)["values"], runs.fine_steps // steps

        def distance(first: Array, second: Array) -> float:
            return relative_errors(first, second, sizes, model.has_poles)

        error = distance(coarse, fine)
        if model.varies and self._tol / _PATHS[1] < error < np.inf:
            # Rough coefficients lower the order, and the fine run then hides more of the error.
            gap = math.isqrt(self._ratio)
            middle, finer = (
                runs.run(model, runs.grid(steps * n), save)["values"] if n < ratio else fine
                for n in (gap, gap**2)
            )
            with np.errstate(all="ignore"):
                observed = np.log(
                    np.divide(distance(coarse, middle), distance(middle, finer))
                ) / np.log(gap)
            order = max(observed, _LEAST_ORDER) if observed < _SUSPECT_ORDER * order else order
        return error / (1 - ratio**-order), order

    def observed_error(self, count: int, observer: Observer) -> float:
        """Return the relative root-mean-square error of the observer's totals."""
        model, runs, steps = self._coupled(count, _LEAST_FINE_STEPS[1])
        coarse, fine = (
            runs.run(model, runs.grid(n), observer=observer)[observer.name]
            for n in (steps, runs.fine_steps)
        )
        error = root_mean_square(coarse - fine) - observer.rounding(self._model.span)
        return float(error / root_mean_square(fine)) if error > 0 else 0.0

    def _coupled(self, count: int, least_fine: int) -> tuple[Model, CoupledRuns, int]:
        chosen = self._grids.pilot(count)
        times = chosen if isinstance(chosen, np.ndarray) else None
        steps = count if times is None else len(times) - 1
        fine_steps, order = steps * self._ratio, self._model.scheme.order
        while fine_steps < least_fine:
            fine_steps *= 2
        # Many steps are followed on fewer paths.
        starts = self._model.starts
        paths = min(_ENTRIES // math.prod(starts.shape), _PATHS[1] * self._finest // fine_steps)
        paths = int(np.clip(paths, *_PATHS))
        paths = min(paths, starts.paths or 1) if self._model.scheme.noise == "none" else paths
        model, options = (
            replace(self._model, starts=starts.sample(paths)),
            self._options.for_pilot(paths),
        )
        return model, CoupledRuns(model, options, [steps], fine_steps, order, times), steps

    def _fine(self, model: Model, runs: CoupledRuns, save: Array) -> tuple[Array, Array]:
        """Return the fine solution at the saved times, and the size of each entry there."""
        grid = runs.grid(runs.fine_steps)
        saved = grid.nearest_nodes(save)
        nodes = np.union1d(saved, np.linspace(0, grid.steps, _CHECKED_TIMES).astype(int))
        values, where = (
            runs.run(model.as_reference(), grid, grid.times(nodes))["values"],
            np.searchsorted(nodes, saved),
        )
        magnitude = typical_magnitude(values + model.level, model.has_poles)
        peak = np.fmax.accumulate(magnitude)[where]
        sizes = model.sizes(save, magnitude[where], peak, self._tol)
        rounding = float(time_rounding(*model.span))
        if not grid.is_even and np.min(grid.lengths(0, grid.steps)) < _NEAR_ROUNDING * rounding:
            # The solution changes within the rounding of the time, so it is known no better.
            sizes = np.fmax(sizes, peak * rounding / np.ptp(model.span) / self._tol)
        return values[:, where], sizes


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
