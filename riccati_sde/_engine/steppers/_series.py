"""Magnus and Neumann steps on the lifted system."""

import numpy as np
from scipy import sparse, special

from ..._base import Array
from ...equations import System, as_complex, as_real
from ...kernels import (
    LANES,
    MAX_DEGREE,
    PART,
    TILE,
    Basis,
    Dense,
    dense_shape,
    divide_all,
    empty_blocks,
    tabulate,
)
from ...kernels import series as kernel
from ...noise import NoiseGrid
from ...schemes import Method, sample_step
from ._basis import Element, collect, lay_out, mixing_matrix
from ._krylov import exponential_action
from ._polynomials import tabulate_polynomials
from ._resolution import explicit_remark, magnus_remark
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

_KRYLOV_FROM_NORM = 50.0  # A polynomial then takes more products than a factorisation is worth.
_BLAS_FROM_SIZE = 26  # A block's matrices then outgrow the first cache, and go path by path,
_BLAS_FROM_COLUMNS = 4  # if they have enough columns for a matrix product to pay.
_FORM_EXPONENTIAL_FROM_NORM = 8.0  # Below it, a few pieces cost less than compiling the other way.
_FORM_EXPONENTIAL_UP_TO = 512  # in size; three such matrices for a block take 100 MB
_LARGEST_RICCATI_NORM = 1e9  # So many pieces take a minute for one block.
_LEAST_DEGREE = 4  # of the polynomial; it reaches an entry through so many others
_MOST_LINEAR_PIECES = 1e4  # in the estimate of time; a stiffer step is squared instead
_DEGREES = np.arange(MAX_DEGREE + 1)
_LOG_FACTORIALS = special.gammaln(_DEGREES + 2)


class TooStiff(ValueError):
    """A Riccati equation needs more sub-steps than can be taken."""


class SeriesStepper(Stepper):
    """The state is y, with the identity below it if there are offsets, or the frame (U; V)."""

    sums_growth = False  # If so, the columns of y are kept orthonormal.

    def __init__(
        self, system: System, grid: NoiseGrid, method: Method, order: float, is_complex: bool
    ) -> None:
        self.system, self.grid, self.method, self.order = system, grid, method, order
        self.is_complex, self.doubling = is_complex, 2 if is_complex else 1
        self.size, self.rows = self.doubling * system.size, self.doubling * system.shape[0]
        self.cols = system.shape[1] * (self.doubling if system.is_riccati else 1)
        self.units = 2.0 ** np.log2(system.units[: system.size]).round().repeat(self.doubling)
        d = system.noises
        is_cubic = system.structure.pairs or not method.exponentiates or method.leaves > 1
        terms = (d + 2) ** (3 if is_cubic else 2)
        self.segment = segment_length(grid, system.varies, terms * self.size**2)
        if system.is_sparse and (system.varies or not grid.is_even):
            self.segment = 1

    def plan(self, first: int, last: int) -> Plan:
        return _SeriesPlan(self, first, last)

    def start(self, values: Array, blocks: int) -> Array:
        paths, rows, cols = values.shape
        frames = np.zeros((paths, self.system.size, cols), values.dtype)
        frames[:, :rows], frames[:, rows:] = values, np.eye(self.system.size - rows, cols)
        if self.is_complex:
            frames = as_real(frames)[..., :: 1 if self.system.is_riccati else 2]
        return columns_in_blocks(frames, blocks)

    def read(self, snapshots: Array) -> Array:
        if self.system.is_riccati:
            divide_all(snapshots)
        values = matrices_by_path(snapshots[:, :, :, : self.rows])
        if not self.is_complex:
            return values
        return as_complex(values if self.system.is_riccati else values.repeat(2, axis=-1))


def linear_rule(basis: Basis, units: Array, steps: int, cols: int = 1) -> kernel.Rule:
    """Return how exp(M) is applied to the columns of a linear equation's state."""
    # The first term left out must be below rounding in the natural units too.
    log_tolerance = np.log(2.0**-53) - min(np.ptp(np.log(basis.scale / units)), 300)
    reach, size = np.exp((log_tolerance + _LOG_FACTORIALS) / (_DEGREES + 1)), len(units)
    # An entry that starts at zero may get its first term from a high power of a tiny M.
    least = max(np.searchsorted(reach, 1 / steps), min(size, _LEAST_DEGREE))
    reach[:least], reach[-1] = -1, np.inf
    form_from = 2 * size / cols if size <= _FORM_EXPONENTIAL_UP_TO else np.inf
    return kernel.Rule(kernel.LINEAR, 2.0, reach, form_from)


def _dense_width(stepper: SeriesStepper, entries: int) -> int:
    """Return how many paths a dense product takes at once, or 0 to multiply entry by entry."""
    size, cols = stepper.size, stepper.cols
    if stepper.system.is_sparse or 2 * entries <= size**2 or size <= TILE[0] or cols < TILE[1]:
        return 0
    return PART if size < _BLAS_FROM_SIZE else int(cols >= _BLAS_FROM_COLUMNS)


