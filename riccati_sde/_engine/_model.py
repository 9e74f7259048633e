"""What the engine runs: something that can be stepped, with its starts, span and scheme."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from .._base import Array, Attributes, Remark, Span, Starts
from .._numerics import Signals, Variation, scan
from ..equations import Pair
from ..noise import FINEST_LEVEL, NoiseGrid
from ..schemes import Analysis
from ._distances import entry_sizes
from ._options import RunOptions
from .steppers import CallbackStepper, StepFunction, Stepper, reading_times, variation_remark

_UNKNOWN_TERMS = 1e-3  # of an entry's peak, where a model cannot tell a decay from a crossing


class Steps(NamedTuple):
    """A grid, the relative error to expect on it, and any remarks; also the model that takes it.

    An `audit` takes the values and their times after the run, and may remark on them.
    """

    grid: NoiseGrid
    error: float
    remarks: list[Remark | None]
    model: "Model | None" = None
    audit: Callable[[Array, Array], Remark | None] | None = None


class Solved(NamedTuple):
    """The arrays of a scheme that chose its steps as it took them."""

    arrays: dict[str, Array]
    times: Array
    steps: int
    error: float
    scheme: Analysis | None = None  # if it is not the model's


@dataclass(frozen=True)
class Model(ABC):
    """The user's state is the model's plus `level`, and `tol` is relative to the user's."""

    starts: Starts
    span: Span
    noises: int
    scheme: Analysis
    level: Array | float = field(default=0.0, kw_only=True)

    @property
    def is_riccati(self) -> bool:
        return False

    @property
    def has_poles(self) -> bool:
        return False

    @property
    def has_noisy_poles(self) -> bool:
        return False

    @property
    def direction(self) -> int:
        """-1 if the user's time is -t, so that `span` increases for a backward run too."""
        return 1

    @property
    def varies(self) -> bool:
        return True

    @abstractmethod
    def stepper(self, grid: NoiseGrid) -> Stepper: ...

    def suited_to(self, options: RunOptions, is_observed: bool) -> Self:
        """Return the model with any scheme that "auto" prefers for these steps or this `tol`."""
        return self

    def deepened(self, options: RunOptions) -> Self | None:
        """Return the model with a dearer step, if "auto" may take that where it proves faster."""
        return None

    def as_reference(self) -> Self:
        """Return the model for a fine run, against which the error of coarse ones is measured.

        A scheme that halves its own steps must do so more strictly there, or both runs would take
        the same inner steps.
        """
        return self

    def metered(self, meter: Callable[[int], None]) -> Self:
        """Return the model for a pilot, which tells `meter` the entries in each call of a field."""
        return self

    @property
    def roughness(self) -> str | None:
        """What lowers the scheme's order, as a noun for a message: "a kink in a field"."""
        return None

    def shortcut(self, options: RunOptions) -> Steps | Solved | None:
        """Return what meets `tol` without a pilot, if anything does."""
        return None

    def signals(self) -> Signals | None:
        """Return numbers that change with time where the coefficients do, unless none does."""
        return None

    def variation(self, tol: float) -> Variation:
        """Return what a scan finds of the coefficients' changes, as far as matters for `tol`."""
        return scan(self.signals(), self.span, tol, finest=2.0**-FINEST_LEVEL)

    def for_reading_at_nodes(self, grid: NoiseGrid) -> NoiseGrid:
        """Return the grid for a scheme that reads the coefficients on the ends of its steps."""
        if (signals := self.signals()) is None:
            return grid
        first, last = reading_times(grid, np.array([0, grid.steps]), signals.values)[0]
        return grid.read_within((first, last))

    def rates(self, times: Array) -> Array:
        """Return roughly how fast the state changes, against its size, at each time."""
        return np.zeros(len(times))

    def own_rates(self, starts: Array) -> tuple[float, float]:
        """Return the rate that the steps must follow at the fastest of `starts`, and later on."""
        return 0.0, 0.0

    def sizes(self, times: Array, magnitude: Array, peak: Array, tol: float) -> Array:
        """Return what errors are relative to; the arrays are over (time, row, col)."""
        return entry_sizes(magnitude, peak, _UNKNOWN_TERMS * peak, tol)

    def state_units(self) -> Array:
        """Return a natural unit for each entry of the state, over (row, col)."""
        return np.ones(self.starts.shape)

    def attributes(self) -> Attributes:
        return {}

    def remark_on(self, grid: NoiseGrid, is_observed: bool = False) -> Remark | None:
        """Say why steps that the caller chose cannot follow the coefficients."""
        return variation_remark(self.signals(), grid, self.harmful_jumps)

    def harmful_jumps(self, jumps: Array) -> Array:
        """Return those jumps of the signals that the paths meet."""
        return jumps


@dataclass(frozen=True)
class StepModel(Model):
    """y <- step(t, h, y, integrals), with the paths on the first axis of y.

    `integrals.A` holds the areas of `pairs`, and is None without them.
    """

    step: StepFunction
    pairs: list[Pair] | None = None
    is_complex: bool = False

    def stepper(self, grid: NoiseGrid) -> Stepper:
        shape, order = self.starts.given_shape, self.scheme.order
        return CallbackStepper(self.step, shape, grid, self.pairs, order, self.is_complex)


def step_model(
    step: StepFunction, starts: Starts, span: Span, noises: int, pairs: list[Pair] | None = None
) -> StepModel:
    """Return the model of a Python function, which gets the areas of a scheme of order 1."""
    scheme = Analysis("general" if pairs else "commuting", "own", 1.0, "The caller gave the step.")
    return StepModel(starts, span, noises, scheme, step, pairs, starts.values.dtype.kind == "c")
