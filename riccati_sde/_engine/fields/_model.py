"""An equation with any fields as a model."""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, Attributes, Remark, as_span, as_starts
from ...equations import (
    LAST_STRETCH,
    SDE,
    STRATONOVICH,
    LinearSDE,
    Pair,
    Survey,
    Variation,
    backward_noise,
    survey,
)
from ...noise import NoiseGrid
from ...schemes import select_for_fields
from .._distances import entry_sizes
from .._model import Model
from .._options import RunOptions
from .._problem import Problem, as_problem
from ..steppers import Stepper
from ._stepper import FieldStepper

_SIGNALS = 4  # mixtures of a field's entries, in which its changes with time are looked for
_WATCHED_STATES = 8  # A change may show at some states alone.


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
        return FieldStepper(self.survey, self.scheme, grid)

    def variation(self, tol: float) -> Variation:
        return self._outline().variation(tol) if self.survey.uses_time else super().variation(tol)

    def doubt(self, grid: NoiseGrid) -> Remark | None:
        return self._outline().doubt(grid) if self.survey.uses_time else None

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

    @cached_property
    def _watched(self) -> Array:
        states = self.survey.states
        return states[:, :: len(states.T) // _WATCHED_STATES]

    def _outline(self) -> Problem:
        """Return a linear equation whose offsets change with time where these fields do."""
        fields, states = self.survey.fields, self._watched
        mixing = np.random.default_rng(0).uniform(
            0.5, 1.5, (self.noises + 1, _SIGNALS, states.size)
        )

        @lru_cache(1 << 14)
        def signals(t: float) -> Array:
            with np.errstate(all="ignore"):
                values = np.array(fields.all(t, states)) / fields.units
            for name, value in zip(fields.equation._names, values, strict=True):
                if not np.isfinite(value).all(axis=0).any():
                    raise ValueError(f"{name} at t = {fields.direction * t:.6g} must be finite.")
            values = np.nan_to_num(values, posinf=0, neginf=0).reshape(len(values), -1, 1)
            return (mixing @ values)[..., 0] / states.size

        noise = [lambda t: signals(t)[1:].sum(axis=0)] if self.noises else None
        outline = LinearSDE(None, drift_offset=lambda t: signals(t)[0], diffusion_offsets=noise)
        return as_problem(outline, np.ones(_SIGNALS), self.span, RunOptions(seed=0))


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
