"""Wiener paths that the user has measured or drawn."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr

from .._base import SINGLE_ROUNDING, Array, Attributes, Matrix, as_array, by_name
from ..kernels import LANES, Clocks, empty_blocks, observed_integrals, to_blocks
from ._bridge import join_moments, leaf_profiles
from ._grid import NoiseGrid, UnevenGrid, require_divisor
from ._integrals import Request


@dataclass(frozen=True, eq=False, repr=False)
class ObservedPath:
    r"""Wiener paths known at given times.

    Each integral of a step is replaced by its conditional expectation given the data. With N
    steps of Q intervals each, commuting noise allows order 1, and order 3/2 if
    :math:`Q \ge N^{1/2}`.
    Non-commuting noise allows order M if :math:`Q \ge N^{2M - 1}`.

    Parameters
    ----------
    times : (time,) array_like
        Increasing times, which need not be evenly spaced.
    W : (path, time, noise) or (time, noise) array_like
        The values of standard Wiener processes at those times, not their increments. One path of
        one noise may be a vector.

    Examples
    --------
    >>> import riccati_sde as rs
    >>> noise = rs.ObservedPath([0, 0.5, 1], [0, 0.3, -0.2])
    >>> rs.solve(rs.LinearSDE(0, diffusion_offsets=[2]), 1, (0, 1), noise=noise).y.values
    array([[1. , 1.6, 0.6]])
    """

    times: Any
    W: Any

    def __post_init__(self) -> None:
        times, given = as_array(self.times, "times"), self.W
        if times.ndim != 1 or len(times) < 2 or (np.diff(times) <= 0).any():
            raise ValueError("times must be a strictly increasing vector of at least two entries.")
        given = _by_time(given, times)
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

    def _locate(self, times: Array, name: str) -> Array:
        whole = _ObservedGrid(self.times, self.W, np.arange(len(self.times)))
        return whole.locate(times, f"{name}, with this noise,")

    def _grid(self, span: tuple[float, float], steps: int | None) -> NoiseGrid:
        first, last = self._locate(np.array(span), "t_span").tolist()
        if first == last:
            raise ValueError(f"t_span must hold at least one interval of the noise, got {span}.")
        require_divisor(steps or 1, last - first, "intervals that the observed path has")
        nodes = np.arange(first, last + 1, (last - first) // steps if steps else 1)
        return _ObservedGrid(self.times, self.W, nodes)

    def _grid_at(self, times: Array) -> NoiseGrid:
        nodes = self._locate(times, "steps")
        if (np.diff(nodes) == 0).any():
            raise ValueError("steps must hold each time of the observed path once at most.")
        return _ObservedGrid(self.times, self.W, nodes)


def _by_time(W: Matrix, times: Array) -> Matrix:
    """Put the axes of a labelled W in order; of two axes, one that has no known name is noise."""
    if isinstance(W, pd.Series | pd.DataFrame):
        W = xr.DataArray(W)
    if not isinstance(W, xr.DataArray):
        return W
    axes = ["path", "time", "noise"] if "path" in W.dims or W.ndim > 2 else ["time", "noise"]
    for dim, index in W.indexes.items():
        is_time = dim == "time" or ("time" not in W.dims and len(index) == len(times))
        if is_time and index.dtype.kind in "fi" and not isinstance(index, pd.RangeIndex):
            in_order, sorted_too = (
                len(index) == len(times) and np.allclose(labels, times, SINGLE_ROUNDING, 0)
                for labels in (index, index.sort_values())
            )
            if sorted_too and not in_order:
                raise ValueError("W has the labels of times, in another order. Sort it by time.")
            W = W.rename({dim: "time"}) if in_order else W
    for dim in ("noise", "time")[: len(axes) - W.ndim]:
        W = W if dim in W.dims else W.expand_dims(dim)
    return by_name(W, "W", dict.fromkeys(axes))


class _ObservedGrid(UnevenGrid):
    """The steps between the observations that `nodes` numbers."""

    def __init__(self, times: Array, W: Array, nodes: Array) -> None:
        super().__init__(times[nodes])
        self._observed, self._W, self._nodes, self.noises = times, W, nodes, W.shape[2]
        self._group, self._fewest = int(np.diff(nodes).max()), int(np.diff(nodes).min())
        spread = np.ptp(np.diff(times[nodes[0] : nodes[-1] + 1]))
        self.is_even = self._group == self._fewest and spread <= 4 * np.spacing(
            abs(self._times).max()
        )

    def _points(self, first: int, last: int) -> Array:
        """Return the observations over (step, group + 1); a shorter step repeats its last one."""
        nodes = self._nodes[first : last + 1, None]
        return np.minimum(nodes[:-1] + np.arange(self._group + 1), nodes[1:])

    def unseen_variance(self, first: int, last: int) -> Array | float:
        points = self._points(0, 1)[0] if self.is_even else self._points(first, last)
        intervals = np.diff(self._observed[points])
        return (intervals**3).sum(axis=-1) / (12 * intervals.sum(axis=-1) ** 2)

    def _steps_that_fit(self, times: Array) -> str:
        return NoiseGrid._steps_that_fit(self, times) if self.is_even and self._group > 1 else ""

    def sub_steps(self, request: Request) -> int:
        return self._group

    def vectors_per_step(self, request: Request) -> int:
        return request.width + (2 + 3 * request.has_moments) * self._group * self.noises

    def _observations(self, blocks: range, steps: range) -> tuple[Array, Array]:
        """Return W over (block, time, noise, lane), and the intervals over (step, group)."""
        points = self._points(steps.start, steps.stop)
        known = self._W[blocks.start * LANES : blocks.stop * LANES]
        known = known[:, np.append(points[0, 0], points[:, 1:])]
        W = to_blocks(np.pad(known, ((0, len(blocks) * LANES - len(known)), (0, 0), (0, 0))))
        return W, np.diff(self._observed[points])

    def integrals(self, request: Request, blocks: range, steps: range, stop: Array) -> Array:
        W, intervals = self._observations(blocks, steps)
        out, work = (
            empty_blocks(len(blocks), len(steps), request.width),
            empty_blocks(request.width),
        )
        observed_integrals(W, intervals, request.pairs, request.triples, work, out)
        return out

    def add_moments(
        self, request: Request, blocks: range, steps: range, stop: Array, out: Array
    ) -> None:
        """The leaves are all the intervals between observations, whose own H has the mean 0."""
        W, intervals = self._observations(blocks, steps)
        rises, lengths = np.diff(W, axis=1), intervals.sum(axis=1)
        parts = np.concatenate([rises, np.zeros_like(rises)], axis=2)
        profiles = leaf_profiles(intervals / lengths[:, None], knows_H=False)
        join_moments(request, parts, profiles, lengths, out)

    def clocks(self, blocks: range, steps: range) -> Clocks:
        """Each increment of the last noise stands for a holding time, so the past is its own."""
        points = np.arange(self._nodes[steps.start], self._nodes[steps.stop] + 1)
        W, times = (
            self._W[blocks.start * LANES : blocks.stop * LANES, points, -1],
            self._observed[points],
        )
        first = np.full((len(blocks) * LANES, len(points) - 1), np.inf)
        first[: len(W)] = -log_ndtr(np.diff(W) / np.sqrt(np.diff(times)))
        return Clocks((0, 0), times - self.span[0], first)

    def within_steps(self, paths: Array, steps: Array, shares: Array, noises: int) -> Array:
        """The mean path given the observations is the polygon through them."""
        points = self._points(0, self.steps)[steps]
        times, W = self._observed[points], self._W[paths[:, None], points, :noises]
        times, W = times - times[:, :1], W - W[:, :1]
        widths, rises = np.diff(times), np.diff(W, axis=1)
        passed = np.clip(shares[:, None] * times[:, -1:] - times[:, :-1], 0, widths)[..., None]
        rises *= passed / np.where(widths > 0, widths, 1)[..., None]
        area = (passed * (W[:, :-1] + rises / 2)).sum(axis=1)
        return np.stack([rises.sum(axis=1).T, area.T], axis=1)

    def provenance(self) -> Attributes:
        return {"seed": "observed", "areas": "conditional"}

    def attainable_order(self, needs_areas: bool) -> float:
        power = math.log(self._fewest, max(self.steps, 2)) + 1e-9  # Q = N^power
        if needs_areas:
            return min(1.5, 0.5 + 0.5 * math.floor(power))
        return 1.5 if power >= 0.5 else 1.0
