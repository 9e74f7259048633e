"""A factor market as numbers alone. It is what a hedge stores, and what simulations step.

A simulation thus calls none of the user's functions: it is the same eagerly, lazily, from threads
and in a new process.
"""

from dataclasses import dataclass, fields
from functools import partial

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.special import ndtr

from ...._base import EPSILON, Array, as_array, time_rounding
from .._protocol import Simulator, Traded
from .._square_root import quadratic_exponential
from ._profile import TableProfile
from ._tabulation import EVEN_CELLS, TableRow, is_marker

# The steps are of weak order 1 or 2; they take at least this many to the maturity, and to the
# factor's fastest time scale.
_LEAST_STEPS, _STEPS_PER_REVERSION, _MOST_STEPS = 128, 8, 2**14
# A step over uneven cells takes their mean, if the cell at its middle is further from that than
# this share. Below it, the difference is that of the step's own error in a smooth market.
_NOTICED = 5e-3
_MANY_UNEVEN = 64  # With fewer uneven cells, a step without a jump may miss by more in proportion.
_STORED_NAMES = {"boundaries": "walls"}  # Other fields are stored under their own names.
_DIMS = {
    "times": ("market_time",),
    "nodes": ("market_node",),
    "coefficients": ("market_time", "market_coefficient", "market_node"),
    "generator": ("market_regime", "market_regime_col"),
    "boundaries": ("market_end",),
}


@dataclass(frozen=True, eq=False)
class TabulatedMarket(Traded):
    factors = ("factor",)
    assets = np.arange(1)

    spot: float
    rate: float
    dividend: float
    factor: float  # at time 0
    times: Array  # from which each table of coefficients holds
    nodes: Array
    coefficients: Array  # (time, field of TableRow, node)
    generator: Array  # of the regimes; one zero for a diffusion
    boundaries: Array  # 1 for an end of the nodes that the factor cannot pass

    @property
    def start(self) -> Array:
        return np.array([0.0, self.factor])

    @property
    def _switches(self) -> bool:
        return len(self.generator) == len(self.nodes)

    def dynamics(self, maturity: float, steps: int) -> Simulator:
        speed = np.abs(self.generator).max()
        if not self._switches:
            near = np.clip(self.nodes.searchsorted(self.factor), 1, len(self.nodes) - 1)
            pull = TableRow(*self.coefficients.swapaxes(0, 1)).pull
            reversion = (pull[:, near] - pull[:, near - 1]) / np.diff(self.nodes)[near - 1]
            speed = np.abs(reversion[~is_marker(self.times)]).max()
        needed = np.clip(_STEPS_PER_REVERSION * speed * maturity, _LEAST_STEPS, _MOST_STEPS)
        step = self._switch if self._switches else self._diffuse
        rows = _StepRows(self.times, self.coefficients, maturity)
        return Simulator.halved(partial(step, rows), needed, steps)

    def profile(self, maturity: float) -> TableProfile | None:
        if len(self.times) == 1:
            return None
        growth = self.rate - self.dividend
        return TableProfile(self.times, self.nodes, self.coefficients, growth, maturity)

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        if value is None:
            raise ValueError(f"{name} is needed, as the hedge in a FactorMarket depends on it.")
        array = as_array(value, name)
        if self._switches and (strays := array[~np.isin(array, self.nodes)]).size:
            raise ValueError(f"{name} must be among {self.nodes.tolist()}, got {strays[0]:g}.")
        ends = self.nodes[[0, -1]]
        for side, end, is_boundary in zip((-1, 1), ends, self.boundaries, strict=True):
            if is_boundary and (strays := array[side * (array - end) > 0]).size:
                raise ValueError(f"{name} cannot pass {end:g} in this market, got {strays[0]:g}.")
        return [array]

    def note_on_factor(self, first: Array) -> str | None:
        places = np.interp([self.factor, *first.ravel()], self.nodes, np.arange(len(self.nodes)))
        gaps = np.abs(places[1:] - places[0])
        # A tenth of the nodes is about a deviation of a diffusion.
        allowed = 0 if self._switches else len(self.nodes) / 10
        if gaps.max() <= allowed:
            return None
        return (
            f"factors start at {first.flat[gaps.argmax()]:g}, but the hedge was made for "
            f"{self.factor:g}. Make the market from the first of them."
        )

    def variables(self) -> dict[str, object]:
        return {_stored_name(k): (_DIMS.get(k, ()), v) for k, v in vars(self).items()}

    @classmethod
    def restored(cls, data: xr.Dataset) -> "TabulatedMarket":
        names = [field.name for field in fields(cls)]
        given = [data[_stored_name(name)].transpose(*_DIMS.get(name, ())) for name in names]
        return cls(*(as_array(array, str(array.name))[()] for array in given))  # type: ignore

    def _switch(self, rows: "_StepRows", t: float, h: float, state: Array, W: Array) -> Array:
        """The regime has its exact law, and the price spends half of the step in each."""
        before = self.nodes.searchsorted(state[:, 1])
        thresholds = expm(self.generator * h).cumsum(axis=1)[before, :-1]
        after = np.sum(ndtr(W[:, 1:] / np.sqrt(h)) > thresholds, axis=1)
        row = rows.of_step(t, h)
        drift = (row.drift[before] + row.drift[after]) / 2
        variance = (row.variance[before] + row.variance[after]) / 2
        move = (drift - variance / 2) * h + np.sqrt(variance) * W[:, 0]
        return np.column_stack([state[:, 0] + move, self.nodes[after]])

    def _diffuse(self, rows: "_StepRows", t: float, h: float, state: Array, W: Array) -> Array:
        """Match the factor's first two moments to second order, without passing a boundary."""
        row, y = rows.of_step(t, h), state[:, 1]
        first_pull, _ = self._interpolated(row.pull, y)
        values, slopes = self._interpolated(np.array(row), y + h / 2 * first_pull)
        midway, reversion = TableRow(*values), TableRow(*slopes).pull
        mean = y + h * midway.pull
        deviation = np.sqrt(midway.spread * h) * np.exp(reversion * h / 2)
        shock = self._shock(mean, deviation, W[:, 1] / np.sqrt(h))
        rho = midway.correlation
        noise = rho * np.sqrt(h) * shock + np.sqrt(1 - rho**2) * W[:, 0]
        move = (midway.drift - midway.variance / 2) * h + np.sqrt(midway.variance) * noise
        ends = np.where(self.boundaries, self.nodes[[0, -1]], [-np.inf, np.inf])
        return np.column_stack([state[:, 0] + move, (mean + deviation * shock).clip(*ends)])

    def _interpolated(self, table: Array, points: Array) -> tuple[Array, Array]:
        """Return the values and the slopes at the points, of a table with the nodes last."""
        cells = (self.nodes.searchsorted(points) - 1).clip(0, len(self.nodes) - 2)
        gaps = points.clip(self.nodes[0], self.nodes[-1]) - self.nodes[cells]
        slopes = (np.diff(table) / np.diff(self.nodes)).take(cells, axis=-1)
        return table.take(cells, axis=-1) + slopes * gaps, slopes

    def _shock(self, mean: Array, deviation: Array, normal: Array) -> Array:
        """Return a draw of variance 1 that keeps the factor on its side of the nearer boundary."""
        if not self.boundaries.any():
            return normal
        gaps = np.array([mean - self.nodes[0], self.nodes[-1] - mean])
        below, above = np.where(self.boundaries[:, None], gaps, np.inf)
        side = np.where(below < above, 1, -1)
        gap = np.minimum(below, above).clip(EPSILON * np.ptp(self.nodes))
        relative = np.maximum(deviation / gap, EPSILON)
        return side * quadratic_exponential(relative**2, side * normal) / relative


