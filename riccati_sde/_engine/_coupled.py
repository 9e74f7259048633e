"""Coarse runs and a fine one on the same Wiener paths, from which errors are measured."""

import math
from collections.abc import Sequence

from .._base import Array, Save
from ..noise import Brownian, NoiseGrid, Saves, SharedBrownian, TreeGrid
from ._job import Job
from ._model import Model
from ._observer import Observer
from ._options import RunOptions

_AREA_REFINEMENT = 16  # of the sub-steps behind conditional areas, from a coarse run to the fine


class CoupledRuns:
    """Runs of `counts` steps and of `fine_steps`, a common multiple, by schemes up to `order`.

    With `times`, the one count is that of their steps, and finer grids split these equally.
    """

    def __init__(
        self,
        model: Model,
        options: RunOptions,
        counts: Sequence[int],
        fine_steps: int,
        order: float,
        times: Array | None = None,
    ) -> None:
        self._options, self._span, self._noises = options, model.span, model.noises
        self._times, self._counts = times, counts
        self._common, self.fine_steps = math.lcm(*counts), fine_steps
        self.paths, self._halvings = options.count_paths(model.starts), 0
        needs_areas = model.scheme.noise == "general"
        # Conditional areas converge on the seed's own path, each grid with its own sub-steps.
        self._shares_areas = needs_areas and options.areas == "sampled"
        if needs_areas and not self._shares_areas:
            sub_steps = _AREA_REFINEMENT * max(counts) ** (2 * order)
            self._halvings = max(0, math.ceil(math.log2(sub_steps / fine_steps)))

    def grid(self, steps: int) -> NoiseGrid:
        is_shared = self._shares_areas or steps not in self._counts
        finest = self.fine_steps if is_shared else self._common
        tree = self._noises, self._span, finest if self._times is None else 1
        seed, areas = self._options.seed, self._options.areas
        noise = Brownian(*tree, paths=1, seed=seed, areas=areas)
        if is_shared:
            noise = SharedBrownian(*tree, self._halvings, paths=1, seed=seed, areas=areas)
        if self._times is None:
            return noise._grid(self._span, steps)
        grid = TreeGrid(noise, self._times, shares_leaves=False)
        return grid.subdivided(finest // self._common).coarsened(finest // steps)

    def is_seeds_own(self, steps: int) -> bool:
        """Tell whether `solve` with the same seed and so many steps takes the same paths."""
        ratio = self._common // steps
        return not self._shares_areas and not ratio & (ratio - 1)

    def run(
        self, model: Model, grid: NoiseGrid, save: Save = "end", observer: Observer | None = None
    ) -> dict[str, Array]:
        job = Job(model, model.stepper(grid), Saves(save, grid), observer)
        return job.compute(range(self.paths), self._options).arrays
