"""A linear or Riccati equation as a model."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from .._base import (
    PER_PATH_ADVICE,
    Array,
    Attributes,
    Remark,
    Span,
    Starts,
    as_span,
    as_starts,
    even_times,
    label_lists,
    require_one_order,
)
from .._numerics import Signals, Variation, scan
from ..equations import (
    STRATONOVICH,
    Equation,
    Pair,
    System,
    as_equation,
    examined_system,
    feeding_terms,
    rates,
    system_signals,
)
from ..noise import Brownian, NoiseGrid, ObservedPath
from ..schemes import METHODS, deeper, for_no_noise, for_stiff_noise, require_affordable, select
from ._distances import entry_sizes
from ._model import Model, Solved, Steps
from ._options import RunOptions
from ._tolerance import OutOfReach, choose_steps, require_reachable, saved_times
from .noiseless import follow, follow_all
from .steppers import DirectStepper, ExactStepper, SeriesStepper, Stepper, riccati_rates

_PROBED_NODES = 256  # Up to so many steps, a fault at one of the nodes is worth looking for.
_FORCED_TOLERANCE = 1e-10  # of the mean, where the exact scheme meets a varying forcing
_LOOSEST_FORCED = 1e-6  # and the most that a singular forcing may leave of it
_NEAR_START = 1e-3  # of the span; at the start itself, a coefficient may be singular
_IN_LAW = (
    "The error is that in law: what the noise does between the saved times is drawn afresh, so "
    "other steps give other paths."
)


@dataclass(frozen=True)
class Problem(Model):
    """If the coefficients were built from the user's own, `source_signals` watches those."""

    system: System
    source_signals: Signals | None = None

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

    @property
    def pairs(self) -> frozenset[Pair]:
        return self.system.structure.pairs

    @property
    def _steps_directly(self) -> bool:
        """Whether the scheme steps the equation itself, and not its lift."""
        method = METHODS[self.scheme.method]
        return method.terms is None or (method.textbook and self.is_riccati)

    def with_method(self, method: str, order: float | None) -> Self:
        return replace(self, scheme=select(self.system, method, order))

    def stepper(self, grid: NoiseGrid) -> Stepper:
        method, order = METHODS[self.scheme.method], self.scheme.order
        require_affordable(self.system, self.scheme)
        if method.adapts:
            raise ValueError(
                f"method {self.scheme.method!r} chooses its own steps, and sums no cost. Pass tol "
                'in place of steps, or leave method="auto".'
            )
        if method.draws_exactly:
            return ExactStepper(self.system, grid, self.is_complex, self._forced(grid))
        if method.textbook and self.scheme.noise in ("none", "additive"):
            order = 0.5  # The terms of order 1 are zero.
        if method.terms is None or method.samples == 1:
            grid = self.for_reading_at_nodes(grid)
        if self._steps_directly:
            return DirectStepper(self.system, grid, order, self.is_complex, method.textbook)
        return SeriesStepper(self.system, grid, method, order, self.is_complex)

    def _forced(self, grid: NoiseGrid) -> Array | None:
        """Return the response from rest to a forcing that varies, at every node."""
        if not self.varies:
            return None
        rest = np.zeros(self.starts.shape, complex if self.is_complex else float)
        variation, times = self.variation(_FORCED_TOLERANCE), grid.times(np.arange(grid.steps + 1))
        require_reachable(_LOOSEST_FORCED, variation.unresolved)
        return follow(self, rest, variation, times, _FORCED_TOLERANCE).values

    def suited_to(self, options: RunOptions, is_observed: bool) -> Self:
        if not options.is_automatic or isinstance(options.noise, ObservedPath):
            return self
        if options.tol is None:
            grid = options.grid(self.noises, self.span, options.steps)
            scheme = for_stiff_noise(self.system, float(np.max(grid.lengths(0, grid.steps))))
        elif is_observed:  # Its totals need steps that resolve the drift in any case.
            scheme = None
        else:
            scheme = for_no_noise(self.system, len(self.starts.values))
            scheme = scheme or for_stiff_noise(self.system, None)
        return replace(self, scheme=scheme or self.scheme)

    def deepened(self, options: RunOptions) -> Self | None:
        if isinstance(noise := options.noise, Brownian) and (
            noise.t_span != self.span or noise.steps.bit_count() > 1
        ):
            return None  # Long steps would not be nodes of its tree, and their leaves dear.
        scheme = deeper(self.system, self.scheme) if options.is_automatic else None
        return replace(self, scheme=scheme) if scheme else None

    def shortcut(self, options: RunOptions) -> Steps | Solved | None:
        method, tol = METHODS[self.scheme.method], options.tol or 0.0
        if not (method.adapts or method.draws_exactly):
            return None
        times = saved_times(self, options)
        if method.draws_exactly:
            require_reachable(tol, _FORCED_TOLERANCE * self.varies)
            return self._exact_steps(options, times)
        variation = self.variation(tol)
        require_reachable(tol, variation.unresolved)
        paths = options.count_paths(self.starts)
        return follow_all(self, variation, None if options.saves_all else times, tol, paths)

    def _exact_steps(self, options: RunOptions, saved: Array) -> Steps:
        """Return steps that follow the caller's own noise, or else are exact in law alone."""
        error, remarks = _FORCED_TOLERANCE * self.varies, []
        if options.noise is not None and self.scheme.noise != "none":
            try:
                return choose_steps(self, options, None)
            except OutOfReach:
                error, remarks = np.nan, [Remark("exact in law", {})]
        grid = options.grid(self.noises, self.span, np.union1d(self.span, saved))
        scheme = replace(self.scheme, reason=f"{self.scheme.reason} {_IN_LAW}")
        return Steps(grid, error, [*remarks], replace(self, scheme=scheme))

    def signals(self) -> Signals | None:
        return self.source_signals or system_signals(self.system)

    def variation(self, tol: float) -> Variation:
        method = METHODS[self.scheme.method]
        if method.adapts or method.draws_exactly:  # Their steps need not be nodes of the tree.
            return scan(self.signals(), self.span, tol)
        return super().variation(tol)

    def rates(self, times: Array) -> Array:
        return rates(self.system, times)

    def own_rates(self, starts: Array) -> tuple[float, float]:
        if not (self.has_poles and self._steps_directly):
            return super().own_rates(starts)
        early = self.span[0] + np.ptp(self.span) * np.array([_NEAR_START])
        return riccati_rates(self.system, early, starts)

    def sizes(self, times: Array, magnitude: Array, peak: Array, tol: float) -> Array:
        return entry_sizes(magnitude, peak, feeding_terms(self.system, times, magnitude), tol)

    def state_units(self) -> Array:
        units, rows = self.system.units, self.starts.shape[0]
        return units[:rows, None] / units[rows:]

    def attributes(self) -> Attributes:
        return {"calculus": self.system.equation.calculus or STRATONOVICH}

    def remark_on(self, grid: NoiseGrid, is_observed: bool = False) -> Remark | None:
        if METHODS[self.scheme.method].draws_exactly and not is_observed:
            return None
        return super().remark_on(grid)


