"""An equation with any fields as a model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, Attributes, as_span, as_starts
from ..._numerics import Signals
from ...equations import (
    LAST_STRETCH,
    SDE,
    STRATONOVICH,
    Pair,
    Survey,
    backward_noise,
    field_signals,
    survey,
)
from ...noise import NoiseGrid
from ...schemes import select_for_fields
from .._distances import entry_sizes
from .._model import Model
from .._options import RunOptions
from ..steppers import Stepper
from ._stepper import FieldStepper


@dataclass(frozen=True)
class FieldProblem(Model):
    survey: Survey

    @property
    def direction(self) -> int:
        return self.survey.fields.direction

    @property
    def is_complex(self) -> bool:
        return self.survey.fields.is_complex

    @property
    def pairs(self) -> frozenset[Pair]:
        return self.survey.pairs

    def with_method(self, method: str, order: float | None) -> Self:
        return replace(self, scheme=select_for_fields(self.survey, method, order))

    def stepper(self, grid: NoiseGrid) -> Stepper:
        return FieldStepper(self.survey, self.scheme, self.for_reading_at_nodes(grid))

    def signals(self) -> Signals | None:
        found = self.survey
        return field_signals(found.fields, found.states, self.span) if found.uses_time else None

    def rates(self, times: Array) -> Array:
        return np.full(len(times), self.survey.rate)

    def sizes(self, times: Array, magnitude: Array, peak: Array, tol: float) -> Array:
        terms = np.zeros_like(magnitude)
        # A magnitude is no state that the paths visit, so a field may refuse it.
        with np.errstate(all="ignore"), suppress(Exception):
            for t, state, found in zip(times, magnitude, terms, strict=True):
                elapsed, y = t - self.span[0], state.reshape(-1, 1).astype(self.survey.states.dtype)
                duration = elapsed / (1 + self.survey.rate * elapsed)
                for back in LAST_STRETCH:
                    for k, value in enumerate(self.survey.fields.all(t - back * elapsed, y)):
                        inflow = duration ** (0.5 if k else 1) * abs(value).reshape(state.shape)
                        np.fmax(found, np.nan_to_num(inflow, posinf=0), out=found)
        return entry_sizes(magnitude, peak, terms, tol)

    def state_units(self) -> Array:
        return self.survey.fields.units.reshape(self.starts.shape)

    def attributes(self) -> Attributes:
        equation = self.survey.fields.equation
        attrs: Attributes = {"calculus": equation.calculus or STRATONOVICH}
        return attrs | {"domain": equation.domain} if equation.domain else attrs


def as_field_problem(
    equation: SDE, initial: ArrayLike, t_span: ArrayLike, options: RunOptions
) -> FieldProblem:
    """Check the inputs, and choose the scheme."""
    span, starts = as_span(t_span, either_way=True), as_starts(initial, "initial")
    found = survey(equation, starts, span)
    if (direction := found.fields.direction) < 0 and found.noise != "none":
        raise backward_noise(span)
    scheme = select_for_fields(found, options.method, options.order)
    span = direction * span[0] + 0.0, direction * span[1] + 0.0
    return FieldProblem(starts, span, found.fields.noises, scheme, found)
