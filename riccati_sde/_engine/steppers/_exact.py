"""Steps that are exact in law, for a constant linear drift with additive noise.

For dy = (Fy + b) dt + G dW, the noise of a step is the Gaussian integral of exp(F(h - s)) G dW.
It is drawn as its regression on the step's W and H, plus an independent remainder.
"""

import math

import numpy as np
from scipy import sparse

from ..._base import ROUNDING, Array, Matrix, require_memory
from ...equations import System
from ...kernels import empty_blocks, gaussian_steps
from ...noise import NoiseGrid, Request
from ._stepper import (
    BLOCK_OPERATIONS_PER_SECOND,
    TABLE_ENTRIES,
    Batch,
    Plan,
    Stepper,
    columns_in_blocks,
    empty_snapshots,
    matrices_by_path,
)

_SHORT_STEP = 0.25  # in the drift's norm; on it, the series and the quadrature below are exact
_DEGREE = 13  # of the series on the short step, which then reaches rounding
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_PLAIN_DOUBLINGS = 8  # Before these, E - I is doubled, which keeps the digits of the slow modes.
_MATRICES = 16  # of the state's size that are held at once


class ExactStepper(Stepper):
    """The state is the vector of y's columns. `forced` is the response to a varying b, by node."""

    def __init__(
        self, system: System, grid: NoiseGrid, is_complex: bool, forced: Array | None
    ) -> None:
        if grid.key is None:
            raise ValueError(
                'method "exact" draws what lies between the times of the noise, so it cannot be '
                'used with an ObservedPath. Leave method="auto".'
            )
        self.grid, self.is_complex, self.key = grid, is_complex, grid.key
        (rows, cols), doubling = system.shape, 2 if is_complex else 1
        self.size = size = doubling * rows * cols
        require_memory(
            8.0 * size * (_MATRICES * size + 4 * _DEGREE * system.noises),
            f'The dense matrices of method "exact" for {size:,} unknowns',
            'Use "magnus-sharp", which keeps them sparse.',
        )
        lifts = system.as_written(np.array([sum(grid.span) / 2]))
        lifts = [a.toarray() if sparse.issparse(a) else a.reshape(a.shape[-2:]) for a in lifts]
        left, right = lifts[0][:rows, :rows], -lifts[0][rows:, rows:]
        drift = np.kron(np.eye(cols), left) + np.kron(right.T, np.eye(rows))
        units = (system.units[:rows] / system.units[rows:, None]).ravel().repeat(doubling)
        self.units = 2.0 ** np.log2(units).round()
        self.drift = self.real(drift) * self.units / self.units[:, None]
        sources = self._vectors(np.array([a[:rows, rows:] for a in lifts]))
        self.sources = sources.T / self.units[:, None]  # b, and the columns of G
        self.forced = None if forced is None else self._vectors(forced)
        entries = size * (1 if grid.is_even else 2 * (size + system.noises))
        is_one_table = grid.is_even and forced is None
        self.segment = grid.steps if is_one_table else max(1, TABLE_ENTRIES // entries)

    def _vectors(self, matrices: Array) -> Array:
        vectors = np.ascontiguousarray(matrices.mT, complex if self.is_complex else float)
        return vectors.reshape(len(matrices), -1).view(float)

    def plan(self, first: int, last: int) -> Plan:
        return _ExactPlan(self, first, last)

    def start(self, values: Array, blocks: int) -> Array:
        columns = self._vectors(values).reshape(len(values), values.shape[2], -1)
        return columns_in_blocks(columns.mT, blocks)

    def read(self, snapshots: Array) -> Array:
        values = matrices_by_path(snapshots)
        return values[:, :, ::2] + 1j * values[:, :, 1::2] if self.is_complex else values


class _ExactPlan(Plan):
    def __init__(self, stepper: ExactStepper, first: int, last: int) -> None:
        grid, size = stepper.grid, stepper.size
        self._stepper, self.first, self.request = stepper, first, Request(grid.noises, (), 1.5)
        lengths, which = np.unique(grid.lengths(first, last), return_inverse=True)
        steps = [_transition(stepper.drift, stepper.sources, h) for h in lengths.tolist()]
        tables = np.array([table for table, _ in steps])[which.ravel()] * stepper.units[:, None]
        tables[..., :size] /= stepper.units
        offsets = np.array([offset for _, offset in steps])[which.ravel()] * stepper.units
        if stepper.forced is not None:
            forced = stepper.forced[first : last + 1]
            offsets = forced[1:] - (tables[..., :size] @ forced[:-1, :, None])[..., 0]
        even = (0, 0), (0, size % 2)
        self._tables = np.pad(tables, (*even, (0, 0))).reshape(len(tables), -1)
        self._offsets = np.pad(offsets, even)
        self.seconds = (30 * size + self._tables.shape[1]) / BLOCK_OPERATIONS_PER_SECOND

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        stepper, snapshots = self._stepper, empty_snapshots(batch.state, slots)
        # A run that goes on from another's end must not draw the same remainders again.
        stamps = stepper.grid.stamps(np.arange(steps.start, steps.stop))
        gaussian_steps(
            self.rows(self._tables, steps), self.rows(self._offsets, steps), stepper.key,
            batch.blocks.start, stamps, integrals, batch.state, slots, snapshots,
            empty_blocks(2 * stepper.size + self.request.width + 1), stop,
        )  # fmt: skip
        return snapshots


def _transition(F: Matrix, sources: Array, h: float) -> tuple[Array, Array]:
    """Return the step's matrix on (y, W, H, Z), and its offset.

    The integrals are taken on a short step and then doubled, which cannot overflow if F is stable.
    """
    size, reach = len(F), h * abs(F).sum(axis=1).max() / _SHORT_STEP
    doublings = math.ceil(math.log2(max(reach, 1)))
    short, identity = h / 2**doublings, np.eye(size)
    change, powers = np.zeros_like(F), [sources]
    for k in range(1, _DEGREE + 1):
        change = short / (_DEGREE + 1 - k) * F @ (identity + change)
        powers.append(short / k * F @ powers[-1])
    shares, weights = (1 + _NODES) / 2, short * _WEIGHTS / 2
    response = np.tensordot(shares[:, None] ** np.arange(_DEGREE + 1), powers, 1)
    integral, moment = (np.tensordot(w, response, 1) for w in (weights, weights * shares * short))
    root = np.hstack(list(np.sqrt(weights)[:, None, None] * response[..., 1:]))
    covariance, flow = root @ root.T, identity + change
    for left in range(doublings, 0, -1):
        covariance = covariance + flow @ covariance @ flow.T
        moment = moment + flow @ (moment + short * integral)
        integral, short = integral + flow @ integral, 2 * short
        if left > _PLAIN_DOUBLINGS:
            change = 2 * change + change @ change
        flow = identity + change if left > _PLAIN_DOUBLINGS else flow @ flow
    on_W, on_H = integral[:, 1:] / h, 12 / h * (moment / h - integral / 2)[:, 1:]
    remainder = covariance - h * on_W @ on_W.T - h / 12 * on_H @ on_H.T
    return np.hstack([flow, on_W, on_H, _root(remainder, covariance.diagonal())]), integral[:, 0]


def _root(covariance: Array, variances: Array) -> Array:
    """Return a square root that follows the units and depends smoothly on the data."""
    if not np.isfinite(covariance).all():
        return np.full_like(covariance, np.nan)
    deviations = np.sqrt(np.maximum(variances, np.finfo(float).tiny))
    spectrum, vectors = np.linalg.eigh(covariance / deviations / deviations[:, None])
    # A smaller remainder is what the subtraction left of zero.
    roots = np.sqrt(np.where(spectrum > ROUNDING * len(spectrum), spectrum, 0))
    return (variances > 0)[:, None] * deviations[:, None] * (vectors * roots) @ vectors.T
