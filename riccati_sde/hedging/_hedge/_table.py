"""The claim's value on one grid of times and states: the stored form of a European hedge."""

from typing import NamedTuple, Protocol

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ..._base import Array, as_array
from ...kernels.hedging import STENCIL, interpolate, interpolate_rows


class Quote(NamedTuple):
    """The claim at one time in many states."""

    value: Array  # (states,)
    exposure: Array  # (states, assets): its derivative in each log price
    amounts: Array  # (states, assets): the money that tracks it best
    feedback: Array  # (states or 1, assets): the money added for each unit that wealth is short
    outside: Array  # (states,): off the table


class Table(Protocol):
    """A hedge as data, in money at maturity."""

    @property
    def dates(self) -> Array | None:
        """The times at which it trades, unless that is all the time."""

    def quote(self, time: float, states: Array, statistic: Array) -> Quote: ...

    def thinned(self) -> "Table":
        """Return the table on every other node; how far it differs estimates the error."""

    def variables(self, factors: tuple[str, ...]) -> dict[str, object]:
        """Return the table as variables of a Dataset."""


class GridTable(NamedTuple):
    """The grid's coordinates are axes @ (log(S / spot) - trend t), and then the factor, if any."""

    times: Array
    grids: tuple[Array, ...]
    values: Array  # (time, *grids)
    axes: Array  # (price coordinates, assets)
    trend: Array  # (assets,)
    margin: float  # this much of each edge is unreliable at time 0; it shrinks to 0 at maturity
    opportunity: Array  # (time, *grids of the factor)
    feedback: Array  # (time, assets)
    tracking: Array  # takes the gradient in the state to the amounts

    @property
    def dates(self) -> None:
        return None

    def quote(self, time: float, states: Array, statistic: Array) -> Quote:
        axes = block_diag(self.axes, np.eye(len(self.grids) - len(self.axes)))
        points = states @ axes.T
        points[:, : len(self.axes)] -= self.axes @ self.trend * time
        margin = self.margin * np.sqrt(max(1 - time / self.times[-1], 0))
        inner = points.clip(
            [grid[0] + margin for grid in self.grids], [grid[-1] - margin for grid in self.grids]
        )
        values = interpolate_rows(self.times, self.values, time)
        value, gradient = interpolate(self.grids, values, inner)
        beyond, slopes = points - inner, gradient @ axes
        return Quote(
            value + np.einsum("ij,ij->i", gradient, beyond),
            slopes[:, : len(self.trend)],
            slopes @ self.tracking,
            interpolate_rows(self.times, self.feedback, time)[None],
            beyond.any(axis=1),
        )

    def thinned(self) -> "GridTable":
        grids = (self.times, *self.grids)
        kept = [every_other(len(grid)) for grid in grids]
        times, *rest = (grid[index] for grid, index in zip(grids, kept, strict=True))
        values, feedback = self.values[np.ix_(*kept)], self.feedback[kept[0]]
        return self._replace(times=times, grids=tuple(rest), values=values, feedback=feedback)

    def variables(self, factors: tuple[str, ...]) -> dict[str, object]:
        names = _grid_names(len(self.axes), factors)
        return {
            "time": ("time", self.times),
            **{name: (name, grid) for name, grid in zip(names, self.grids, strict=True)},
            "opportunity_process": (("time", *factors), self.opportunity),
            "feedback": (("time", "asset"), self.feedback),
            "forward_value": (("time", *names), self.values),
            "grid_axes": (("axis", "asset"), self.axes),
            "grid_trend": ("asset", self.trend),
            "grid_margin": self.margin,
        }

    @classmethod
    def restored(
        cls, data: xr.Dataset, factors: tuple[str, ...], maturity: float, tracking: Array
    ) -> "GridTable":
        """Invert `variables`, and refuse damage: the compiled look-up checks no bounds."""
        names = _grid_names(data.sizes["axis"], factors)
        times, *grids = (read(data, name) for name in ("time", *names))
        values = np.array(data["forward_value"].transpose("time", *names), float, order="C")
        if (
            len(grids) > 3
            or any(len(g) < 2 * STENCIL or not (np.diff(g) > 0).all() for g in (times, *grids))
            or (times[0], times[-1]) != (0, maturity)
            or not np.isfinite(values).all()
        ):
            raise ValueError("forward_value has been cut, reordered or damaged.")
        return cls(
            times,
            tuple(grids),
            values,
            read(data, "grid_axes", "axis", "asset"),
            read(data, "grid_trend"),
            float(data["grid_margin"]),
            np.empty(0),  # Trading does not need it.
            read(data, "feedback", "time", "asset"),
            tracking,
        )


def read(data: xr.Dataset, name: str, *dims: str) -> Array:
    return as_array(data[name].transpose(*dims).values, name)


def every_other(count: int) -> Array:
    return np.append(np.arange(0, count - 1, 2), count - 1)


def times_left(least: float, ratio: float) -> Array:
    """Return the shares of the maturity left at a table's times, from 1 down to 0.

    They shrink geometrically to `least`, as the value sharpens towards the payoff.
    """
    count = int(np.ceil(np.log(least) / -np.log(ratio))) + 1
    return np.append(np.geomspace(1, least, count), 0.0)


def _grid_names(prices: int, factors: tuple[str, ...]) -> list[str]:
    return [f"z{i}" for i in range(prices)] + list(factors)
