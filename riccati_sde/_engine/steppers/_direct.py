"""Runge-Kutta steps on the equation itself."""

import numpy as np
from scipy import sparse

from ..._base import Array, Matrix
from ...equations import (
    STRATONOVICH,
    System,
    as_complex,
    as_real,
    is_additive,
    is_zero,
    non_commuting_pairs,
)
from ...kernels import empty_blocks
from ...kernels import runge_kutta as kernel
from ...noise import NoiseGrid
from ...schemes import ito_integrals
from ._polynomials import tabulate_polynomials
from ._resolution import explicit_remark
from ._stepper import (
    BLOCK_OPERATIONS_PER_SECOND,
    Batch,
    Plan,
    Stepper,
    columns_in_blocks,
    empty_snapshots,
    matrices_by_path,
    segment_length,
)

_LARGEST_SPARSE = 2000  # Made dense, each matrix then takes 32 MB.


class DirectStepper(Stepper):
    """The state is u or y itself. With `differentiates`, order 1 is Milstein's scheme."""

    def __init__(
        self, system: System, grid: NoiseGrid, order: float, is_complex: bool, differentiates: bool
    ) -> None:
        self.differentiates = differentiates
        if system.is_sparse and system.size > _LARGEST_SPARSE:
            raise ValueError(
                f'method "runge-kutta" stores dense matrices, and takes sparse ones up to size '
                f'{_LARGEST_SPARSE}; got {system.size}. "magnus" and "neumann" keep them sparse.'
            )
        self.system, self.grid, self.order, self.is_complex = system, grid, order, is_complex
        # A zero diffusion should not change the supporting values, so it is left out.
        _, *diffusions = system.as_written(np.array([sum(grid.span) / 2]))
        may_vary = [system.varies and (system.is_sparse or a.ndim == 3) for a in diffusions]
        self.noises = [i for i, a in enumerate(diffusions) if may_vary[i] or not is_zero(a)]
        d = len(self.noises)
        self.segment = segment_length(grid, system.varies, 8 * (d + 1) * system.size**2 + 5 * d**3)

    def plan(self, first: int, last: int) -> Plan:
        return _DirectPlan(self, first, last)

    def start(self, values: Array, blocks: int) -> Array:
        return columns_in_blocks(as_real(values) if self.is_complex else values, blocks)

    def read(self, snapshots: Array) -> Array:
        values = matrices_by_path(snapshots)
        return as_complex(values) if self.is_complex else values

    def fields_at(self, times: Array) -> Array:
        """Return the real lifts over (field, time, row, col), with one time if none varies."""
        system = self.system
        if system.is_sparse and system.varies:
            samples = [system.as_written(time) for time in times]
            return np.stack([self._stack(sample)[:, 0] for sample in samples], axis=1)
        return self._stack(system.as_written(times))

    def _stack(self, matrices: list[Matrix]) -> Array:
        dense = [self.real(a.toarray() if sparse.issparse(a) else a) for a in matrices]
        return np.stack(np.broadcast_arrays(*(a.reshape(-1, *a.shape[-2:]) for a in dense)))


class _DirectPlan(Plan):
    def __init__(self, stepper: DirectStepper, first: int, last: int) -> None:
        system, grid, order, noises = stepper.system, stepper.grid, stepper.order, stepper.noises
        rows, cols = (n * (2 if stepper.is_complex else 1) for n in system.shape)
        self.first, h = first, grid.lengths(first, last)
        nodes = np.arange(first, last if system.varies else first + 1)
        times = grid.inner_times(nodes, 1)
        now = later = stepper.fields_at(times)
        if system.varies and order > 0.5 and not stepper.differentiates:
            ahead = h / max(len(noises), 1) if order > 1 else h
            later = stepper.fields_at(np.minimum(times + ahead, grid.inner_times(nodes + 1, -1)))
        if noises:
            now, later = (fields[[0, *(i + 1 for i in noises)]] for fields in (now, later))
        else:  # The second-order terms of the drift come with the stages of a noise.
            now, later = (np.stack([fields[0], 0 * fields[0]]) for fields in (now, later))
        both = np.concatenate([now, later], axis=1) if system.varies else now
        additive = is_additive(list(both[1:]), rows)
        pairs = frozenset((noises[i], noises[j]) for i, j in non_commuting_pairs(list(both[1:])))
        polynomials = list(ito_integrals(noises, pairs, additive, h, order)) or [[], [], []]
        self._polynomials, self.request = tabulate_polynomials(polynomials, system.noises, order)
        self._fields = kernel.FieldTables(
            now=_by_step(now),
            later=_by_step(later),
            lengths=np.reshape(h, (-1, 1)),
            blocks=np.array([_terms_present(field, rows) for field in both]),
            size=now.shape[-1],
            half_orders=round(2 * order),
            differentiates=stepper.differentiates,
            additive=additive,
            varying=system.varies,
            stratonovich=system.equation.calculus == STRATONOVICH,
        )
        self.remark = explicit_remark(h, now[0], list(now[1:]))
        stages = len(now) ** (1 if additive else self._fields.half_orders)
        operations = 50 + 3 * stages * rows * cols * (2 * rows + cols)
        self.seconds = operations / BLOCK_OPERATIONS_PER_SECOND

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        snapshots = empty_snapshots(batch.state, slots)
        tables = self._fields.now, self._fields.later, self._fields.lengths
        now, later, lengths = (self.rows(table, steps) for table in tables)
        fields = self._fields._replace(now=now, later=later, lengths=lengths)
        polynomials = self._polynomials._replace(
            factors=self.rows(self._polynomials.factors, steps)
        )
        _, cols, rows, _ = batch.state.shape
        work = empty_blocks(kernel.work_size(polynomials, fields, rows, cols))
        kernel.advance(
            polynomials,
            fields,
            integrals,
            batch.state,
            steps.start == 0,
            slots,
            snapshots,
            work,
            stop,
        )
        return snapshots


def riccati_rates(system: System, time: Array, starts: Array) -> tuple[float, float]:
    """Return the fastest rate that the term uAu has at these starts, and that of an equilibrium."""
    drift, rows = system.as_written(time)[0], system.shape[0]
    if sparse.issparse(drift) and system.size > _LARGEST_SPARSE:
        return 0.0, 0.0
    drift = drift.toarray() if sparse.issparse(drift) else drift.reshape(drift.shape[-2:])
    first, later = (abs(np.linalg.eigvals(a)).max() for a in (drift[rows:, :rows] @ starts, drift))
    return 2 * float(first), 2 * float(later)


def _by_step(fields: Array) -> Array:
    return np.ascontiguousarray(fields.swapaxes(0, 1)).reshape(fields.shape[1], -1)


def _terms_present(field: Array, rows: int) -> int:
    blocks = {
        kernel.LEFT: field[:, :rows, :rows],
        kernel.CONSTANT: field[:, :rows, rows:],
        kernel.QUADRATIC: field[:, rows:, :rows],
        kernel.RIGHT: field[:, rows:, rows:],
    }
    return sum(flag for flag, block in blocks.items() if block.any())
