"""The error of a scheme, from a few paths on a grid and on the same grid halved some times."""

import math
from dataclasses import replace

import numpy as np

from .._base import Array
from ..equations import Variation
from ..noise import fewest_steps_through
from ._coupled import CoupledRuns
from ._distances import euclidean_distance, subspace_distance
from ._model import Model
from ._observer import Observer
from ._options import RunOptions

_PATHS = 16, 512  # Between these, the paths share a fixed number of entries.
_ENTRIES = 1 << 15
_FINEST_STEPS = 1 << 14  # Beyond this cost, the error is extrapolated.
_CONDITIONAL_SUB_STEPS = 1 << 18  # the same cost, where areas take many sub-steps
_LEAST_FINE_STEPS = 64  # On two coarse grids, both runs could miss a feature of the coefficients.
_CHECKED_TIMES = 16
_LEAST_GROWTH = 8  # from the first grid to the last, so that a rate can be fitted
_LOST_SHARE = 0.01  # of the paths; if a coarse grid loses more than the fine one, it is unstable


class Pilot:
    """`steps` are the counts to try. They have the jumps on their grids, if that is cheap."""

    def __init__(
        self, model: Model, options: RunOptions, variation: Variation, saved_steps: int
    ) -> None:
        starts, scheme = model.starts, model.scheme
        paths = int(np.clip(_ENTRIES // (2 * math.prod(starts.shape)), *_PATHS))
        paths = min(paths, starts.paths or 1) if scheme.noise == "none" else paths
        self._model = replace(model, starts=starts.sample(paths))
        self._options = options.for_pilot(paths)
        self._ratio, finest = {0.5: 16, 1.0: 8}.get(scheme.order, 4), _FINEST_STEPS
        if scheme.noise == "general" and self._options.areas == "conditional":
            finest = min(finest, round(_CONDITIONAL_SUB_STEPS ** (0.5 / scheme.order)))
        self._least_fine = max(_LEAST_FINE_STEPS * model.varies, 2 * variation.steps)
        most, unit = finest // self._ratio, fewest_steps_through(variation.jumps, model.span)
        unit = unit if unit and unit <= most else 1
        first = unit * math.ceil(min(saved_steps, max(1, most // _LEAST_GROWTH)) / unit)
        self.steps = range(first, max(most, _LEAST_GROWTH * first), unit)

    def error(self, steps: int, times: Array) -> float:
        """Return the largest root-mean-square error near some of `times`, and at the end."""
        if self._model.scheme.noise == "none":  # A single error may be small by accident.
            return max(self._measure(steps, times), self._measure(steps + self.steps.step, times))
        return self._measure(steps, times)

    def observed_error(self, steps: int, observer: Observer) -> float:
        """Return the relative root-mean-square error of the observer's totals."""
        runs = self._coupled(steps, 4 * _LEAST_FINE_STEPS)
        coarse, fine = (
            runs.run(self._model, runs.grid(count), observer=observer)[observer.name]
            for count in (steps, runs.fine_steps)
        )
        error = _root_mean_square(coarse - fine) - observer.rounding(self._model.span)
        return error / _root_mean_square(fine) if error > 0 else 0.0

    def _coupled(self, steps: int, least_fine: float) -> CoupledRuns:
        fine_steps = steps * self._ratio
        while fine_steps < least_fine:
            fine_steps *= 2
        return CoupledRuns(
            self._model, self._options, [steps], fine_steps, self._model.scheme.order
        )

    def _measure(self, steps: int, times: Array) -> float:
        runs = self._coupled(steps, self._least_fine)
        grids = runs.grid(steps), runs.grid(runs.fine_steps)
        nodes = np.union1d(grids[0].nearest_nodes(times).clip(1, steps), [steps])
        # Most are early, because a solution that decays has its largest errors there.
        chosen = np.geomspace(1, len(nodes), _CHECKED_TIMES).round().astype(int) - 1
        save = grids[0].times(nodes[np.unique(chosen)])
        coarse, fine = (runs.run(self._model, grid, save)["values"] for grid in grids)
        largest = max(self._distance(coarse[:, n], fine[:, n]) for n in range(len(save)))
        return largest / (1 - self._ratio**-self._model.scheme.order)

    def _distance(self, coarse: Array, fine: Array) -> float:
        if self._model.is_riccati:
            distances = subspace_distance(coarse, fine)
        else:
            size = max(1.0, _root_mean_square(euclidean_distance(fine, np.zeros(1))))
            distances = euclidean_distance(coarse, fine) / size
        # A direct scheme loses the paths with poles on every grid, and flags them.
        lost = np.isnan(distances) & np.isfinite(fine).all(axis=(1, 2))
        if lost.mean() > _LOST_SHARE or np.isnan(distances).all():
            return np.inf
        return _root_mean_square(distances)


def _root_mean_square(values: Array) -> float:
    values = values[~np.isnan(values)]
    return math.hypot(*values.tolist()) / math.sqrt(max(len(values), 1))
