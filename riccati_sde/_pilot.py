"""The error of a scheme, from a few paths on a grid and on the same grid halved some times."""

import math
from dataclasses import replace

import numpy as np

from ._base import Array
from ._distances import euclidean_distance, subspace_distance
from ._options import NoiseChoice
from ._problem import Problem
from ._stepping._run import Run
from .equations._variation import Variation
from .noise import Brownian
from .noise._brownian import SharedBrownian
from .noise._grid import NoiseGrid, fewest_steps_through
from .schemes import Analysis

_PATHS, _ENTRIES = 512, 1 << 15
_FINEST_STEPS = 1 << 14
_CONDITIONAL_SUB_STEPS = 1 << 18
_LEAST_FINE_STEPS = 64
_CHECKED_TIMES = 16
_LEAST_GROWTH = 8  # from the first grid to the last, so that a rate can be fitted


class Pilot:
    """`steps` are the counts to try. They have the jumps on their grids, if that is cheap."""

    def __init__(
        self,
        problem: Problem,
        scheme: Analysis,
        source: NoiseChoice,
        threads: int | None,
        variation: Variation,
        saved_steps: int,
    ) -> None:
        system, starts = problem.system, problem.initial.values
        affordable = max(16, _ENTRIES // (system.size * system.shape[1]))
        self._paths = min(_PATHS, affordable, len(starts) if scheme.noise == "none" else _PATHS)
        if len(starts) > 1:
            spread = np.linspace(0, len(starts) - 1, self._paths).round().astype(int)
            problem = replace(problem, initial=replace(problem.initial, values=starts[spread]))
        self._problem, self._scheme, self._threads = problem, scheme, threads
        self._seed, self._areas = source.seed, "sampled"
        self._ratio, finest = {0.5: 16, 1.0: 8}.get(scheme.order, 4), _FINEST_STEPS
        if scheme.noise == "general" and getattr(source.noise, "areas", "") == "conditional":
            self._areas = "conditional"
            finest = min(finest, round(_CONDITIONAL_SUB_STEPS ** (0.5 / scheme.order)))
        # On two coarse grids, both runs could miss a feature of the coefficients.
        self._least_fine = max(_LEAST_FINE_STEPS * system.varies, 2 * variation.steps)
        most, unit = finest // self._ratio, fewest_steps_through(variation.jumps, problem.span)
        unit = unit if unit and unit <= most else 1
        first = unit * math.ceil(min(saved_steps, max(1, most // _LEAST_GROWTH)) / unit)
        self.steps = range(first, max(most, _LEAST_GROWTH * first), unit)

    def error(self, steps: int, times: Array) -> float:
        """Return the largest root-mean-square error near some of `times`, and at the end."""
        if self._scheme.noise == "none":  # A single error may be small by accident.
            return max(self._measure(steps, times), self._measure(steps + self.steps.step, times))
        return self._measure(steps, times)

    def _measure(self, steps: int, times: Array) -> float:
        problem, fine_steps = self._problem, steps * self._ratio
        while fine_steps < self._least_fine:
            fine_steps *= 2
        grids = [self._grid(count, fine_steps) for count in (steps, fine_steps)]
        nodes = np.union1d(grids[0].nearest_nodes(times).clip(1, steps), [steps])
        # Most are early, because a solution that decays has its largest errors there.
        chosen = np.geomspace(1, len(nodes), _CHECKED_TIMES).round().astype(int) - 1
        save = grids[0].times(nodes[np.unique(chosen)])
        coarse, fine = (
            Run(problem.job(self._scheme, grid, save), range(self._paths))
            .execute(self._threads, progress=False)
            .arrays["values"]
            for grid in grids
        )
        largest = max(self._distance(coarse[:, n], fine[:, n]) for n in range(len(save)))
        return largest / (1 - self._ratio**-self._scheme.order)

    def _grid(self, steps: int, fine_steps: int) -> NoiseGrid:
        # Conditional areas converge on the seed's own path, each grid with its own sub-steps.
        kind, finest = (
            (SharedBrownian, fine_steps) if self._areas == "sampled" else (Brownian, steps)
        )
        noises, span = self._problem.system.noises, self._problem.span
        noise = kind(noises, span, finest, paths=self._paths, seed=self._seed, areas=self._areas)
        return noise._grid(span, steps)

    def _distance(self, coarse: Array, fine: Array) -> float:
        if self._problem.system.is_riccati:
            distances = subspace_distance(coarse, fine)
        else:
            size = max(1.0, _root_mean_square(euclidean_distance(fine, np.zeros(1))))
            distances = euclidean_distance(coarse, fine) / size
        # A direct scheme loses the paths with poles on every grid, and flags them.
        lost = np.isnan(distances) & np.isfinite(fine).all(axis=(1, 2))
        if lost.mean() > 0.01 or np.isnan(distances).all():
            return np.inf
        return _root_mean_square(distances)


def _root_mean_square(values: Array) -> float:
    values = values[~np.isnan(values)]
    return math.hypot(*values.tolist()) / math.sqrt(max(len(values), 1))
