"""A table whose rows each have a grid of their own: the stored form of a hedge from the lattice."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import xarray as xr

from ..._base import Array, nudged
from ...kernels.hedging import STENCIL, interpolate, nearest_rows
from .._markets import Profile
from ._table import Quote, every_other, read

_CORE = 3.0  # A row's prices thin out beyond so many deviations.
_SINGLE_PRECISION = 1e-30, 1e30  # Single precision holds these sizes with room to spare.


class RowValues(NamedTuple):
    """What a row holds at some points."""

    layers: Array  # (layer, point)
    gradient: Array  # (point, grid): that of the value
    outside: Array  # (point,): off the grids


class _Blend(NamedTuple):
    """The numbers of the rows that make up one time, and their weights."""

    rows: Array
    weights: Array


class ValueRow(NamedTuple):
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

    def look_up(self, points: Array) -> RowValues:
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
            chosen = np.flatnonzero(places == place)
            grids = (self.grids[0][segment], *self.grids[1:])
            for layer in reversed(range(len(layers))):  # The value's gradient is the last one.
                values = np.ascontiguousarray(self.layers[layer, segment], float)
                layers[layer, chosen], gradient[np.ix_(chosen, used)] = interpolate(
                    tuple(grids[axis] for axis in used), values, inner[np.ix_(chosen, used)]
                )
        layers[0] += np.einsum("ij,ij->i", gradient, points - inner)
        return RowValues(layers, gradient, (points != inner).any(axis=1))

    def taken(self, stack: list[Array], prices: Array) -> "ValueRow":
        """Return the row on some nodes of each segment of the statistic, and of the prices."""
        first = np.concatenate(
            [s.start + kept for s, kept in zip(self.segments(), stack, strict=True)]
        )
        kept = [first, np.arange(len(self.grids[1])), *[prices] * (len(self.grids) - 2)]
        grids = tuple(grid[index] for grid, index in zip(self.grids, kept, strict=True))
        layers = self.layers
        for axis, index in enumerate(kept, 1):
            layers = layers.take(index, axis) if len(index) < layers.shape[axis] else layers
        return ValueRow(self.time, grids, layers)

    def thinned(self) -> "ValueRow":
        stack = [every_other(s.stop - s.start) for s in self.segments()]
        return self.taken(stack, every_other(len(self.grids[2])))


def sparse_row(row: ValueRow, spacing: float, deviation: float, allowance: float) -> ValueRow:
    """Return the row with prices `spacing` apart, or coarser if it exceeds its `allowance`."""
    x, dimension = row.grids[2], len(row.grids) - 2
    counts = np.array([s.stop - s.start for s in row.segments()])
    stretched = _CORE * deviation * np.arcsinh(x / (_CORE * deviation))
    wanted = np.concatenate([[0], np.minimum(np.diff(stretched) / spacing, 1).cumsum()])
    size = row.layers.size * (wanted[-1] / len(x)) ** dimension
    thinned_axes = dimension + 1 if counts.max() > 2 * STENCIL else dimension
    share = min(allowance / size, 1) ** (1 / thinned_axes)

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

    rows: list[ValueRow]
    axes: Array  # (coordinate, asset), which act on log(S / spot) - trend t
    trend: Array
    level: float
    ends: Array  # the fixings and the maturity, across which nothing is interpolated
    held: Array | None  # the assets of the rows' further layers; None for continuous trading
    log_opportunity: Array  # (time, factor)
    feedback: Array  # (time, factor, asset)
    tracking: Array  # (time, factor): the money that follows a unit of the factor
    profile: Profile | None = None  # of a market that changes with time
    is_thinned: bool = False

    @property
    def times(self) -> Array:
        return np.array([row.time for row in self.rows])

    @property
    def dates(self) -> Array | None:
        return None if self.held is None else self.times

    def quote(self, time: float, states: Array, statistic: Array) -> Quote:
        assets = len(self.trend)
        y = states[:, assets] if states.shape[1] > assets else np.zeros(len(states))
        x = (states[:, :assets] - self.trend * time) @ self.axes.T
        points = np.column_stack([statistic, y, x])
        of_value, of_policy = self._blends(time)
        rows = [self.rows[k].thinned() if self.is_thinned else self.rows[k] for k in of_value.rows]
        found = [row.look_up(points) for row in rows]
        value, *held_amounts = np.tensordot(of_value.weights, [f.layers for f in found], axes=1)
        gradient = np.tensordot(of_value.weights, [f.gradient for f in found], axes=1)
        in_factor, in_prices = gradient[:, 1], gradient[:, 2:]
        tracking, feedback = self._policy(time, of_policy, y)
        exposure = in_prices @ self.axes
        if self.held is None:
            amounts = exposure + (tracking * in_factor)[:, None]
        else:
            amounts = np.zeros_like(exposure)
            amounts[:, self.held] = np.transpose(held_amounts)
        outside = found[of_value.weights.argmax()].outside
        return Quote(self.level + value, exposure, amounts, feedback, outside)

    def _policy(self, time: float, blend: _Blend, y: Array) -> tuple[Array, Array]:
        """Return the tracking (point,) and the feedback (point, asset)."""
        table = np.dstack([self.tracking[blend.rows], self.feedback[blend.rows]])
        policy = _along_factor(self._nodes, np.tensordot(blend.weights, table, axes=1), y)
        tracking, feedback = policy[:, 0], policy[:, 1:]
        if self.profile is None or self.held is not None:
            return tracking, feedback
        tracking, feedback = self.profile.correct(
            time, self.times[blend.rows], blend.weights, y, tracking, feedback[:, 0]
        )
        return tracking, feedback[:, None]

    def _blends(self, time: float) -> tuple[_Blend, _Blend]:
        """Return the blends for the value and for the policy.

        Neither crosses a fixing, or a break of the market at which there is a row. The value is
        continuous at such a break, so the row there serves it on both sides.
        """
        times = self.times
        if self.held is not None or (time in times and not self.is_thinned):
            nearest = _Blend(np.array([np.abs(times - time).argmin()]), np.ones(1))
            return nearest, nearest
        payment = self.ends[self.ends.searchsorted(time, "right")]
        breaks = np.empty(0) if self.profile is None else np.intersect1d(self.profile.breaks, times)
        ends = np.union1d(self.ends, breaks)
        # A break that is rounding later than this time counts as passed, but a fixing does not.
        period = min(
            ends.searchsorted(nudged(np.asarray(time), 1), "right"), ends.searchsorted(payment)
        )
        rows = np.flatnonzero(ends.searchsorted(times, "right") == period)
        if self.is_thinned and len(rows) > 1:
            # The last row is dropped, which shows how much the value still changes there.
            stride = 2 if len(rows) > STENCIL else 1
            rows = np.union1d(rows[0], rows[-2::-stride])
        of_policy = self._cubic(rows, time, payment)
        if ends[period] == payment:
            return of_policy, of_policy
        closing = times.searchsorted(ends[period])
        return self._cubic(np.append(rows, closing), time, payment), of_policy

    def _cubic(self, rows: Array, time: float, payment: float) -> _Blend:
        """Interpolate in the root of the variance that is left, by which a kink is smoothed."""
        clock = np.asarray if self.profile is None else self.profile.clock
        left = clock(payment) - clock(np.append(self.times[rows], time))
        roots, wanted = np.split(-np.sqrt(left), [len(rows)])
        # Where a volatility all but vanishes, the clock may not tell two rows apart.
        roots, distinct = np.unique(roots, return_index=True)
        nearest, weights = nearest_rows(roots, min(wanted.item(), roots[-1]))
        return _Blend(rows[distinct][nearest], weights)

    @property
    def _nodes(self) -> Array:
        """The factor's nodes, which all rows share."""
        _, nodes, *_ = self.rows[0].grids
        return nodes

    def thinned(self) -> "RowTable":
        return self._replace(is_thinned=True)

    def variables(self, factors: tuple[str, ...]) -> dict[str, object]:
        over, pick = ("time", *factors), slice(None) if factors else 0
        shapes = np.array([row.layers.shape[1:] for row in self.rows], np.int32)
        kind = max((row.layers for row in self.rows), key=np.size).dtype
        variables: dict[str, object] = {
            "time": ("time", self.times),
            **{name: (name, self._nodes) for name in factors},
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
    def restored(
        cls, data: xr.Dataset, factors: tuple[str, ...], ends: Array, profile: Profile | None
    ) -> "RowTable":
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
            ValueRow(time, tuple(next(grids) for _ in shape), part.reshape(layers, *shape))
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
        return cls(rows, axes, trend, level, ends, held, unused, feedback, tracking, profile)


def _along_factor(nodes: Array, table: Array, y: Array) -> Array:
    """Interpolate the columns of `table`; on a few nodes, which are regimes, pick the row."""
    if len(nodes) < STENCIL:
        return table[nodes.searchsorted(y).clip(max=len(nodes) - 1)]
    points = y.clip(nodes[0], nodes[-1])[:, None]
    return np.column_stack([interpolate((nodes,), column.copy(), points)[0] for column in table.T])
