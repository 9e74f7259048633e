"""A table whose rows each have a grid of their own: the stored form of a hedge from the lattice."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._base import Array
from ...kernels.hedging import STENCIL, interpolate, nearest_rows
from ._table import Quote, every_other, read

_CORE = 3.0  # deviations, beyond which a row's prices thin out
_SINGLE_PRECISION = 1e-30, 1e30  # the sizes that it holds with room to spare


class Row(NamedTuple):
    """At one time: the value, and then the amounts that track it, if trading is on dates.

    The grids are those of the statistic, the factor and each coordinate of the prices. One that
    does not matter has a single node. Two adjacent numbers in the first mark a break.
    """

    time: float
    grids: tuple[Array, ...]
    layers: Array  # (layer, *grids)

    def segments(self) -> list[slice]:
        a = self.grids[0]
        cuts = 1 + np.flatnonzero(np.nextafter(a[:-1], np.inf) == a[1:])
        return [slice(*ends) for ends in pairwise([0, *cuts, len(a)])]

    def look_up(self, points: Array) -> tuple[Array, Array, Array]:
        """Return the layers (layer, point), the value's gradient, and who is off the grids."""
        used = np.flatnonzero([len(grid) > 1 for grid in self.grids])
        inner = points.copy()
        for axis in used:
            inner[:, axis] = points[:, axis].clip(*self.grids[axis][[0, -1]])
        layers, gradient = np.empty((len(self.layers), len(points))), np.zeros(points.shape)
        segments = self.segments()
        places = np.searchsorted(
            [self.grids[0][s.start] for s in segments[1:]], points[:, 0], "right"
        )
        for place, segment in enumerate(segments):
            chosen, grids = (
                np.flatnonzero(places == place),
                (self.grids[0][segment], *self.grids[1:]),
            )
            for layer in reversed(range(len(layers))):  # The value's gradient is the last one.
                values = np.ascontiguousarray(self.layers[layer, segment], float)
                layers[layer, chosen], gradient[np.ix_(chosen, used)] = interpolate(
                    tuple(grids[axis] for axis in used), values, inner[np.ix_(chosen, used)]
                )
        layers[0] += np.einsum("ij,ij->i", gradient, points - inner)
        return layers, gradient, (points != inner).any(axis=1)

    def taken(self, stack: list[Array], prices: Array) -> "Row":
        """Return the row on some nodes of each segment of the statistic, and of the prices."""
        first = np.concatenate(
            [s.start + kept for s, kept in zip(self.segments(), stack, strict=True)]
        )
        kept = [first, np.arange(len(self.grids[1])), *[prices] * (len(self.grids) - 2)]
        grids = tuple(grid[index] for grid, index in zip(self.grids, kept, strict=True))
        layers = self.layers
        for axis, index in enumerate(kept, 1):
            layers = layers.take(index, axis) if len(index) < layers.shape[axis] else layers
        return Row(self.time, grids, layers)

    def thinned(self) -> "Row":
        stack = [every_other(s.stop - s.start) for s in self.segments()]
        return self.taken(stack, every_other(len(self.grids[2])))


def sparse_row(row: Row, spacing: float, deviation: float, allowance: float) -> Row:
    """Return the row with prices `spacing` apart, or coarser if it exceeds its `allowance`."""
    x, dimension = row.grids[2], len(row.grids) - 2
    counts = np.array([s.stop - s.start for s in row.segments()])
    stretched = _CORE * deviation * np.arcsinh(x / (_CORE * deviation))
    wanted = np.concatenate([[0], np.minimum(np.diff(stretched) / spacing, 1).cumsum()])
    size = row.layers.size * (wanted[-1] / len(x)) ** dimension
    share = min(allowance / size, 1) ** (1 / (dimension + (counts.max() > 2 * STENCIL)))

    def spread(places: Array) -> Array:
        count = min(max(round(share * places[-1]) + 1, 2 * STENCIL), len(places))
        even = np.linspace(0, places[-1], count)
        return np.unique(np.interp(even, places, np.arange(len(places))).round().astype(int))

    row = row.taken([spread(np.arange(count)) for count in counts], spread(wanted))
    is_large = dimension > 1 or counts.sum() > 2 * STENCIL
    is_safe = _SINGLE_PRECISION[0] < np.abs(row.layers).max() < _SINGLE_PRECISION[1]
    return row._replace(layers=row.layers.astype(np.float32 if is_large and is_safe else float))


