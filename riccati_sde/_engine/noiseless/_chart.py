"""An equation without noise as an ODE for collocation, in coordinates that have no pole nearby.

A Riccati solution is the subspace spanned by (u; I). Any choice of rows for the identity is a
chart, in which the other rows w solve the Riccati equation of the permuted lift M:
w' = M11 w + M12 - w (M21 w + M22). The user's chart is kept unless a pole comes near.
"""

import numpy as np
from scipy import linalg, sparse

from ..._base import Array, Matrix
from ...equations import System, as_complex, as_real, feeding

_NEAR_POLE = 4.0  # The quadratic term is then so many times as fast as the whole lift.


class Chart:
    """Works on real numbers in natural units. A row of unknowns is the flattened w."""

    def __init__(self, system: System, is_complex: bool) -> None:
        self._system, self._is_complex = system, is_complex
        doubling, (rows, cols) = 2 if is_complex else 1, system.shape
        self.shape = doubling * rows, cols * (doubling if system.is_riccati else 1)
        self._units = system.units[: system.size]
        self._state_units = system.units[:rows, None] / system.units[rows:]
        self.order: Array | None = None  # of the frame's rows; None is the user's own chart
        self._lifts: Matrix = None if system.varies else self._lifts_at(np.zeros(1))
        self.is_sparse, self.is_quadratic = system.is_sparse, system.structure.is_quadratic
        self._rounding = system.rounding
        if is_complex and system.rounding is not None:
            self._rounding = system.rounding.repeat(2, axis=0).repeat(2, axis=1)
        self.entries = np.inf if system.is_sparse else (doubling * system.size) ** 2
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

    def lifts(self, times: Array) -> Matrix:
        """Return the lifted drifts in this chart; one serves all times if nothing varies."""
        lifts = self._lifts_at(times) if self._lifts is None else self._lifts
        return lifts if self.order is None else lifts[:, self.order[:, None], self.order]

    def linearise(self, lift: Matrix, unknowns: Array) -> None:
        """Take the field's derivative dw -> left dw - dw right. `rate` bounds its norm."""
        self._middle = lift
        self.left, self.right = self.sides(lift, unknowns.reshape(self.shape))
        self.rate = _norm(self.left) + _norm(self.right)

    def sides(self, lifts: Matrix, w: Array) -> tuple[Matrix, Array]:
        """Return the two sides of the derivative, over any leading axis."""
        r = self.shape[0]
        if not self._system.is_riccati:
            return lifts[:r, :r] if self.is_sparse else lifts[..., :r, :r], self._no_right
        quadratic = lifts[..., r:, :r]
        return lifts[..., :r, :r] - w @ quadratic, quadratic @ w + lifts[..., r:, r:]

    def rates(self, lifts: Matrix, rows: Array) -> Array:
        """Return the field for a row of unknowns at each of the lifts."""
        r, w = self.shape[0], rows.reshape(-1, *self.shape)
        if self.is_sparse:
            frames = (np.vstack([y, self._below]) for y in w)
            return np.array([(lifts[n % len(lifts)] @ y)[:r].ravel() for n, y in enumerate(frames)])
        flow = lifts[..., :r] @ w + lifts[..., r:] @ self._below
        rates = flow[:, :r] - w @ flow[:, r:] if self._system.is_riccati else flow[:, :r]
        return rates.reshape(rows.shape)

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