class _SeriesPlan(Plan):
    def __init__(self, stepper: SeriesStepper, first: int, last: int) -> None:
        system, method, size = stepper.system, stepper.method, stepper.size
        assert method.terms is not None
        self.first, self._exponentiates = first, method.exponentiates
        step = sample_step(system, stepper.grid, first, last, method.samples)
        elements = collect(method.terms(step, stepper.order), stepper.real)
        weights = [element.weight for element in elements] or [[]]
        self._polynomials, self.request = tabulate_polynomials(
            weights, system.noises, stepper.order
        )
        sparse_rows = stepper.rows if system.is_sparse else None
        self._basis, self._pattern, norm = lay_out(
            elements, size, np.max(step.h), sparse_rows, stepper.units
        )
        entries = len(self._pattern)
        self._width = _dense_width(stepper, entries)
        self._rule = self._choose_rule(stepper, elements, norm)
        if system.is_riccati and method.exponentiates and norm > _LARGEST_RICCATI_NORM:
            raise TooStiff(
                f"One step spans {norm:.1e} time constants of this Riccati equation, and each "
                "costs a sub-step. Shorten t_span, or check the units of the coefficients."
            )
        if method.exponentiates:
            units, has_offsets = system.units[: system.size], system.size > system.shape[0]
            self.remark = magnus_remark(step, stepper.order, units, has_offsets=has_offsets)
        else:
            self.remark = explicit_remark(step.h, step.drift, list(step.diffusions.values()))

        is_stiff = method.exponentiates and norm > _KRYLOV_FROM_NORM
        self._by_krylov = system.is_sparse and is_stiff and not stepper.sums_growth
        if self._by_krylov:
            self._mixing = mixing_matrix(self._basis)
        self.calls_blas = self._width == 1 or self._by_krylov
        # A Riccati step is cut into pieces, while a linear one is squared.
        pieces = min(norm, _MOST_LINEAR_PIECES) if self._rule.kind == kernel.LINEAR else norm
        products = 12 * max(1.0, pieces) if method.exponentiates else 1
        operations = 50 + self._basis.values.shape[1] + entries * stepper.cols * products
        self.seconds = operations / BLOCK_OPERATIONS_PER_SECOND

    def _choose_rule(
        self, stepper: SeriesStepper, elements: list[Element], norm: float
    ) -> kernel.Rule:
        kind, basis = kernel.GROWING if stepper.sums_growth else kernel.LINEAR, self._basis
        if stepper.system.is_riccati:
            places = np.concatenate([[0], *(element.places for element in elements)])
            rows, cols = np.divmod(places, stepper.size)
            is_quadratic = ((rows >= stepper.rows) & (cols < stepper.rows)).any()
            kind = kernel.QUADRATIC if is_quadratic else kernel.TWO_SIDED
        if not self._exponentiates:
            return kernel.Rule(kind, np.inf, np.array([0.0, np.inf]), np.inf)
        rule = linear_rule(basis, stepper.units, stepper.grid.steps, stepper.cols)
        if self._width:  # Forming takes six square products, and a piece one and eight narrow ones.
            rule = rule._replace(form_from=6.0 * stepper.size // (stepper.size + 8 * stepper.cols))
        elif stepper.system.is_sparse or norm < _FORM_EXPONENTIAL_FROM_NORM:
            rule = rule._replace(form_from=np.inf)
        return rule if kind == kernel.LINEAR else rule._replace(kind=kind, piece_norm=1.0)

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        snapshots = empty_snapshots(batch.state, slots)
        basis = self._basis
        if len(basis.values) > 1:
            values, norms = self.rows(basis.values, steps), self.rows(basis.norms, steps)
            basis = basis._replace(values=values, norms=norms)
        if steps.start == self.first:  # The balancing may have changed.
            batch.strain[:] = np.inf
        if self._by_krylov:
            self._advance_by_krylov(batch, integrals, slots, snapshots, stop)
            return snapshots

        _, cols, size, _ = batch.state.shape
        work = empty_blocks(kernel.work_size(self._polynomials, basis, cols))
        may_form, dense, powers = self._rule.form_from < np.inf, None, None
        if self._width:
            dense = Dense(
                self._width, empty_blocks(*dense_shape(size, cols, self._width, may_form))
            )
        elif may_form:
            powers = empty_blocks(3 * size * size)
        width = kernel.EVENT_HEADER + len(self._pattern) + size * cols
        room = max(LANES, (1 << 16) // width) if self._rule.kind == kernel.QUADRATIC else 0
        live = batch.live.start, batch.live.stop
        # A tile is taken again if its poles overflow `events`, so only then is its start needed.
        before = (batch.state.copy(), batch.strain.copy()) if room else None
        while True:
            events = np.empty((room, width))
            found = kernel.advance(
                self._polynomials, basis, self._rule, integrals, batch.state, batch.strain,
                live, slots, snapshots, events, work, dense, powers, batch.growth, stop,
            )  # fmt: skip
            if before is None or found <= room:
                break
            room = found
            batch.state[...], batch.strain[...] = before
        if found:
            events = events[:found].copy()
            events[:, :2] += batch.blocks.start * LANES, steps.start
            batch.poles.add(events, self._pattern, size, self._exponentiates)
        return snapshots

    def _advance_by_krylov(
        self, batch: Batch, integrals: Array, slots: Array, snapshots: Array, stop: Array
    ) -> None:
        basis, count, size = self._basis, self._polynomials.weights, len(self._basis.scale)
        weights = empty_blocks(*integrals.shape[:2], count)
        tabulate(self._polynomials, integrals, weights)
        snapshots[...] = 0
        for path in range(batch.live.start, batch.live.stop):
            block, lane = divmod(path, LANES)
            y = batch.state[block, ..., lane]
            for step, slot in enumerate(slots):
                entries = self._mixing @ weights[block, step, :, lane]
                M = sparse.csr_array((entries, basis.columns, basis.row_starts), shape=(size, size))
                y[...] = exponential_action(M, y / basis.scale, stop) * basis.scale
                if slot >= 0:
                    snapshots[block, slot, ..., lane] = y