class RowTable(NamedTuple):
    """The expected payoff, less `level` and not discounted, with the policy at each row."""

    rows: list[Row]
    axes: Array  # (coordinate, asset), which act on log(S / spot) - trend t
    trend: Array
    level: float
    ends: Array  # the fixings and the maturity, across which nothing is interpolated
    held: Array | None  # the assets of the rows' further layers; None for continuous trading
    log_opportunity: Array  # (time, factor)
    feedback: Array  # (time, factor, asset)
    tracking: Array  # (time, factor): the money that follows a unit of the factor
    is_thinned: bool = False

    @property
    def times(self) -> Array:
        return np.array([row.time for row in self.rows])

    @property
    def dates(self) -> Array | None:
        return None if self.held is None else self.times

    def quote(self, time: float, states: Array, statistic: Array) -> Quote:
        assets, nodes = len(self.trend), self.rows[0].grids[1]
        y = states[:, assets] if states.shape[1] > assets else np.zeros(len(states))
        x = (states[:, :assets] - self.trend * time) @ self.axes.T
        points = np.column_stack([statistic, y, x])
        chosen, weights = self._blend(time)
        rows = [self.rows[k].thinned() if self.is_thinned else self.rows[k] for k in chosen]
        found = [row.look_up(points) for row in rows]
        layers, gradient = (np.tensordot(weights, [f[k] for f in found], axes=1) for k in (0, 1))
        policy = np.dstack([self.tracking[chosen], self.feedback[chosen]])
        policy = _along_factor(nodes, np.tensordot(weights, policy, axes=1), y)
        exposure = gradient[:, 2:] @ self.axes
        amounts = exposure + policy[:, :1] * gradient[:, 1:2]
        if self.held is not None:
            amounts = np.zeros_like(exposure)
            amounts[:, self.held] = layers[1:].T
        outside = found[weights.argmax()][2]
        return Quote(self.level + layers[0], exposure, amounts, policy[:, 1:], outside)

    def _blend(self, time: float) -> tuple[Array, Array]:
        """Return the rows that make up `time`, and their weights."""
        times = self.times
        if self.held is not None or (time in times and not self.is_thinned):
            return np.array([np.abs(times - time).argmin()]), np.ones(1)
        period = self.ends.searchsorted(time, "right")
        chosen = np.flatnonzero(self.ends.searchsorted(times, "right") == period)
        if self.is_thinned and len(chosen) > 1:
            # The last row is dropped, which shows how much the value still changes there.
            chosen = np.union1d(chosen[0], chosen[-2 :: -2 if len(chosen) > STENCIL else -1])
        # A kink is smoothed in proportion to the root of the time that is left.
        roots = -np.sqrt(self.ends[period] - times[chosen])
        nearest, weights = nearest_rows(roots, min(-np.sqrt(self.ends[period] - time), roots[-1]))
        return chosen[nearest], weights

    def thinned(self) -> "RowTable":
        return self._replace(is_thinned=True)

    def variables(self, factors: tuple[str, ...]) -> dict[str, object]:
        over, pick = ("time", *factors), slice(None) if factors else 0
        shapes = np.array([row.layers.shape[1:] for row in self.rows], np.int32)
        kind = max((row.layers for row in self.rows), key=np.size).dtype
        variables: dict[str, object] = {
            "time": ("time", self.times),
            **{name: (name, self.rows[0].grids[1]) for name in factors},
            "opportunity_process": (over, np.exp(self.log_opportunity[:, pick])),
            "feedback": ((*over, "asset"), self.feedback[:, pick]),
            "grid_axes": (("axis", "asset"), self.axes),
            "grid_trend": ("asset", self.trend),
            "grid_level": self.level,
            "row_shape": (("time", "row_axis"), shapes),
            "row_nodes": ("row_node", np.concatenate([g for row in self.rows for g in row.grids])),
            "row_values": (
                "row_value",
                np.concatenate([row.layers.ravel() for row in self.rows], dtype=kind),
            ),
        }
        if self.held is None:
            return variables | {"row_tracking": (over, self.tracking[:, pick])}
        is_held = np.isin(np.arange(len(self.trend)), self.held).astype(float)
        return variables | {"dates": ("time", self.times), "row_held": ("asset", is_held)}

    @classmethod
    def restored(cls, data: xr.Dataset, factors: tuple[str, ...], ends: Array) -> "RowTable":
        """Invert `variables`, and refuse damage: the compiled look-up checks no bounds."""
        times, shapes = read(data, "time"), read(data, "row_shape", "time", "row_axis").astype(int)
        held = np.flatnonzero(read(data, "row_held")) if "dates" in data else None
        layers = 1 if held is None else 1 + len(held)
        nodes, values = read(data, "row_nodes"), data["row_values"].values
        sizes, axes = layers * shapes.prod(axis=1), read(data, "grid_axes", "axis", "asset")
        grids = iter(np.split(nodes, shapes.cumsum()[:-1]))
        if (
            (shapes.sum(), sizes.sum(), shapes.shape[1]) != (nodes.size, values.size, 2 + len(axes))
            or times[0] != 0
            or (np.diff([*times, ends[-1]]) <= 0).any()
            or shapes[:, 2:].min() < 2 * STENCIL
            or (shapes > 1).sum(axis=1).max() > 3
            or (np.delete(np.diff(nodes), shapes.cumsum()[:-1] - 1) <= 0).any()
            or not np.isfinite(values.sum(dtype=float))
        ):
            raise ValueError("row_values has been cut, reordered or damaged.")
        rows = [
            Row(time, tuple(next(grids) for _ in shape), part.reshape(layers, *shape))
            for time, shape, part in zip(
                times, shapes, np.split(values, sizes.cumsum()[:-1]), strict=True
            )
        ]
        if any(not np.array_equal(data[name], rows[0].grids[1]) for name in factors):
            raise ValueError(f"{factors[0]} has been cut or reordered.")
        feedback = read(data, "feedback", "time", *factors, "asset").reshape(
            len(times), shapes[0, 1], -1
        )
        tracking = unused = np.zeros(feedback.shape[:2])
        if held is None:
            tracking = read(data, "row_tracking", "time", *factors).reshape(unused.shape)
        trend, level = read(data, "grid_trend"), float(data["grid_level"])
        return cls(rows, axes, trend, level, ends, held, unused, feedback, tracking)


def _along_factor(nodes: Array, table: Array, y: Array) -> Array:
    """Interpolate the columns of `table`; on a few nodes, which are regimes, pick the row."""
    if len(nodes) < STENCIL:
        return table[nodes.searchsorted(y).clip(max=len(nodes) - 1)]
    points = y.clip(nodes[0], nodes[-1])[:, None]
    return np.column_stack([interpolate((nodes,), column.copy(), points)[0] for column in table.T])
