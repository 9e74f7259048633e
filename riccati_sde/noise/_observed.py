"""Wiener paths that the user has measured or drawn."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._base import Array, Attributes, as_array
from ..kernels import LANES, empty_blocks, observed_integrals, to_blocks
from ._grid import NoiseGrid, require_divisor
from ._integrals import Request


@dataclass(frozen=True, eq=False, repr=False)
class ObservedPath:
    """Wiener paths known at given times.

    Each integral of a step is replaced by its conditional expectation given the data. With N
    steps of Q intervals each, commuting noise allows order 1, and order 3/2 if Q >= N^(1/2).
    Non-commuting noise allows order M if Q >= N^(2M - 1).

    Parameters
    ----------
    times : (time,) array_like
        Increasing times, which need not be evenly spaced.
    W : (path, time, noise) or (time, noise) array_like
        The values of standard Wiener processes at those times, not their increments. One path of
        one noise may be a vector.
    """

    times: Any
    W: Any

    def __post_init__(self) -> None:
        times, given = as_array(self.times, "times"), self.W
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError("times must be a strictly increasing vector of at least two entries.")
        if isinstance(given, xr.DataArray) and set(given.dims) <= {"path", "time", "noise"}:
            missing = [name for name in ("path", "noise") if name not in given.dims]
            given = given.expand_dims(missing).transpose("path", ..., "noise")
        W = as_array(given, "W")
        shape = W.shape
        W = W[None, :, None] if W.ndim == 1 else W[None] if W.ndim == 2 else W
        if W.ndim != 3 or W.shape[1] != len(times) or not W.size:
            raise ValueError(
                f"W must have shape (path, time, noise) or (time, noise) with {len(times)} entries "
                f"on its time axis, got shape {shape}. It holds values, not increments."
            )
        for name, value in (("times", times), ("W", W)):
            value.flags.writeable = False
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        return "<ObservedPath: {} paths, {} times, {} noises>".format(*self.W.shape)

    @property
    def paths(self) -> int:
        """The number of paths."""
        return len(self.W)

    @property
    def noises(self) -> int:
        """The number of Wiener processes."""
        return int(self.W.shape[2])

    def _grid(self, span: tuple[float, float], steps: int | None) -> NoiseGrid:
        whole = _ObservedGrid(self.times, self.W, len(self.times) - 1)
        first, last = whole.locate(np.array(span), "t_span, with this noise,").tolist()
        if first == last:
            raise ValueError(f"t_span must hold at least one interval of the noise, got {span}.")
        require_divisor(steps or 1, last - first, "intervals that the observed path has")
        part = slice(first, last + 1)
        return _ObservedGrid(self.times[part], self.W[:, part], steps or last - first)


class _ObservedGrid(NoiseGrid):
    def __init__(self, times: Array, W: Array, steps: int) -> None:
        self.span, self.steps, self.noises = (float(times[0]), float(times[-1])), steps, W.shape[2]
        self._W, self._group = W, (len(times) - 1) // steps
        self._times, self._intervals = times[:: self._group], np.diff(times).reshape(steps, -1)
        self.is_even = np.ptp(self._intervals) <= 4 * np.spacing(abs(times).max())

    def times(self, nodes: Array) -> Array:
        return self._times[nodes]

    def lengths(self, first: int, last: int) -> Array | float:
        return super().lengths(0, 1) if self.is_even else np.diff(self._times[first : last + 1])

    def unseen_variance(self, first: int, last: int) -> Array | float:
        intervals = self._intervals[0] if self.is_even else self._intervals[first:last]
        return (intervals**3).sum(axis=-1) / (12 * intervals.sum(axis=-1) ** 2)

    def nearest_nodes(self, times: Array) -> Array:
        return np.searchsorted((self._times[1:] + self._times[:-1]) / 2, times)

    def _steps_that_fit(self, times: Array) -> str:
        return super()._steps_that_fit(times) if self.is_even and self._group > 1 else ""

    def sub_steps(self, request: Request) -> int:
        return self._group

    def vectors_per_step(self, request: Request) -> int:
        return request.width + 2 * self._group * self.noises

    def integrals(self, request: Request, blocks: range, steps: range, stop: Array) -> Array:
        points = slice(steps.start * self._group, steps.stop * self._group + 1)
        known = self._W[blocks.start * LANES : blocks.stop * LANES, points]
        W = to_blocks(np.pad(known, ((0, len(blocks) * LANES - len(known)), (0, 0), (0, 0))))
        out, work = (
            empty_blocks(len(blocks), len(steps), request.width),
            empty_blocks(request.width),
        )
        intervals = self._intervals[steps.start : steps.stop]
        observed_integrals(W, intervals, request.pairs, request.triples, work, out)
        return out

    def provenance(self) -> Attributes:
        return {"seed": "observed", "areas": "conditional"}

    def attainable_order(self, needs_areas: bool) -> float:
        power = math.log(self._group, max(self.steps, 2)) + 1e-9  # Q = N^power
        if needs_areas:
            return min(1.5, 0.5 + 0.5 * math.floor(power))
        return 1.5 if power >= 0.5 else 1.0
