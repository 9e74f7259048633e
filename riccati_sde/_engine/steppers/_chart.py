"""An equation without noise as an ODE for collocation, in coordinates that have no pole nearby.

A Riccati solution is the subspace spanned by (u; I). Any choice of rows for the identity is a
chart, in which the other rows w solve the Riccati equation of the permuted lift M:
w' = M11 w + M12 - w (M21 w + M22). The user's chart is kept unless a pole comes near.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from ..._base import Array, Matrix
from ...equations import System, as_complex, as_real, feeding
from ._collocation import STAGES

_NEAR_POLE = 4.0  # The quadratic term is then so many times as fast as the whole lift.
_INSIDE = 4  # roundings; a coefficient may jump at the end of a step


class Chart:
    """Works on real numbers in natural units. A row of unknowns is the flattened w."""

    stages, varies = STAGES, True

    def __init__(self, system: System, is_complex: bool) -> None:
        self._system, self._is_complex = system, is_complex
        doubling, (rows, cols) = 1 + is_complex, system.shape
        self.shape = doubling * rows, cols * (doubling if system.is_riccati else 1)
        self._units = system.units[: system.size]
        self._state_units = system.units[:rows, None] / system.units[rows:]
        self.order: Array | None = None  # of the frame's rows; None is the user's own chart
        self.floor: Array | float = 0.0  # the least size of each unknown
        self._lifts: Matrix = None if system.varies else self._lifts_at(np.zeros(1))
        self.is_sparse, self.is_quadratic = system.is_sparse, system.structure.is_quadratic
        self._rounding = system.rounding
        if is_complex and system.rounding is not None:
            self._rounding = system.rounding.repeat(2, axis=0).repeat(2, axis=1)
        self._no_right = np.zeros((self.shape[1],) * 2)
        # The rows of the identity below the state, on which the offsets act.
        below = np.eye(system.size - rows, cols)
        self._below = as_real(below)[:, :: 1 if system.is_riccati else 2] if is_complex else below

    def unknowns(self, state: Array) -> Array:
        """Return the unknowns of a state in the user's units, in the user's chart."""
        state = state / self._state_units
        if self._is_complex:
            state = as_real(state)[:, :: 1 if self._system.is_riccati else 2]
        return state.ravel()

    def states(self, rows: Array) -> Array:
        w = rows.reshape(-1, *self.shape)
        if self.order is not None:
            w = _divided(self.frames(rows))
        if self._is_complex:
            w = as_complex(w if self._system.is_riccati else w.repeat(2, axis=-1))
        return w * self._state_units

    def frames(self, rows: Array) -> Array:
        w = rows.reshape(-1, *self.shape)
        identity = np.broadcast_to(np.eye(self.shape[1]), (len(w), self.shape[1], self.shape[1]))
        frames = np.concatenate([w, identity], axis=1)
        return frames if self.order is None else frames[:, np.argsort(self.order)]

    def rechart(self, rows: Array, before: Array) -> Array:
        """Take another chart if the first of these rows nears a pole, and return them in it."""
        if not self.is_quadratic:
            return rows
        r, w, lift = self.shape[0], rows[0].reshape(self.shape), self._middle
        is_near = abs(w).max() > max(abs(before).max(), _NEAR_POLE)
        is_near = is_near and _norm(lift[r:, :r] @ w) > _NEAR_POLE * _norm(lift)
        if not is_near and self.order is None:
            return rows
        frames = self.frames(rows)
        if is_near:
            pivots = linalg.qr(frames[0].T, mode="r", pivoting=True)[1]
            order = np.append(np.sort(pivots[self.shape[1] :]), np.sort(pivots[: self.shape[1]]))
        elif np.linalg.svd(frames[0, r:], compute_uv=False)[-1] * _NEAR_POLE > 1:
            order = np.arange(frames.shape[1])
        else:
            return rows
        self.order = None if (np.diff(order) > 0).all() else order
        return _divided(frames[:, order]).reshape(len(rows), -1)

    def _lifts_at(self, times: Array) -> Matrix:
        """Return a stack of the lifted drifts; sparse ones come as a list."""
        system, units = self._system, self._units
        if system.is_sparse:
            lifts = [system.as_written(t)[0] * units / units[:, None] for t in times]
            return [sparse.csr_array(as_real(a) if self._is_complex else a) for a in lifts]
        lifts = (system.as_written(times)[0] * (units / units[:, None])).reshape(
            -1, len(units), len(units)
        )
        if lifts.dtype.kind == "c" and not self._is_complex:
            raise TypeError(
                "A coefficient is complex at some times only. Pass a complex initial value."
            )
        return as_real(lifts) if self._is_complex else lifts

    def prepare(self, times: Array, unknowns: Array) -> None:
        """Evaluate the coefficients at the stages of a step, and the derivative in its middle.

        The field's derivative is dw -> left dw - dw right, and `rate` bounds its norm.
        """
        lifts = self._lifts
        if lifts is None:
            stages = times[1:].copy()
            stages[-1] = max(times[-1] - _INSIDE * math.ulp(times[-1]), times[-2])
            lifts = self._lifts_at(stages)
        if self.order is not None:
            lifts = lifts[:, self.order[:, None], self.order]
        self._stages, self._middle = lifts, lifts[len(lifts) // 2]
        self.left, self.right = self.sides(unknowns.reshape(self.shape), self._middle)
        self.rate = _norm(self.left) + _norm(self.right)

    def sides(self, w: Array, lifts: Matrix = None) -> tuple[Matrix, Array]:
        """Return the two sides of the derivative; by default for w at each stage."""
        r, lifts = self.shape[0], self._stages if lifts is None else lifts
        if not self._system.is_riccati:
            return lifts[:r, :r] if self.is_sparse else lifts[..., :r, :r], self._no_right
        quadratic = lifts[..., r:, :r]
        return lifts[..., :r, :r] - w @ quadratic, quadratic @ w + lifts[..., r:, r:]

    def rates(self, w: Array) -> Array:
        """Return the field for w over (stage, row, col)."""
        r, lifts = self.shape[0], self._stages
        if self.is_sparse:
            frames = (np.vstack([y, self._below]) for y in w)
            return np.array([(lifts[n % len(lifts)] @ y)[:r] for n, y in enumerate(frames)])
        flow = lifts[..., :r] @ w + lifts[..., r:] @ self._below
        return flow[:, :r] - w @ flow[:, r:] if self._system.is_riccati else flow[:, :r]

    def field(self, times: Array) -> Callable[[Array], Array]:
        def rates(rows: Array) -> Array:
            at_stages = self.rates(rows[1:].reshape(-1, *self.shape)).reshape(STAGES, -1)
            return np.vstack([at_stages[:1], at_stages])  # That at the start is never used.

        return rates

    def sizes(self, rows: Array) -> Array:
        return np.maximum(abs(rows).max(axis=0), self.floor)

    def terms(self, unknowns: Array, elapsed: float) -> Array:
        """Return what the unknowns would be if none of the terms that feed them cancelled."""
        r, w = self.shape[0], abs(unknowns).reshape(self.shape)
        flow = feeding(self._middle, self._rounding) @ np.concatenate([w, self._below])
        inflow = flow[:r] + w @ flow[r:] if self._system.is_riccati else flow[:r]
        return inflow.ravel() * (elapsed / (1 + self.rate * elapsed))


def _norm(matrix: Matrix) -> float:
    return float(abs(matrix).sum(axis=1).max())


def _divided(frames: Array) -> Array:
    """Return U V^-1 for each frame (U; V); NaN at a pole."""
    top, bottom = frames[:, : -frames.shape[2]], frames[:, -frames.shape[2] :]
    singular = (np.linalg.slogdet(bottom).sign == 0)[:, None, None]
    quotient = np.linalg.solve(np.where(singular, np.eye(frames.shape[2]), bottom).mT, top.mT).mT
    return np.where(singular, np.nan, quotient)