def as_problem(
    equation: Equation, initial: ArrayLike | Starts, t_span: ArrayLike, options: RunOptions
) -> Problem:
    """Check the inputs, and choose the scheme."""
    equation, span = as_equation(equation), as_span(t_span, either_way=True)
    require_one_order([*equation._labels, *label_lists(initial, "initial")])
    starts = initial if isinstance(initial, Starts) else as_starts(initial, "initial")
    shape, given = equation._state_shape(sum(span) / 2, starts.shape), starts.given_shape
    if shape != starts.shape and not (equation._is_riccati and (1, *given) == shape):
        raise ValueError(
            f"initial must have {shape[0]} rows and {shape[1]} columns to fit the coefficients, "
            f"got shape {given}. Nothing is broadcast; to {PER_PATH_ADVICE}"
        )
    starts = replace(starts, values=starts.values.reshape(-1, *shape))
    nodes = _probed_nodes(options.steps, span)
    system = examined_system(equation, shape, span, nodes, abs(starts.values).max(axis=0))
    return Problem(
        starts, system.span, system.noises, select(system, options.method, options.order), system
    )


def _probed_nodes(steps: int | Array | None, span: Span) -> Array | None:
    """Return the inner nodes of a grid, if they are few."""
    if isinstance(steps, np.ndarray):
        is_inner = (min(span) < steps) & (steps < max(span))
        return steps[is_inner] if len(steps) <= _PROBED_NODES else None
    if steps is not None and 1 < steps <= _PROBED_NODES:
        return even_times(span, steps)[1:-1]
    return None
