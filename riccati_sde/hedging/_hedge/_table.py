"""The claim's value on a grid of times and states: the part of a hedge that is stored."""

from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.linalg import block_diag

from ..._base import Array
from ...kernels.hedging import STENCIL, interpolate, interpolate_rows


class Table(NamedTuple):
    """The expected payoff under the variance-optimal measure, not discounted.

    The grid's coordinates are axes @ (log(S / spot) - trend t), and then the factor, if any.
    """

    times: Array
    grids: tuple[Array, ...]
    values: Array  # (time, *grids)
    axes: Array  # (price coordinates, assets)
    trend: Array  # (assets,)
    margin: float  # this much of each edge is unreliable at time 0; it shrinks to 0 at maturity

    def look_up(self, time: float, states: Array) -> tuple[Array, Array, Array]:
        """Return the value, its gradient in the state, and whether each state is off the grid."""
        axes = block_diag(self.axes, np.eye(len(self.grids) - len(self.axes)))
        points = states @ axes.T
        points[:, : len(self.axes)] -= self.axes @ self.trend * time
        margin = self.margin * np.sqrt(max(1 - time / self.times[-1], 0))
        inner = points.clip(
            [grid[0] + margin for grid in self.grids], [grid[-1] - margin for grid in self.grids]
        )
        values = interpolate_rows(self.times, self.values, time)
        value, gradient = interpolate(self.grids, values, inner)
        beyond = points - inner
        return value + np.einsum("ij,ij->i", gradient, beyond), gradient @ axes, beyond.any(axis=1)

    def thinned(self) -> "Table":
        """Return the table on every other node; how far it differs estimates the error."""
        grids = (self.times, *self.grids)
        kept = [np.append(np.arange(0, len(grid) - 1, 2), len(grid) - 1) for grid in grids]
        times, *rest = (grid[index] for grid, index in zip(grids, kept, strict=True))
        return self._replace(times=times, grids=tuple(rest), values=self.values[np.ix_(*kept)])

    def check(self, maturity: float) -> None:
        """Refuse a table that was cut or damaged: the compiled look-up checks no bounds."""
        grids = (self.times, *self.grids)
        if (
            len(self.grids) > 3
            or any(len(grid) < 2 * STENCIL or not (np.diff(grid) > 0).all() for grid in grids)
            or (self.times[0], self.times[-1]) != (0, maturity)
            or not np.isfinite(self.values).all()
        ):
            raise ValueError("forward_value has been cut, reordered or damaged.")

    def variables(self, factors: tuple[str, ...]) -> dict[str, object]:
        """Return the table as variables of a Dataset."""
        names = _grid_names(len(self.axes), factors)
        return {
            "time": ("time", self.times),
            **{name: (name, grid) for name, grid in zip(names, self.grids, strict=True)},
            "forward_value": (("time", *names), self.values),
            "grid_axes": (("axis", "asset"), self.axes),
            "grid_trend": ("asset", self.trend),
            "grid_margin": self.margin,
        }


def stored_table(data: xr.Dataset, factors: tuple[str, ...]) -> Table:
    """Invert `Table.variables`."""
    names = _grid_names(data.sizes["axis"], factors)

    def read(name: str, *dims: str) -> Array:
        return np.array(data[name].transpose(*dims), dtype=float, order="C")

    return Table(
        times=read("time"),
        grids=tuple(read(name) for name in names),
        values=read("forward_value", "time", *names),
        axes=read("grid_axes", "axis", "asset"),
        trend=read("grid_trend"),
        margin=float(data["grid_margin"]),
    )


def times_left(least: float, ratio: float) -> Array:
    """Return the shares of the maturity left at a table's times, from 1 down to 0.

    They shrink geometrically to `least`, as the value sharpens towards the payoff.
    """
    count = int(np.ceil(np.log(least) / -np.log(ratio))) + 1
    return np.append(np.geomspace(1, least, count), 0.0)


def _grid_names(prices: int, factors: tuple[str, ...]) -> list[str]:
    return [f"z{i}" for i in range(prices)] + list(factors)
