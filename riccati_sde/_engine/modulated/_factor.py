"""A linear equation together with the diffusion that it depends on, from tables over its range."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from itertools import combinations
from typing import NamedTuple

import numpy as np

from ..._base import SINGLE_ROUNDING, Array, Remark, Starts, inner_ends
from ..._numerics import FIRST_CELLS, CubicTable, bins_of, first_edges, tabulate
from ...equations import Pair, non_commuting_pairs
from ...kernels import LANES, empty_blocks, modulated
from ...noise import NoiseGrid, Request, area
from ...schemes import Analysis
from .._observer import triangular
from ..steppers import BLOCK_OPERATIONS_PER_SECOND, Batch, Plan, reading_times, segment_length
from ._model import MeanLifts, Modulated, ModulatedModel, ModulatedStepper, with_outputs

_BISECTIONS = 30  # to find where the coefficients stop being defined
_LEAST_JUMP = 1e-3  # A smaller jump adds less to the error than the scheme has anyway.
_STALE_CELLS = 512  # A feature that moves with time leaves cells behind; so many are forgotten.
_ENTRY_OPERATIONS = 20  # for an entry of the tables, in one step of a block


class FactorMotion(NamedTuple):
    """dy = drift dt + loadings . dW, with `at(t, y)` giving both.

    The coefficients see y clipped to `seen`, and the result shows it clipped to `shown`.
    """

    at: Callable[[float, Array], tuple[Array, Array]]
    noises: int
    start: float
    seen: tuple[float, float]
    shown: tuple[float, float]


@dataclass(frozen=True)
class FactorModel(ModulatedModel):
    """The coefficients are `defined` on a part of the range at least; a path beyond it fails."""

    motion: FactorMotion
    defined: tuple[float, float]
    owns_noise: bool

    def stepper(self, grid: NoiseGrid) -> "_FactorStepper":
        return _FactorStepper(self, grid.with_lean_areas() if self.owns_noise else grid)

    def harmful_jumps(self, jumps: Array) -> Array:
        """A jump that shows at one value of y alone is a jump in y, which moves with time."""

        def changed_values(t: float) -> int:
            before, after = (
                np.hstack([part.reshape(len(part), -1) for part in _entries(self, s, s, y)])
                for s in (np.nextafter(t, -np.inf), t)
            )
            return int((abs(after - before) > SINGLE_ROUNDING * abs(after)).any(axis=1).sum())

        y = self.source.likely
        return np.array([t for t in jumps.tolist() if changed_values(t) > 1])


def factor_model(
    source: Modulated, starts: Starts, motion: FactorMotion, owns_noise: bool
) -> FactorModel:
    """Unless the run `owns_noise`, its areas are those that other runs see on the same object."""
    reason = "The coefficients depend on a factor, so the joint system is not linear."
    start = np.clip([motion.start], *motion.seen)
    widened = with_outputs(source, starts, start)
    widened.values[:, -1] = motion.start
    low, high = (_last_defined(source, start[0], end) for end in motion.seen)
    return FactorModel(
        widened,
        source.span,
        motion.noises,
        Analysis("general" if motion.noises > 1 else "commuting", "ito-taylor", 1.0, reason),
        source,
        starts.shape[0],
        MeanLifts(source, starts),
        motion,
        (low, high),
        owns_noise,
    )


def _last_defined(source: Modulated, start: float, end: float) -> float:
    """Return how far the coefficients can be evaluated, from `start` towards `end`."""

    def is_defined(y: float) -> bool:
        try:
            for t in inner_ends(source.span).tolist():
                source.at(t, np.array([y]))
            source.terminal(np.array([y]))
        except (ArithmeticError, ValueError):
            return False
        return True

    if is_defined(end):
        return end
    for _ in range(_BISECTIONS):
        middle = (start + end) / 2
        start, end = (middle, end) if is_defined(middle) else (start, middle)
    return start


class _FactorStepper(ModulatedStepper):
    def __init__(self, model: FactorModel, grid: NoiseGrid) -> None:
        self.model, self.grid, self._signals = model, grid, model.signals()
        entries = 8 * FIRST_CELLS * (model.noises + 2) * (model.states + 1) ** 2
        self.segment = segment_length(grid, True, entries) if model.varies else grid.steps

    def plan(self, first: int, last: int) -> Plan:
        times = output_times = np.array(self.grid.span[:1])
        if self._signals is not None:
            nodes = np.arange(first, last + 1)
            before, after = reading_times(self.grid, nodes, self._signals.values)
            times = np.concatenate([after[:1], self.grid.times(nodes[1:-1]), before[-1:]])
            # What is reported on a jump belongs to the step after it.
            output_times = np.append(times[:-1], after[-1])
        return _FactorPlan(self.model, self.grid, first, last, np.stack([times, output_times], 1))

    def end_of_plan(self, first: int, last: int) -> int:
        """Two steps share the table of the node between them, so a plan ends at a jump."""
        if self._signals is None or last - first < 2:
            return last
        nodes, values = np.arange(first + 1, last), self._signals.values
        before, after = map(values, reading_times(self.grid, nodes, values))
        sizes = np.maximum(abs(before), abs(after)).max(axis=0)
        jumps = nodes[(abs(after - before) > _LEAST_JUMP * sizes).any(axis=1)]
        return int(jumps[0]) if len(jumps) else last


class _FactorPlan(Plan):
    def __init__(
        self, model: FactorModel, grid: NoiseGrid, first: int, last: int, times: Array
    ) -> None:
        """A row of `times` holds that of a node's coefficients, and that of its outputs."""
        source, n, d = model.source, model.states, model.noises
        self.first, self._varies, self._steps = first, model.varies, grid.steps
        tables, edges = [], first_edges(*model.defined)
        for t, output_time in times.tolist():
            tables.append(tabulate(partial(_entries, model, t, output_time), edges, source.likely))
            if len(edges := tables[-1].edges) > len(tables[0].edges) + _STALE_CELLS:
                edges = first_edges(*model.defined)
        count = source.at(sum(grid.span) / 2, source.likely[:1]).matrices.shape[1]
        pairs = _pairs(tables, n, d, count)
        self.request, self._terminal = Request(d, [area(*pair) for pair in pairs], 1.0), -1
        if source.has_cost and last == grid.steps:
            self._terminal, edges = len(tables), first_edges(*model.defined)
            tables.append(tabulate(lambda y: [_packed(source.terminal(y))], edges, source.likely))
        if not all(table.is_resolved for table in tables):
            self.remark = Remark("rough in factor", {})
        tables = [_guarded(table, model.motion.seen) for table in tables]
        sizes = [(len(table.edges), table.cubics.size, len(table.columns)) for table in tables]
        constants = np.zeros((len(tables), len(tables[0].constants)))
        for row, table in zip(constants, tables, strict=True):
            row[: len(table.constants)] = table.constants
        self._tables = modulated.FactorTables(
            n,
            d,
            count,
            np.array([*model.motion.seen, *model.motion.shown], float),
            np.reshape(grid.lengths(first, last), (-1, 1)),
            np.cumsum([(0, 0, 0), *sizes], axis=0),
            np.concatenate([table.edges for table in tables]),
            np.array([table.bins for table in tables]),
            np.concatenate([table.cubics.ravel() for table in tables]),
            np.concatenate([table.columns for table in tables]),
            constants,
        )
        self.seconds = _ENTRY_OPERATIONS * constants.shape[1] / BLOCK_OPERATIONS_PER_SECOND

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        tables = self._tables._replace(lengths=self.rows(self._tables.lengths, steps))
        snapshots = empty_blocks(len(batch.state), int(slots.max()) + 1, *batch.state.shape[1:-1])
        work = empty_blocks(modulated.factor_work_size(tables))
        modulated.advance_with_factor(
            tables, steps.start - self.first if self._varies else -1,
            self._terminal if steps.stop == self._steps else -1, self.request.pairs, integrals,
            batch.state, slots, snapshots, work, np.empty(LANES, np.int64), stop,
        )  # fmt: skip
        return snapshots


