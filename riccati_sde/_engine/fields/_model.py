"""An equation with any fields as a model."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, Attributes, as_span, as_starts
from ..._numerics import GOLDEN_RATIO, Signals, scan
from ...equations import (
    LAST_STRETCH,
    MOST_UNKNOWNS,
    SDE,
    STRATONOVICH,
    Pair,
    Survey,
    backward_noise,
    fastest_rates,
    field_signals,
    in_words,
    survey,
)
from ...noise import NoiseGrid
from ...schemes import select_for_fields
from .._distances import entry_sizes
from .._model import Model, Solved
from .._options import RunOptions
from .._tolerance import require_reachable, saved_times
from ._noiseless import follow_fields
from ._stability import needs_implicit
from ._stepper import FieldStepper

_STRICTER = 4.0  # The inner steps of a reference are so many times shorter.
_STIFF = 2000.0  # rate times span; below it, tol can afford explicit steps
_UNSTABLE = "Explicit steps of this length would lose paths, so the drift is stepped implicitly."
_FASTER = "The drift is stiff, and implicit steps met tol at the least cost in a pilot."


@dataclass(frozen=True)
class FieldProblem(Model):
    """A scheme that halves its own steps asks `strictness` times more of them than usual."""

    survey: Survey
    strictness: float = 1.0
    shows_overshoot: bool = False  # If so, results are not projected on the domain.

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

    def stepper(self, grid: NoiseGrid) -> FieldStepper:
        grid = self.for_reading_at_nodes(grid)
        return FieldStepper(self.survey, self.scheme, grid, self.strictness, self.shows_overshoot)

    def as_reference(self) -> Self:
        return replace(self, strictness=_STRICTER)

    def metered(self, meter: Callable[[int], None]) -> Self:
        fields = replace(self.survey.fields, meter=meter)
        # Two grids that are far too coarse may both leave the domain, and so agree on its edge.
        return replace(self, survey=replace(self.survey, fields=fields), shows_overshoot=True)

    @property
    def roughness(self) -> str | None:
        if self.survey.fields.domain:
            return "paths that may reach the boundary of the domain"
        return "a kink in a field" if self.survey.kinked else None

    def suited_to(self, options: RunOptions, is_observed: bool) -> Self:
        if options.tol is not None:
            # If collocation fails at a jump in the drift, so would the Lie series' inner steps.
            may_slide = options.is_automatic and not self.noises and self.survey.kinked
            return self.with_method("runge-kutta", None) if may_slide else self
        if not (implicit := self._implicit(options, _UNSTABLE)):
            return self
        grid = options.grid(self.noises, self.span, options.steps)
        return implicit if needs_implicit(self, implicit, grid) else self

    def deepened(self, options: RunOptions) -> Self | None:
        is_stiff = self.survey.rate * (self.span[1] - self.span[0]) > _STIFF
        return self._implicit(options, _FASTER) if is_stiff else None

    def _implicit(self, options: RunOptions, why: str) -> Self | None:
        """Return the model with implicit steps, if "auto" is free to take them."""
        if not options.is_automatic or self.survey.coupling.unknowns > MOST_UNKNOWNS:
            return None
        return replace(self, scheme=select_for_fields(self.survey, "implicit", None, why))

    def shortcut(self, options: RunOptions) -> Solved | None:
        is_too_large = self.survey.coupling.unknowns > MOST_UNKNOWNS
        if self.noises or is_too_large or not (options.is_automatic or options.method == "radau"):
            return None
        tol, times = options.tol or 0.0, saved_times(self, options)
        variation = scan(self.signals(), self.span, tol)
        require_reachable(tol, variation.unresolved)
        paths = options.count_paths(self.starts)
        return follow_fields(self, variation, None if options.saves_all else times, tol, paths)

    def signals(self) -> Signals | None:
        found = self.survey
        return field_signals(found.fields, found.states, self.span) if found.uses_time else None

    def rates(self, times: Array) -> Array:
        return np.full(len(times), self.survey.rate)

    def own_rates(self, starts: Array) -> tuple[float, float]:
        fields, states = self.survey.fields, self.survey.states
        early, late = self.span[0] + np.ptp(self.span) * np.array([1e-3, GOLDEN_RATIO % 1])
        first = starts.reshape(len(starts), -1).T.astype(states.dtype)
        last = states[:, -len(states.T) // 8 :]  # The rough paths end with these.
        fastest = np.fmax.reduce(fastest_rates(fields, early, first))
        return float(fastest), float(np.median(fastest_rates(fields, late, last)))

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
        # On paths that have diverged, a field is so large that any error would pass for rounding.
        terms = np.minimum(terms, peak.max(axis=(1, 2), keepdims=True))
        return entry_sizes(magnitude, peak, terms, tol)

    def state_units(self) -> Array:
        return self.survey.fields.units.reshape(self.starts.shape)

    def attributes(self) -> Attributes:
        equation = self.survey.fields.equation
        attrs: Attributes = {"calculus": equation.calculus or STRATONOVICH}
        return attrs | {"domain": in_words(equation.domain)} if equation.domain else attrs


def as_field_problem(
    equation: SDE, initial: ArrayLike, t_span: ArrayLike, options: RunOptions
) -> FieldProblem:
    """Check the inputs, and choose the scheme."""
    span, starts = as_span(t_span, either_way=True), as_starts(initial, "initial")
    found = survey(equation, starts, span)
    if (direction := found.fields.direction) < 0 and found.noise != "none":
        raise backward_noise(span)
    # Collocation is a shortcut under tol, which has the usual scheme to fall back on.
    adapts = options.method == "radau" and options.tol is not None and not found.fields.noises
    scheme = select_for_fields(found, "auto" if adapts else options.method, options.order)
    span = direction * span[0] + 0.0, direction * span[1] + 0.0
    return FieldProblem(starts, span, found.fields.noises, scheme, found)
