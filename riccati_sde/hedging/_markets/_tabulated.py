"""A factor market as numbers alone. It is what a hedge stores, and what simulations step.

A simulation thus calls none of the user's functions: it is the same eagerly, lazily, from threads
and in a new process.
"""

from dataclasses import dataclass, fields

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.linalg import expm
from scipy.special import ndtr

from ..._base import Array, as_array
from ._protocol import Simulator, Traded
from ._square_root import quadratic_exponential

# The steps are of weak order 1 or 2; they take at least this many to the maturity, and to the
# factor's fastest time scale.
_LEAST_STEPS, _STEPS_PER_REVERSION, _MOST_STEPS = 128, 8, 2**14
_DIMS = {
    "times": ("market_time",),
    "nodes": ("market_node",),
    "coefficients": ("market_time", "market_coefficient", "market_node"),
    "generator": ("market_regime", "market_regime_col"),
    "walls": ("market_end",),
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
    # (time, 5, node): the price's drift and variance, the factor's, and their correlation
    coefficients: Array
    generator: Array  # of the regimes; one zero for a diffusion
    walls: Array  # 1 for an end of the nodes that the factor cannot pass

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
            pull = np.diff(self.coefficients[:, 2]) / np.diff(self.nodes)
            speed = np.abs(pull[:, near - 1]).max()
        needed = np.clip(_STEPS_PER_REVERSION * speed * maturity, _LEAST_STEPS, _MOST_STEPS)
        return Simulator.halved(self._switch if self._switches else self._diffuse, needed, steps)

    def as_factor(self, value: ArrayLike | None, name: str) -> list[Array]:
        if value is None:
            raise ValueError(f"{name} is needed, as the hedge in a FactorMarket depends on it.")
        array = as_array(value, name)
        if self._switches and (strays := array[~np.isin(array, self.nodes)]).size:
            raise ValueError(f"{name} must be among {self.nodes.tolist()}, got {strays[0]:g}.")
        for side, end, is_wall in zip((-1, 1), self.nodes[[0, -1]], self.walls, strict=True):
            if is_wall and (strays := array[side * (array - end) > 0]).size:
                raise ValueError(f"{name} cannot pass {end:g} in this market, got {strays[0]:g}.")
        return [array]

    def note_on_factor(self, first: Array) -> str | None:
        places = np.interp([self.factor, *first.ravel()], self.nodes, np.arange(len(self.nodes)))
        gaps = np.abs(places[1:] - places[0])
        # A tenth of the nodes is about a deviation of a diffusion.
        if gaps.max() <= (not self._switches) * len(self.nodes) / 10:
            return None
        return (
            f"factors start at {first.flat[gaps.argmax()]:g}, but the hedge was made for "
            f"{self.factor:g}. Make the market from the first of them."
        )

    def variables(self) -> dict[str, object]:
        return {f"market_{k}": (_DIMS.get(k, ()), v) for k, v in vars(self).items()}

    @classmethod
    def restored(cls, data: xr.Dataset) -> "TabulatedMarket":
        names = [field.name for field in fields(cls)]
        given = [data[f"market_{name}"].transpose(*_DIMS.get(name, ())) for name in names]
        return cls(*(as_array(array, str(array.name))[()] for array in given))  # type: ignore

    def _table(self, time: float) -> Array:
        return self.coefficients[self.times.searchsorted(time, "right") - 1]

    def _switch(self, t: float, h: float, state: Array, W: Array) -> Array:
        """The regime has its exact law, and the price spends half of the step in each."""
        before = self.nodes.searchsorted(state[:, 1])
        thresholds = expm(self.generator * h).cumsum(axis=1)[before, :-1]
        after = np.sum(ndtr(W[:, 1:] / np.sqrt(h)) > thresholds, axis=1)
        table = self._table(t + h / 2)[:2]
        drift, variance = (table[:, before] + table[:, after]) / 2
        move = (drift - variance / 2) * h + np.sqrt(variance) * W[:, 0]
        return np.column_stack([state[:, 0] + move, self.nodes[after]])

    def _diffuse(self, t: float, h: float, state: Array, W: Array) -> Array:
        """Match the factor's first two moments to second order, without passing a wall."""
        table, y = self._table(t + h / 2), state[:, 1]
        slopes = np.diff(table) / np.diff(self.nodes)

        def at(points: Array, rows: slice) -> tuple[Array, Array]:
            cells = (self.nodes.searchsorted(points) - 1).clip(0, len(self.nodes) - 2)
            gaps = points.clip(self.nodes[0], self.nodes[-1]) - self.nodes[cells]
            slope = slopes[rows].take(cells, axis=1)
            return table[rows].take(cells, axis=1) + slope * gaps, slope

        (drift, variance, pull, spread, rho), slope = at(
            y + h / 2 * at(y, slice(2, 3))[0][0], slice(5)
        )
        mean, normal = y + h * pull, W[:, 1] / np.sqrt(h)
        deviation = np.sqrt(spread * h) * np.exp(slope[2] * h / 2)
        shock = normal
        if self.walls.any():
            gaps = np.where(
                self.walls[:, None], [[1], [-1]] * (mean - self.nodes[[0, -1], None]), np.inf
            )
            side = np.where(gaps[0] < gaps[1], 1, -1)
            gap = gaps.min(axis=0).clip(np.finfo(float).eps * np.ptp(self.nodes))
            relative = np.maximum(deviation / gap, np.finfo(float).eps)
            shock = side * quadratic_exponential(relative**2, side * normal) / relative
        noise = rho * np.sqrt(h) * shock + np.sqrt(1 - rho**2) * W[:, 0]
        move = (drift - variance / 2) * h + np.sqrt(variance) * noise
        ends = np.where(self.walls, self.nodes[[0, -1]], [-np.inf, np.inf])
        return np.column_stack([state[:, 0] + move, (mean + deviation * shock).clip(*ends)])
