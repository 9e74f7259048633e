"""The loop over a run: segments of steps, batches of paths, and tiles small enough for a cache."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from .._base import Array, Remark, require_memory
from ..kernels import LANES, add_increments, empty_blocks, from_blocks
from ..noise import Saves
from ._model import Model
from ._observer import Observer, Tally
from ._options import RunOptions
from ._workers import Workers, available_cores
from .steppers import BLOCK_OPERATIONS_PER_SECOND, Batch, Plan, PoleLog, Stepper

_TILE_SECONDS = 4e-3  # long against Python's overhead, short against the wait for the last thread
_TILE_VECTORS = 1 << 16  # 8 MB, which the last cache holds
_INLINE_SECONDS = 2e-3  # Less work does not pay for starting threads.
_PYTHON_BLOCKS = 512  # enough paths to hide NumPy's overhead, few enough to stay in cache
_PYTHON_ENTRIES = 1 << 15  # the same for large states, on all paths together
_WORKING_BYTES = 64  # for each path, beside its results
_WORKING_STATES = 6  # for each path of a block
_PYTHON_STATES = 24  # the same, for a step in NumPy
_NORMAL_OPERATIONS = 30  # the cost of one normal number


class Segment(NamedTuple):
    steps: range
    plan: Plan
    tally: Tally | None


@dataclass(frozen=True)
class Job:
    """Everything that decides the result of a run. It can be sent to another process."""

    model: Model
    stepper: Stepper
    saves: Saves
    observer: Observer | None = None
    tables: list[Segment] | None = None  # if they were made in advance

    def segments(self) -> Iterator[Segment]:
        """Yield the tables for one run of steps after another. This calls the user's functions."""
        if self.tables is not None:
            yield from self.tables
            return
        grid, observer = self.stepper.grid, self.observer
        length = int(min(self.stepper.segment, observer.segment if observer else grid.steps))
        last = 0
        while last < grid.steps:
            first = last
            last = self.stepper.end_of_plan(first, min(first + length, grid.steps))
            with np.errstate(all="ignore"):
                plan = self.stepper.plan(first, last)
                tally = observer.tally(grid, first, last) if observer else None
            yield Segment(range(first, last), plan, tally)

    def layout(self) -> dict[str, tuple[tuple[int, ...], type]]:
        """Return the shape for one path, and the type, of each array of the result."""
        times, kind = len(self.saves), complex if self.stepper.is_complex else float
        layout: dict[str, tuple[tuple[int, ...], type]] = {
            "values": ((times, *self.model.starts.shape), kind),
            "W": ((times, self.stepper.grid.noises), float),
            "failed": ((), bool),
        }
        if self.model.is_riccati:
            layout.update(poles=((), np.int64), first_pole=((), float))
        if self.observer is not None:
            layout[self.observer.name] = ((), float)
        return layout

    def require_memory(self, paths: int) -> None:
        sizes = (
            math.prod(shape) * np.dtype(kind).itemsize for shape, kind in self.layout().values()
        )
        copies = LANES * _WORKING_STATES
        if self.stepper.runs_python:  # It works on the live lanes alone.
            copies = LANES + _PYTHON_STATES * min(paths, LANES)
        working = 8 * copies * math.prod(self.model.starts.shape)
        require_memory(
            paths * (sum(sizes) + _WORKING_BYTES) + 16 * len(self.saves) + working,
            f"{paths:,} paths at {len(self.saves):,} times",
            'Store fewer times, with save="end" or a list of times, or work through fewer paths '
            "at once with chunks=.",
        )

    def compute(self, paths: range, options: RunOptions) -> "Sweep":
        self.require_memory(len(paths))
        return Sweep(self, paths).execute(options)


@dataclass
class _Tracked:
    """A batch, its rows in the result, and its running sums."""

    batch: Batch
    rows: slice
    W: Array
    total: Array


