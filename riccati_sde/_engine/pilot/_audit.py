"""A check of the caller's own paths, where a rare one may have an error that no pilot sees."""

from dataclasses import dataclass

import numpy as np

from ..._base import Array, Remark
from ...noise import NoiseGrid, Saves
from .._distances import relative_errors, root_mean_square
from .._job import Job
from .._model import Model
from .._options import RunOptions

_REMARKABLE = 1.5  # times tol; halving the steps shows at least half of the error
_FAR_OFF = 10  # times tol, for a single path
_CHECKED_TIMES = 16


@dataclass(frozen=True)
class Audit:
    """Repeats a run on halved steps. `sizes` are the pilot's largest, over (row, col)."""

    model: Model
    grid: NoiseGrid
    options: RunOptions
    sizes: Array

    def __call__(self, values: Array, times: Array) -> Remark | None:
        """Say so if `values`, over (path, time, row, col), miss the tolerance."""
        tol, model, halved = self.options.tol or 0.0, self.model, self.grid.subdivided(2)
        checked = np.unique(np.linspace(0, len(times) - 1, _CHECKED_TIMES).round().astype(int))
        checked = checked[-1:] if self.options.saves_all else checked
        saves = Saves(halved.times(halved.nearest_nodes(times[checked])), halved)
        job = Job(model, model.as_reference().stepper(halved), saves)
        fine = job.compute(range(len(values)), self.options).arrays["values"]
        errors = relative_errors(values[:, checked], fine, self.sizes, has_poles=False)
        if not (error := root_mean_square(errors).max()) > _REMARKABLE * tol:
            return None
        count = np.count_nonzero((errors > _FAR_OFF * tol).any(axis=(1, 2, 3)))
        return Remark("rare errors", {"error": error, "count": count, "paths": len(values)})
