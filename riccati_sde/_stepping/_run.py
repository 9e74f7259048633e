"""The loop over a run: segments of steps, batches of paths, and tiles small enough for a cache."""

import math
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial

import numpy as np

from .._base import Array, Starts
from ..kernels._blocks import LANES, empty_blocks, from_blocks
from ..kernels._running import add_increments
from ..noise._grid import Saves
from ._blas import single_threaded_blas
from ._cost import Cost, CostTable
from ._poles import PoleLog
from ._stepper import BLOCK_OPERATIONS_PER_SECOND, Batch, Plan, Stepper
from ._workers import Workers, available_cores

_TILE_SECONDS = 4e-3
_TILE_VECTORS = 1 << 16
_INLINE_SECONDS = 2e-3
_PYTHON_BLOCKS = 512  # enough paths to hide NumPy's overhead, few enough to stay in cache
_COST_SEGMENT = 1024


@dataclass(frozen=True)
class Job:
    """Everything that decides the result of a run. It can be sent to another process."""

    stepper: Stepper
    initial: Starts
    saves: Saves
    counts_poles: bool = False
    cost: Cost | None = None
    has_noisy_poles: bool = False

    def layout(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Return the shape for one path, and the type, of each array of the result."""
        times, kind = len(self.saves), complex if self.stepper.is_complex else float
        layout: dict[str, tuple[tuple[int, ...], type]] = {
            "values": ((times, *self.initial.shape), kind),
            "W": ((times, self.stepper.grid.noises), float),
            "failed": ((), bool),
        }
        if self.counts_poles:
            layout.update(poles=((), np.int64), first_pole=((), float))
        if self.cost is not None:
            layout["cost"] = ((), float)
        return layout


@dataclass
class _Traveller:
    """A batch, its rows in the result, and its running sums."""

    batch: Batch
    rows: slice
    W: Array
    cost: Array


class Run:
    """Computes the paths numbered in `paths`, into `arrays`."""

    def __init__(self, job: Job, paths: range) -> None:
        self._job, self._paths, self._grid = job, paths, job.stepper.grid
        self._blocks = range(paths.start // LANES, -(-paths.stop // LANES))
        self._poles = PoleLog(paths if job.counts_poles else range(0), self._grid)
        self._waiting: dict[int, _Traveller] = {}
        self.doubt: str | None = None
        self.arrays: dict[str, Array] = {
            name: np.zeros((len(paths), *shape), kind)
            for name, (shape, kind) in job.layout().items()
        }

    def execute(self, threads: int | None, progress: bool | None) -> "Run":
        stepper, cost, steps = self._job.stepper, self._job.cost, self._grid.steps
        segment = stepper.segment
        if cost is not None and callable(cost.running):
            segment = min(segment, _COST_SEGMENT)
        # A user's function may not be safe in threads, unless the user asks for them.
        threads = threads or (1 if stepper.runs_python else available_cores())
        with (
            Workers(threads, len(self._paths) * steps, progress) as workers,
            np.errstate(all="ignore"),
        ):
            for first in range(0, steps, segment):
                span = range(first, min(first + segment, steps))
                plan = stepper.plan(span.start, span.stop)
                self.doubt = self.doubt or plan.doubt
                table = None if cost is None else CostTable(cost, self._grid, span.start, span.stop)
                if first == 0:
                    self._width = self._blocks_per_batch(plan, len(span), threads)
                is_brief = self._seconds(plan) * len(span) * len(self._blocks) < _INLINE_SECONDS
                inline = threads == 1 if stepper.runs_python else is_brief
                task = partial(self._cross, plan, table, span, workers)
                with single_threaded_blas() if plan.calls_blas else nullcontext():
                    workers.share(task, -(-len(self._blocks) // self._width), inline)
            if self._job.counts_poles:
                counts, self.arrays["first_pole"] = self._poles.totals()
                # As a real matrix, a complex one has each pole twice.
                self.arrays["poles"] = (counts + 1) // 2 if stepper.is_complex else counts
        return self

    def _seconds(self, plan: Plan) -> float:
        noise = 30 * plan.request.width * self._grid.sub_steps(plan.request)
        return plan.seconds + noise / BLOCK_OPERATIONS_PER_SECOND

    def _blocks_per_batch(self, plan: Plan, steps: int, threads: int) -> int:
        wanted = _TILE_SECONDS / (self._seconds(plan) * steps)
        if self._job.stepper.runs_python:
            wanted = _PYTHON_BLOCKS
        affordable = _TILE_VECTORS / self._vectors_per_step(plan, saved_share=1.0)
        # Each thread gets equally many batches, so that none waits at the end.
        rounds = math.ceil(len(self._blocks) / threads / max(1, min(wanted, affordable)))
        return -(-len(self._blocks) // (threads * rounds))

    def _vectors_per_step(self, plan: Plan, saved_share: float) -> float:
        state = 4 * math.prod(self._job.initial.shape)
        return self._grid.vectors_per_step(plan.request) + state * saved_share

    def _cross(
        self, plan: Plan, table: CostTable | None, span: range, workers: Workers, number: int
    ) -> None:
        """Take one batch over the steps of `span`."""
        traveller = self._waiting.pop(number) if span.start else self._set_out(number, table)
        blocks = len(traveller.batch.blocks)
        saved_share = 1.0 if table else len(self._job.saves) / self._grid.steps
        by_time = 10 * _TILE_SECONDS / self._seconds(plan)
        by_memory = _TILE_VECTORS / self._vectors_per_step(plan, saved_share)
        length = max(1, int(min(by_time, by_memory) / blocks))
        for first in range(span.start, span.stop, length):
            if workers.stop[0]:
                return
            steps = range(first, min(first + length, span.stop))
            self._take_tile(traveller, plan, table, steps, workers.stop)
            workers.report(len(steps) * (traveller.rows.stop - traveller.rows.start))
        if span.stop < self._grid.steps:
            self._waiting[number] = traveller
        elif table:
            cost = traveller.cost.ravel()[traveller.batch.live]
            self.arrays["failed"][traveller.rows] |= ~np.isfinite(cost)
            self.arrays["cost"][traveller.rows] = np.where(np.isfinite(cost), cost, np.nan)

    def _set_out(self, number: int, table: CostTable | None) -> _Traveller:
        job, paths = self._job, self._paths
        blocks = self._blocks[number * self._width : (number + 1) * self._width]
        lanes = range(blocks.start * LANES, blocks.stop * LANES)
        low, high = max(lanes.start, paths.start), min(lanes.stop, paths.stop)
        live = slice(low - lanes.start, high - lanes.start)
        rows = slice(low - paths.start, high - paths.start)
        starts = job.initial.values
        if len(starts) > 1:
            starts = starts.take(np.arange(lanes.start, lanes.stop), axis=0, mode="clip")
        batch = Batch(blocks, live, job.stepper.start(starts, len(blocks)), self._poles)
        W, cost = empty_blocks(len(blocks), self._grid.noises), empty_blocks(len(blocks))
        W[...], cost[...] = 0, 0
        if len(job.saves.within(0, 0)[1]):
            self.arrays["values"][rows, 0] = starts[live] if len(starts) > 1 else starts
        if table:
            table.add(batch.state[:, None].copy(), 0, cost)
        return _Traveller(batch, rows, W, cost)

    def _take_tile(
        self, traveller: _Traveller, plan: Plan, table: CostTable | None, steps: range, stop: Array
    ) -> None:
        batch, rows = traveller.batch, traveller.rows
        columns, nodes = self._job.saves.within(steps.start + 1, steps.stop)
        saved = nodes - (steps.start + 1)
        slots = np.full(len(steps), -1)
        slots[saved] = np.arange(len(saved))
        integrals = self._grid.integrals(plan.request, batch.blocks, steps, stop)
        if stop[0]:
            return
        W = empty_blocks(len(batch.blocks), len(saved), self._grid.noises)
        add_increments(integrals, traveller.W, slots, W)
        if table:
            states = plan.advance(batch, steps, integrals, np.arange(len(steps)), stop)
            table.add(states, steps.start + 1, traveller.cost)
            snapshots = np.ascontiguousarray(states[:, saved])
        else:
            snapshots = plan.advance(batch, steps, integrals, slots, stop)
        if len(saved):
            values = self._job.stepper.read(snapshots)[batch.live]
            if not np.isfinite(values).all():
                lost = ~np.isfinite(values).all(axis=(2, 3))
                values[lost] = np.nan
                self.arrays["failed"][rows] |= np.any(lost, axis=1)
            self.arrays["values"][rows, columns] = values
            self.arrays["W"][rows, columns] = from_blocks(W)[batch.live]