def _entries(model: FactorModel, t: float, output_time: float, y: Array) -> list[Array]:
    matrices, weight = model.source.at(t, y)
    entries = [
        *model.motion.at(t, y),
        *matrices[:, :, :-1].swapaxes(0, 1),
        model.source.outputs(output_time, y),
    ]
    return [*entries, _packed(weight)] if model.source.has_cost else entries


def _packed(forms: Array) -> Array:
    return triangular(forms)[:, np.flatnonzero(np.tri(forms.shape[-1]).T)]


def _guarded(table: CubicTable, seen: tuple[float, float]) -> CubicTable:
    """Add cells of NaN where the range that is seen goes beyond the table."""
    before, after = int(seen[0] < table.edges[0]), int(table.edges[-1] < seen[1])
    if not before + after:
        return table
    edges = np.concatenate([seen[:before], table.edges, seen[2 - after :]])
    cubics = np.pad(table.cubics, ((before, after), (0, 0), (0, 0)), constant_values=np.nan)
    return table._replace(edges=edges, bins=bins_of(edges), cubics=cubics)


def _pairs(tables: list[CubicTable], n: int, d: int, count: int) -> list[Pair]:
    """Return the pairs of noises whose fields, on x and y together, may fail to commute."""
    constants = np.array([table.constants for table in tables])
    follows = np.zeros(constants.shape[1], bool)
    follows[np.concatenate([table.columns for table in tables])] = True

    def by_noise(entries: Array) -> tuple[Array, Array]:
        """Return the loadings, and square matrices that are zero for the factor's own noises."""
        matrices = np.zeros((len(entries), d + 1, n + 1, n + 1), entries.dtype)
        matrices[:, :count, :n] = entries[:, d + 1 :][:, : count * n * (n + 1)].reshape(
            -1, count, n, n + 1
        )
        return entries[:, 1 : d + 1], matrices[:, 1:]

    (moves_y, moves_x), (loading_follows, matrix_follows) = (
        (loadings.any(axis=0), matrices.any(axis=(0, 2, 3)))
        for loadings, matrices in (by_noise((constants != 0) | follows), by_noise(follows[None]))
    )
    needed = np.outer(moves_y, loading_follows | matrix_follows) | np.outer(moves_x, matrix_follows)
    fixed = non_commuting_pairs(list(by_noise(constants)[1].swapaxes(0, 1)))
    return [p for p in combinations(range(d), 2) if p in fixed or needed[p] or needed.T[p]]
