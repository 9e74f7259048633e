"""What both kinds of factor share. A path's values are x, the outputs and the factor."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache, partial
from typing import NamedTuple

import numpy as np

from ..._base import Array, Attributes, Span, Starts
from ...equations import LinearSDE, System, Variation
from ...noise import NoiseGrid
from .._model import Model
from .._observer import Observer, Tally
from .._options import RunOptions
from .._problem import Problem, as_problem
from ..steppers import Stepper, columns_in_blocks, matrices_by_path

_CACHED_TIMES = 4096  # A scan asks for one coefficient after another, at the same times.


class Frozen(NamedTuple):
    """What acts on z: the square M_k, with last rows of zeros; the cost's weight; the outputs."""

    matrices: Array
    weight: Array
    outputs: Array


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
    def terminal(self, y: Array) -> Array:
        """Return the weight on z at the end."""

    def outline(self, starts: Starts) -> Problem:
        """Return an ordinary equation that changes with time, and as fast, where this one does."""
        shares = np.sqrt(2.0 + np.arange(len(self.likely)))  # Unequal, so that nothing cancels.

        @lru_cache(_CACHED_TIMES)
        def mixed(t: float) -> Array:
            return np.tensordot(shares / shares.sum(), self.at(t, self.likely).matrices, 1)

        def part(k: int, columns: slice | int, t: float) -> Array:
            return mixed(t)[k, :-1, columns]

        count = len(mixed(self.span[0]))
        linear, offsets = (
            [
                partial(part, k, columns) if self.varies else part(k, columns, self.span[0])
                for k in range(count)
            ]
            for columns in (slice(-1), -1)
        )
        equation = LinearSDE(
            linear[0],
            linear[1:],
            calculus="ito",
            drift_offset=offsets[0],
            diffusion_offsets=offsets[1:],
        )
        return as_problem(equation, starts, self.span, RunOptions(seed=0, method="magnus-sharp"))


class Outline:
    """Makes the outline when it is first needed. It stays behind when a run is sent away."""

    def __init__(self, source: Modulated, starts: Starts) -> None:
        self._source, self._starts = source, starts

    @cached_property
    def problem(self) -> Problem:
        return self._source.outline(self._starts)

    def __getstate__(self) -> dict[str, object]:
        return {"_source": self._source, "_starts": self._starts}


@dataclass(frozen=True)
class ModulatedModel(Model):
    """`tol` concerns x alone, which is the first `states` rows."""

    source: Modulated
    states: int
    outline: Outline

    @property
    def varies(self) -> bool:
        return self.source.varies

    @property
    def system(self) -> System:
        return self.outline.problem.system

    def variation(self, tol: float) -> Variation:
        return self.outline.problem.variation(tol)

    def rates(self, times: Array) -> Array:
        return self.outline.problem.rates(times)

    def sizes(self, times: Array, magnitude: Array, peak: Array, tol: float) -> Array:
        sizes, x = np.full_like(magnitude, np.inf), np.s_[:, : self.states]
        sizes[x] = self.outline.problem.sizes(times, magnitude[x], peak[x], tol)
        return sizes

    def attributes(self) -> Attributes:
        return {"calculus": "ito"}


def with_outputs(source: Modulated, starts: Starts, y: Array) -> Starts:
    """Append the outputs and the factor, whose one value is in `y`, to the starts of x."""
    x, matrix = starts.values[..., 0], source.at(source.span[0], y).outputs[0]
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