class _StepRows:
    """Gives the coefficients for a step of a simulation, which thus passes over no event."""

    def __init__(self, times: Array, coefficients: Array, maturity: float) -> None:
        # A marker covers no time, so the cell that follows it takes its place.
        marks = is_marker(times)
        follows_marker = np.append(False, marks[:-1])
        self._cuts = np.append(times[~follows_marker], maturity)
        self._rows, self._coefficients = np.flatnonzero(~marks), coefficients
        is_even = np.isclose(np.diff(self._cuts) * EVEN_CELLS / maturity, 1)
        self._is_uneven = follows_marker[self._rows] | ~is_even
        self._starts_with_jump = np.append(False, (marks & follows_marker)[:-1])[self._rows]
        self._at_kinks = _NOTICED * max(_MANY_UNEVEN / max(self._is_uneven.sum(), 1), 1)

    def of_step(self, t: float, h: float) -> TableRow:
        times = [t, self._middle(t, h), t + h]
        first, middle, last = self._cuts[1:-1].searchsorted(times, "right")
        midway = TableRow(*self._coefficients[self._rows[middle]])
        cells = slice(first, last + 1)
        if first == last or not self._is_uneven[cells].any():
            return midway
        lengths = np.diff(self._cuts[first : last + 2].clip(t, t + h))
        table = TableRow(*self._coefficients[self._rows[cells]].swapaxes(0, 1))
        means = lengths / lengths.sum() @ table.additive()
        # A drift may pass through zero between the nodes, so it is measured by its largest value.
        sizes = TableRow(*np.abs(means))
        sizes = sizes._replace(
            drift=np.full_like(sizes.drift, sizes.drift.max()),
            pull=np.full_like(sizes.pull, sizes.pull.max()),
        )
        allowed = _NOTICED if self._starts_with_jump[first + 1 : last + 1].any() else self._at_kinks
        is_near = np.abs(means - midway.additive()) <= allowed * np.array(sizes)
        return midway if is_near.all() else TableRow.from_additive(means)

    def _middle(self, t: float, h: float) -> float:
        """Return the middle of a step, which often lies on the boundary between two cells.

        Its rounding then picks the cell, so this formula is part of what a seed means.
        """
        maturity = self._cuts[-1]
        steps, node = round(maturity / h), round(t / h)
        start = maturity * node / steps
        is_even = h == maturity / steps and abs(start - t) <= time_rounding(maturity)
        return (start if is_even else t) + h / 2


def _stored_name(field: str) -> str:
    return f"market_{_STORED_NAMES.get(field, field)}"
