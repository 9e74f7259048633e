"""An equation with its start and span, checked once, from which runs are made."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ._base import PER_PATH_ADVICE, Starts, as_count, as_span, as_starts
from ._stepping._cost import Cost
from ._stepping._direct import DirectStepper
from ._stepping._run import Job
from ._stepping._series import SeriesStepper
from ._stepping._stepper import Stepper
from .equations._system import System, as_equation
from .noise._grid import NoiseGrid, Saves
from .schemes import Analysis
from .schemes._methods import METHODS

_PROBED_NODES = 256


@dataclass(frozen=True)
class Problem:
    system: System
    initial: Starts
    span: tuple[float, float]

    @property
    def is_complex(self) -> bool:
        return self.system.structure.is_complex or self.initial.values.dtype.kind == "c"

    def job(
        self, scheme: Analysis, grid: NoiseGrid, save: Any = "end", cost: Cost | None = None
    ) -> Job:
        method = METHODS[scheme.method]
        stepper: Stepper
        if method.terms is None:
            stepper = DirectStepper(self.system, grid, scheme.order, self.is_complex)
        else:
            stepper = SeriesStepper(self.system, grid, method, scheme.order, self.is_complex)
        saves, noisy_poles = Saves(save, grid), self.system.structure.has_quadratic_noise
        return Job(stepper, self.initial, saves, self.system.is_riccati, cost, noisy_poles)


def as_problem(equation: Any, initial: Any, t_span: Any, steps: Any = None) -> Problem:
    """Check the inputs. Coefficients are also probed at the inner nodes of `steps` steps."""
    checked, span = as_equation(equation), as_span(t_span)
    start = as_starts(initial, "initial")
    wanted, given = checked._state_shape(sum(span) / 2, start.shape), start.given_shape
    if wanted != start.shape and not (checked._is_riccati and (1, *given) == wanted):
        raise ValueError(
            f"initial must have {wanted[0]} rows and {wanted[1]} columns to fit the coefficients, "
            f"got shape {given}. Nothing is broadcast; to {PER_PATH_ADVICE}"
        )
    start = replace(start, values=start.values.reshape(-1, *wanted))
    nodes = None
    if steps is not None and 1 < (count := as_count(steps, "steps")) <= _PROBED_NODES:
        nodes = span[0] + (span[1] - span[0]) * np.arange(1, count) / count
    return Problem(System(checked, start.shape, span, nodes), start, span)
