"""What the driver needs from a way of stepping."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field

import numpy as np

from ..._base import Array, Matrix, Remark
from ...equations import as_real
from ...kernels import LANES, empty_blocks
from ...noise import NoiseGrid, Request
from ._poles import PoleLog

# Rough speed of one core, in multiply-adds on whole blocks. It only sizes the pieces of work.
BLOCK_OPERATIONS_PER_SECOND = 1e9
TABLE_ENTRIES = 1 << 21
_LONGEST_SEGMENT = 4096  # steps; their coefficients take a moment, so Ctrl-C is seen


@dataclass
class Batch:
    """Some blocks of paths on their way. Only the lanes in `live` were asked for."""

    blocks: range
    live: slice
    state: Array
    poles: PoleLog
    growth: Array | None = None  # for the Lyapunov exponents
    strain: Array = field(init=False)

    def __post_init__(self) -> None:
        self.strain = np.full(len(self.blocks), np.inf)


class Plan(ABC):
    """The tables for the steps from node `first` on, which all paths share.

    `seconds` estimates one step of one block, and `remark` says why the steps look too long.
    """

    first: int
    request: Request
    seconds: float
    remark: Remark | None = None
    calls_blas = False

    @abstractmethod
    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        """Move the batch, and return its states after the steps whose slot is not negative."""

    def rows(self, table: Array, steps: range) -> Array:
        """Cut `steps` out of a table that has a row for each step, or one for all."""
        if len(table) == 1:
            return table
        assert steps.stop - self.first <= len(table), "The kernels do not check bounds."
        return table[steps.start - self.first : steps.stop - self.first]


class Stepper(ABC):
    """One scheme for one equation on one grid. A plan covers at most `segment` steps."""

    grid: NoiseGrid
    segment: int
    is_complex: bool
    runs_python = False

    @abstractmethod
    def plan(self, first: int, last: int) -> Plan: ...

    def end_of_plan(self, first: int, last: int) -> int:
        """Return the node, `last` at most, up to which one plan can serve from `first` on."""
        return last

    @abstractmethod
    def start(self, values: Array, blocks: int) -> Array:
        """Return the state for initial values over (path, row, col); one path stands for all."""

    @abstractmethod
    def read(self, snapshots: Array) -> Array:
        """Return values over (path, time, row, col). This may overwrite the snapshots."""

    def real(self, matrix: Matrix) -> Matrix:
        """Return a coefficient as the kernels take it."""
        if self.is_complex:
            return as_real(matrix)
        if matrix.dtype.kind == "c":
            raise TypeError(
                "A coefficient is complex at some times and real at others. Make it return a "
                "complex array at all times, or pass a complex initial value."
            )
        return matrix


def segment_length(grid: NoiseGrid, varies: bool, entries_per_step: int) -> int:
    """Return how many steps fit in one plan."""
    if not varies and grid.is_even:
        return grid.steps
    return min(max(TABLE_ENTRIES // entries_per_step, 1), _LONGEST_SEGMENT)


def columns_in_blocks(matrices: Array, blocks: int) -> Array:
    """Turn (path, row, col) into (block, col, row, lane); one path stands for all."""
    _, rows, cols = matrices.shape
    state = empty_blocks(blocks, cols, rows)
    lanes = LANES if len(matrices) > 1 else 1
    state[...] = matrices.reshape(-1, lanes, rows, cols).transpose(0, 3, 2, 1)
    return state


def matrices_by_path(snapshots: Array) -> Array:
    """Turn (block, time, col, row, lane) into (path, time, row, col)."""
    blocks, times, cols, rows, _ = snapshots.shape
    return snapshots.transpose(0, 4, 1, 3, 2).reshape(blocks * LANES, times, rows, cols)


def empty_snapshots(state: Array, slots: Array) -> Array:
    return empty_blocks(len(state), int(slots.max()) + 1, *state.shape[1:-1])
