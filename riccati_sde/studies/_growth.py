"""A linear equation as a model of how volumes grow: a frame that is kept orthonormal.

A state is the frame, with one more row for the logarithms of what its columns have grown by.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from .._base import Array
from .._engine import (
    Batch,
    Plan,
    Problem,
    SeriesStepper,
    Stepper,
    columns_in_blocks,
    empty_snapshots,
    matrices_by_path,
)
from ..kernels import empty_blocks
from ..noise import NoiseGrid
from ..schemes import METHODS


@dataclass(frozen=True)
class Growth(Problem):
    """The frames are real and in the natural units; a complex equation has twice the rows."""

    def stepper(self, grid: NoiseGrid) -> Stepper:
        method, is_complex = METHODS[self.scheme.method], self.system.structure.is_complex
        series = SeriesStepper(self.system, grid, method, self.scheme.order, is_complex)
        series.sums_growth, series.cols = True, self.starts.shape[1]
        return _GrowthStepper(series)


def orthonormalised(states: Array) -> Array:
    """Move all growth of states over (..., row, col) into their last rows."""
    Q, R = np.linalg.qr(states[..., :-1, :])
    growth = states[..., -1, :] + np.log(abs(np.diagonal(R, axis1=-2, axis2=-1)))
    return np.concatenate([Q, growth[..., None, :]], axis=-2)


class _GrowthStepper(Stepper):
    is_complex = False

    def __init__(self, series: SeriesStepper) -> None:
        self.grid, self.segment, self._series = series.grid, series.segment, series
        self._units = np.append(series.units, 1.0)[:, None]

    def plan(self, first: int, last: int) -> Plan:
        return _GrowthPlan(self._series.plan(first, last))

    def start(self, values: Array, blocks: int) -> Array:
        return columns_in_blocks(values * self._units, blocks)

    def read(self, snapshots: Array) -> Array:
        return orthonormalised(matrices_by_path(snapshots) / self._units)


class _GrowthPlan(Plan):
    def __init__(self, series: Plan) -> None:
        self.first, self.request, self.seconds = series.first, series.request, series.seconds
        self.calls_blas, self._series = series.calls_blas, series

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        state, snapshots = batch.state, empty_snapshots(batch.state, slots)
        blocks, cols, rows, _ = state.shape
        frames, growth = empty_blocks(blocks, cols, rows - 1), empty_blocks(blocks, cols)
        frames[...], growth[...] = state[:, :, :-1], state[:, :, -1]
        inner = Batch(batch.blocks, batch.live, frames, batch.poles, growth)
        for first, last in pairwise(np.union1d([0, len(steps)], np.flatnonzero(slots >= 0) + 1)):
            these = np.ascontiguousarray(integrals[:, first:last])
            self._series.advance(inner, steps[first:last], these, np.full(last - first, -1), stop)
            state[:, :, :-1], state[:, :, -1] = frames, growth
            if slots[last - 1] >= 0:
                snapshots[:, slots[last - 1]] = state
        return snapshots
