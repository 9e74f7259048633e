"""What both kinds of factor share. A path's values are x, the outputs and the factor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ..._base import Array, Attributes, Matrix, Span, Starts
from ..._numerics import Signals, probe_times
from ...equations import feeding_terms, mean_couplings, natural_units, rates
from ...noise import NoiseGrid
from .._distances import entry_sizes
from .._model import Model
from .._observer import Observer, Tally
from ..steppers import Stepper, columns_in_blocks, matrices_by_path

_PROBES = 32  # times at which the sizes of the coefficients are taken


class Frozen(NamedTuple):
    """What acts on z: the square M_k, with last rows of zeros, and the cost's weight."""

    matrices: Array
    weight: Array


class Modulated(ABC):
    """dx = sum_k M_k(t, y) z dW_k in Ito's sense, with z = (x, 1) and dW_0 = dt.

    Every array has a first axis over the factor's values y. `likely` are some that it may well
    take, and `varies` tells whether anything depends on t.
    """

    span: Span
    likely: Array
    varies: bool
    has_cost: bool

    @abstractmethod
    def at(self, t: float, y: Array) -> Frozen: ...

    @abstractmethod
    def outputs(self, t: float, y: Array) -> Array:
        """Return the matrix that takes z to what is reported beside x."""

    @abstractmethod
    def terminal(self, y: Array) -> Array:
        """Return the weight on z at the end."""

    @abstractmethod
    def signals(self) -> Signals | None:
        """Return numbers that change with time where the coefficients or the weights do."""


class MeanLifts:
    """A mean of the matrices over the likely factors, which shows how fast x changes."""

    is_sparse = is_riccati = is_quadratic = False
    rounding: Array | None = None

    def __init__(self, source: Modulated, starts: Starts) -> None:
        self._source, self.span, self.varies = source, source.span, source.varies
        self.shape, self.size = starts.shape, starts.shape[0] + 1
        samples = self.as_written(probe_times(self.span, _PROBES))
        start = abs(starts.values).max(axis=0)
        self.units = natural_units(mean_couplings([samples], self.span), start)

    def as_written(self, times: Array) -> list[Matrix]:
        source, times = self._source, times if self.varies else np.array(self.span[:1])
        # Unequal shares keep the factors from cancelling.
        shares = np.sqrt(2.0 + np.arange(len(source.likely)))
        matrices = np.array([source.at(t, source.likely).matrices for t in times.tolist()])
        return list(np.einsum("y,tykab->ktab", shares / shares.sum(), matrices))


@dataclass(frozen=True)
class ModulatedModel(Model):
    """`tol` concerns x alone, which is the first `states` rows."""

    source: Modulated
    states: int
    lifts: MeanLifts

    @property
    def varies(self) -> bool:
        return self.source.varies

    def signals(self) -> Signals | None:
        return self.source.signals()

    def rates(self, times: Array) -> Array:
        return rates(self.lifts, times)

    def sizes(self, times: Array, magnitude: Array, peak: Array, tol: float) -> Array:
        sizes, x = np.full_like(magnitude, np.inf), np.s_[:, : self.states]
        terms = feeding_terms(self.lifts, times, magnitude[x])
        sizes[x] = entry_sizes(magnitude[x], peak[x], terms, tol)
        return sizes

    def attributes(self) -> Attributes:
        return {"calculus": "ito"}


def with_outputs(source: Modulated, starts: Starts, y: Array) -> Starts:
    """Append the outputs and the factor, whose one value is in `y`, to the starts of x."""
    x, matrix = starts.values[..., 0], source.outputs(source.span[0], y)[0]
    rows = np.column_stack([x, x @ matrix[:, :-1].T + matrix[:, -1], np.full(len(x), y[0])])
    return replace(starts, values=rows[..., None], given_shape=rows.shape[1:])


class ModulatedStepper(Stepper):
    """Below the values, a state has the cost so far, and then `hidden` rows that start at zero."""

    hidden = 0
    is_complex = False

    def start(self, values: Array, blocks: int) -> Array:
        return columns_in_blocks(np.pad(values, ((0, 0), (0, 1 + self.hidden), (0, 0))), blocks)

    def read(self, snapshots: Array) -> Array:
        return matrices_by_path(snapshots[:, :, :, :-1])


@dataclass(frozen=True)
class CarriedCost(Observer):
    """The cost that the kernel sums, since its rate depends on the factor."""

    least_steps: float = 1
    name = "cost"
    finest_tolerance = 1e-3  # as for a cost without a factor

    def tally(self, grid: NoiseGrid, first: int, last: int) -> Tally:
        return partial(_read_cost, grid.steps)


def _read_cost(steps: int, states: Array, node: int, total: Array) -> None:
    if node + states.shape[1] > steps:
        total += states[:, -1, 0, -1]
