"""A linear or Riccati equation as a model."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from .._base import PER_PATH_ADVICE, Array, Attributes, Remark, Starts, as_span, as_starts
from ..equations import STRATONOVICH, Equation, System, Variation, as_equation, scan
from ..noise import NoiseGrid
from ..schemes import METHODS, select
from ._distances import entry_sizes
from ._model import Model
from ._options import RunOptions
from .steppers import DirectStepper, SeriesStepper, Stepper, variation_doubt

_PROBED_NODES = 256  # Up to so many steps, a fault at one of the nodes is worth looking for.
_SCANNED_TIMES = 2048  # a millisecond or two of a plain function
_MOST_PANELS = 1 << 15  # a few seconds of it


@dataclass(frozen=True)
class Problem(Model):
    system: System

    @property
    def is_riccati(self) -> bool:
        return self.system.is_riccati

    @property
    def has_poles(self) -> bool:
        return self.system.structure.is_quadratic

    @property
    def has_noisy_poles(self) -> bool:
        return self.system.structure.has_quadratic_noise

    @property
    def direction(self) -> int:
        return self.system.direction

    @property
    def varies(self) -> bool:
        return self.system.varies

    @property
    def is_complex(self) -> bool:
        return self.system.structure.is_complex or self.starts.values.dtype.kind == "c"

    def stepper(self, grid: NoiseGrid) -> Stepper:
        method, order = METHODS[self.scheme.method], self.scheme.order
        if method.terms is None:
            return DirectStepper(self.system, grid, order, self.is_complex)
        return SeriesStepper(self.system, grid, method, order, self.is_complex)

    def variation(self, tol: float) -> Variation:
        return scan(self.system, _SCANNED_TIMES, tol, _MOST_PANELS)

    def rates(self, times: Array) -> Array:
        return self.system.rates(times)

    def sizes(self, times: Array, magnitude: Array, peak: Array, tol: float) -> Array:
        return entry_sizes(magnitude, peak, self.system.terms(times, magnitude), tol)

    def attributes(self) -> Attributes:
        return {"calculus": self.system.equation.calculus or STRATONOVICH}

    def doubt(self, grid: NoiseGrid) -> Remark | None:
        return variation_doubt(self.system, grid)


def as_problem(
    equation: Equation, initial: ArrayLike | Starts, t_span: ArrayLike, options: RunOptions
) -> Problem:
    """Check the inputs, and choose the scheme."""
    equation, span = as_equation(equation), as_span(t_span, either_way=True)
    starts = initial if isinstance(initial, Starts) else as_starts(initial, "initial")
    shape, given = equation._state_shape(sum(span) / 2, starts.shape), starts.given_shape
    if shape != starts.shape and not (equation._is_riccati and (1, *given) == shape):
        raise ValueError(
            f"initial must have {shape[0]} rows and {shape[1]} columns to fit the coefficients, "
            f"got shape {given}. Nothing is broadcast; to {PER_PATH_ADVICE}"
        )
    starts, nodes = replace(starts, values=starts.values.reshape(-1, *shape)), None
    if isinstance(steps := options.steps, np.ndarray):
        nodes = (
            steps[(min(span) < steps) & (steps < max(span))]
            if len(steps) <= _PROBED_NODES
            else None
        )
    elif steps is not None and 1 < steps <= _PROBED_NODES:
        nodes = span[0] + (span[1] - span[0]) * np.arange(1, steps) / steps
    system = System(equation, shape, span, nodes, abs(starts.values).max(axis=0))
    return Problem(
        starts, system.span, system.noises, select(system, options.method, options.order), system
    )
