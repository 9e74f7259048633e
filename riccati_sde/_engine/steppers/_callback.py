"""Steps taken by a Python function, on many paths at once."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..._base import Array
from ...kernels import LANES
from ...noise import NoiseGrid, Request, area
from ._stepper import Batch, Plan, Stepper


@dataclass(frozen=True)
class Integrals:
    """The noise of one step of length h.

    Attributes
    ----------
    W : (path, noise) ndarray
        The increments.
    H : (path, noise) ndarray
        J_i0 / h - W_i / 2, where J_i0 is the time integral of the increment.
    A : (path, noise, noise) ndarray or None
        The Levy areas (J_ij - J_ji) / 2, with i integrated first.
    """

    W: Array
    H: Array
    A: Array | None


StepFunction = Callable[[float, float, Array, Integrals], Array]


class PythonStepper(Stepper, Plan):
    """The state is over (path, row, col); a step sees it over (path, *shape)."""

    runs_python = True

    def __init__(
        self, shape: tuple[int, ...], grid: NoiseGrid, request: Request, is_complex: bool
    ) -> None:
        self.grid, self.segment, self.is_complex = grid, grid.steps, is_complex
        self._shape, self.request, self.first, self.seconds = shape, request, 0, 1e-6

    @abstractmethod
    def take(self, node: int, t: float, h: float, y: Array, integrals: Array) -> Array:
        """Return the next state; the integrals are over (integral, path)."""

    def shown(self, node: int, t: float, h: float, y: Array) -> Array:
        """Return what the result holds for the state that the step from t has led to."""
        return y

    def plan(self, first: int, last: int) -> Plan:
        return self

    def start(self, values: Array, blocks: int) -> Array:
        # One start serves all lanes without a copy for each, since a state may be large.
        values = values.astype(complex if self.is_complex else float, copy=False)
        return np.broadcast_to(values, (blocks * LANES, *values.shape[1:]))

    def read(self, snapshots: Array) -> Array:
        return snapshots

    def advance(
        self, batch: Batch, steps: range, integrals: Array, slots: Array, stop: Array
    ) -> Array:
        lanes = len(batch.blocks) * LANES
        # After its first steps, a batch keeps the states of its live lanes alone.
        state = batch.state[batch.live] if len(batch.state) == lanes else batch.state
        snapshots = np.zeros((lanes, slots.max() + 1, *state.shape[1:]), state.dtype)
        times = self.grid.times(np.arange(steps.start, steps.stop)).tolist()
        lengths = np.broadcast_to(self.grid.lengths(steps.start, steps.stop), len(steps)).tolist()
        y = state.reshape(len(state), *self._shape).copy()
        for n, (t, h) in enumerate(zip(times, lengths, strict=True)):
            noise = integrals[:, n].swapaxes(0, 1).reshape(-1, lanes)
            y = self.take(steps[n], t, h, y, noise[:, batch.live])
            if slots[n] >= 0:
                shown = self.shown(steps[n], t, h, y)
                snapshots[batch.live, slots[n]] = shown.reshape(state.shape)
        batch.state = y.reshape(state.shape).copy()
        return snapshots


class CallbackStepper(PythonStepper):
    """Steps by a function of the caller's."""

    def __init__(
        self,
        step: StepFunction,
        shape: tuple[int, ...],
        grid: NoiseGrid,
        pairs: list[tuple[int, int]] | None,
        order: float,
        is_complex: bool,
    ) -> None:
        request = Request(grid.noises, (area(*pair) for pair in pairs or ()), order)
        super().__init__(shape, grid, request, is_complex)
        self._step, self._has_areas = step, pairs is not None

    def take(self, node: int, t: float, h: float, y: Array, integrals: Array) -> Array:
        d, areas, row = self.grid.noises, None, integrals.T.copy()
        if self._has_areas:
            areas = np.moveaxis(self.request.area_matrices(integrals), -1, 0).copy()
        new = np.asarray(self._step(t, h, y, Integrals(row[:, :d], row[:, d : 2 * d], areas)))
        kind = np.dtype(complex if self.is_complex else float)
        if new.shape != y.shape or not np.can_cast(new.dtype, kind):
            raise ValueError(
                f"The step function must return the next state, a {kind} array of shape "
                f"{y.shape} with paths first; at t = {t:.6g} it gave {new.dtype} {new.shape}."
            )
        return new