class Sweep:
    """Computes the paths numbered in `paths`, into `arrays`."""

    def __init__(self, job: Job, paths: range) -> None:
        self._job, self._paths, self._grid = job, paths, job.stepper.grid
        self._blocks = range(paths.start // LANES, -(-paths.stop // LANES))
        self._poles = PoleLog(paths if job.model.is_riccati else range(0), self._grid)
        self._waiting: dict[int, _Tracked] = {}
        self.remark: Remark | None = None
        self.arrays: dict[str, Array] = {
            name: np.zeros((len(paths), *shape), kind)
            for name, (shape, kind) in job.layout().items()
        }

    def execute(self, options: RunOptions) -> "Sweep":
        stepper, steps = self._job.stepper, self._grid.steps
        # A user's function may not be safe in threads, unless the user asks for them.
        threads = options.threads or (1 if stepper.runs_python else available_cores())
        with (
            Workers(threads, len(self._paths) * steps, options.progress) as workers,
            np.errstate(all="ignore"),
        ):
            for span, plan, tally in self._job.segments():
                if span.start == 0:
                    self._width = self._blocks_per_batch(plan, len(span), threads)
                is_brief = self._seconds(plan) * len(span) * len(self._blocks) < _INLINE_SECONDS
                inline = threads == 1 if stepper.runs_python else is_brief
                task = partial(self._take_segment, plan, tally, span, workers)
                batches = -(-len(self._blocks) // self._width)
                workers.share(task, batches, inline, plan.calls_blas)
                self.remark = self.remark or plan.remark
            if self._job.model.is_riccati:
                counts, self.arrays["first_pole"] = self._poles.totals()
                # As a real matrix, a complex one has each pole twice.
                self.arrays["poles"] = (counts + 1) // 2 if stepper.is_complex else counts
        return self

    def _seconds(self, plan: Plan) -> float:
        noise = _NORMAL_OPERATIONS * plan.request.width * self._grid.sub_steps(plan.request)
        return plan.seconds + noise / BLOCK_OPERATIONS_PER_SECOND

    def _blocks_per_batch(self, plan: Plan, steps: int, threads: int) -> int:
        wanted = _TILE_SECONDS / (self._seconds(plan) * steps)
        if self._job.stepper.runs_python:
            entries = LANES * math.prod(self._job.model.starts.shape)
            wanted = min(_PYTHON_BLOCKS, _PYTHON_ENTRIES / entries)
        affordable = _TILE_VECTORS / self._vectors_per_step(plan, saved_share=1.0)
        # Each thread gets equally many batches, so that none waits at the end.
        rounds = math.ceil(len(self._blocks) / threads / max(1, min(wanted, affordable)))
        return -(-len(self._blocks) // (threads * rounds))

    def _vectors_per_step(self, plan: Plan, saved_share: float) -> float:
        state = 4 * math.prod(self._job.model.starts.shape)
        return self._grid.vectors_per_step(plan.request) + state * saved_share

    def _take_segment(
        self, plan: Plan, tally: Tally | None, span: range, workers: Workers, number: int
    ) -> None:
        """Take one batch over the steps of `span`."""
        tracked = self._waiting.pop(number) if span.start else self._start_batch(number, tally)
        blocks = len(tracked.batch.blocks)
        saved_share = 1.0 if tally else len(self._job.saves) / self._grid.steps
        by_time = 10 * _TILE_SECONDS / self._seconds(plan)
        by_memory = _TILE_VECTORS / self._vectors_per_step(plan, saved_share)
        length = max(1, int(min(by_time, by_memory) / blocks))
        for first in range(span.start, span.stop, length):
            if workers.stop[0]:
                return
            steps = range(first, min(first + length, span.stop))
            self._take_tile(tracked, plan, tally, steps, workers.stop)
            workers.report(len(steps) * (tracked.rows.stop - tracked.rows.start))
        if span.stop < self._grid.steps:
            self._waiting[number] = tracked
        elif observer := self._job.observer:
            total = tracked.total.ravel()[tracked.batch.live]
            self.arrays["failed"][tracked.rows] |= ~np.isfinite(total)
            self.arrays[observer.name][tracked.rows] = np.where(np.isfinite(total), total, np.nan)

    def _start_batch(self, number: int, tally: Tally | None) -> _Tracked:
        job, paths = self._job, self._paths
        blocks = self._blocks[number * self._width : (number + 1) * self._width]
        lanes = range(blocks.start * LANES, blocks.stop * LANES)
        low, high = max(lanes.start, paths.start), min(lanes.stop, paths.stop)
        live = slice(low - lanes.start, high - lanes.start)
        rows = slice(low - paths.start, high - paths.start)
        starts = job.model.starts.values
        if len(starts) > 1:
            starts = starts.take(np.arange(lanes.start, lanes.stop), axis=0, mode="clip")
        batch = Batch(blocks, live, job.stepper.start(starts, len(blocks)), self._poles)
        W, total = empty_blocks(len(blocks), self._grid.noises), empty_blocks(len(blocks))
        W[...], total[...] = 0, 0
        if len(job.saves.within(0, 0)[1]):
            self.arrays["values"][rows, 0] = starts[live] if len(starts) > 1 else starts
        if tally:
            tally(batch.state[:, None].copy(), 0, total)
        return _Tracked(batch, rows, W, total)

    def _take_tile(
        self, tracked: _Tracked, plan: Plan, tally: Tally | None, steps: range, stop: Array
    ) -> None:
        batch, rows = tracked.batch, tracked.rows
        columns, nodes = self._job.saves.within(steps.start + 1, steps.stop)
        saved = nodes - (steps.start + 1)
        slots = np.full(len(steps), -1)
        slots[saved] = np.arange(len(saved))
        integrals = self._grid.integrals(plan.request, batch.blocks, steps, stop)
        if plan.request.has_moments:
            self._grid.add_moments(plan.request, batch.blocks, steps, stop, integrals)
        if stop[0]:
            return
        W = empty_blocks(len(batch.blocks), len(saved), self._grid.noises)
        add_increments(integrals, tracked.W, slots, W)
        if tally:
            states = plan.advance(batch, steps, integrals, np.arange(len(steps)), stop)
            tally(states, steps.start + 1, tracked.total)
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
