"""Meeting `tol` for fields without noise, by the shared driver for ODEs.

Many starts take the same steps, as one large ODE. Nearby solutions of a nonlinear equation may
part quickly, which no estimate along one of them shows. So it is solved twice, the second time far
more tightly, and their difference is the error.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..._base import Array, require_memory
from ..._numerics import (
    STAGE_ROUNDING,
    Attempt,
    Field,
    NewtonODE,
    Resolvent,
    StepFailure,
    Variation,
    integrate,
)
from ...equations import Jacobians, Survey, as_states, as_unknowns, real_drift, real_units
from ...schemes import collocation
from .._distances import entry_sizes
from .._model import Solved
from .._tolerance import OutOfReach

if TYPE_CHECKING:
    from ._model import FieldProblem

_FIRST_LOCAL = 1e-5  # The first pass is no looser than this, and no looser than tol.
_TIGHTER = 100.0  # from one pass to the next
_SHORTER = 0.75  # The longest step of a pass is this share of that before.
_STEPS_WITH_KINKS = 64  # at least
_RISING = 1e-3  # of its unit; an entry that has not yet grown to this is held against it
_DECAYED = 1e-30  # of its peak; a smaller entry is held against this
_MOST_ATTEMPTS = 4000  # in one pass, beside those for a table's knots; they take a few seconds
_STARTS_AT_ONCE = 1024


class _FieldODE(NewtonODE):
    """A row holds the real unknowns of all paths, over (unknown, path)."""

    def __init__(self, survey: Survey, start: Array, longest: float, attempts: int) -> None:
        self._survey, self._shape, self._longest = survey, start.shape, longest
        self._rising = _RISING * real_units(survey.fields).repeat(start.shape[1])
        self.entries, self.peak, self._attempts_left = start.size, np.abs(start).ravel(), attempts

    def attempt(self, times: Array, h: float, start: Array, carried: Array, tol: float) -> Attempt:
        if h > self._longest:
            return Attempt(start[None], carried, 1.0, longest=self._longest)
        self._attempts_left -= 1
        if self._attempts_left < 0:
            raise StepFailure
        return super().attempt(times, h, start, carried, tol)

    def field(self, times: Array) -> Field:
        fields, (n, paths) = self._survey.fields, self._shape

        def rates(rows: Array) -> Array:
            states = rows.reshape(len(rows), n, paths)
            if self._survey.uses_time:
                pairs = zip(times.tolist(), states, strict=True)
                return np.array([real_drift(fields, t, x).ravel() for t, x in pairs])
            together = real_drift(fields, float(times[0]), states.swapaxes(0, 1).reshape(n, -1))
            return together.reshape(n, len(rows), paths).swapaxes(0, 1).reshape(rows.shape)

        return rates

    def sizes(self, rows: Array) -> Array:
        floor = np.where(self.peak < self._rising, self._rising, _DECAYED * self.peak)
        return np.maximum(np.abs(rows).max(axis=0), floor)

    def linearised(self, time: float, unknowns: Array) -> Resolvent:
        fields, x = self._survey.fields, unknowns.reshape(self._shape)
        band = self._survey.coupling.band
        jacobians = Jacobians(fields, band, time, x, real_drift(fields, time, x))

        def resolvent(shifts: Array) -> Callable[[Array], Array]:
            solvers = [jacobians.solver(complex(shift)) for shift in shifts]
            return lambda rows: np.array(
                [f(row.reshape(x.shape)).ravel() for f, row in zip(solvers, rows, strict=False)]
            )

        return resolvent

    def advance(self, rows: Array, carried: Array) -> tuple[Array, Array]:
        self.peak = np.maximum(self.peak, np.abs(rows).max(axis=0))
        return super().advance(rows, carried)


class _Pass(NamedTuple):
    """The arrays are over (time, unknown, path). `peaks` are the largest sizes so far."""

    times: Array
    values: Array
    peaks: Array
    lengths: Array  # of the steps


def follow_fields(
    problem: "FieldProblem", variation: Variation, times: Array | None, tol: float, paths: int
) -> Solved | None:
    """Return the solution at `times`, or without them at every step. None if the driver fails."""
    survey, shape = problem.survey, problem.starts.shape
    starts = problem.starts.values.reshape(len(problem.starts.values), -1).T
    starts = as_unknowns(starts.astype(survey.fields.anchor.dtype))
    at_once = min(_STARTS_AT_ONCE, survey.coupling.band.paths_at_once)
    parts, errors, is_end_only = [], [], times is None
    for first in range(0, starts.shape[1], at_once):
        try:
            with np.errstate(all="ignore"):
                group = starts[:, first : first + at_once]
                found, error = _to_tolerance(survey, group, variation, times, is_end_only, tol)
        except StepFailure:
            return None
        times = found.times
        require_memory(
            3 * paths * found.values[..., 0].nbytes,
            f"{paths:,} paths at {len(times):,} times",
            'Store fewer times, with save="end" or a list of times.',
        )
        parts.append(found)
        errors.append(error)

    unknowns = np.concatenate([part.values for part in parts], axis=2).transpose(1, 2, 0)
    states = survey.fields.inside(as_states(survey.fields, unknowns.reshape(len(starts), -1)))
    values = states.T.reshape(starts.shape[1], -1, *shape).repeat(paths // starts.shape[1], axis=0)
    arrays = {"values": values, "W": np.zeros((*values.shape[:2], 0))}
    arrays["failed"] = np.zeros(paths, bool)
    error = max(*errors, variation.unresolved)
    steps = max(len(part.lengths) for part in parts)
    return Solved(arrays, parts[0].times, steps, error, collocation())


def _to_tolerance(
    survey: Survey,
    start: Array,
    variation: Variation,
    times: Array | None,
    is_end_only: bool,
    tol: float,
) -> tuple[_Pass, float]:
    """Tighten the steps until two passes agree at `times`, or with `is_end_only` at the last."""
    local = max(min(tol, _FIRST_LOCAL), _TIGHTER * STAGE_ROUNDING)
    checked = slice(-1 if is_end_only else 0, None)
    # A solution may dip across a kink and back between two stages, which no estimate shows.
    longest = np.ptp(variation.span) / _STEPS_WITH_KINKS if survey.kinked else np.inf
    earlier = _one_pass(survey, start, variation, times, local, longest)
    while True:
        local /= _TIGHTER
        # Where tol does not limit the steps, both passes would otherwise take the same.
        longest = earlier.lengths.max() * _SHORTER
        found = _one_pass(survey, start, variation, times, local, longest)
        difference = np.abs(found.values[checked] - earlier.values[checked])
        error = float((difference / _sizes(survey, found, checked, variation, tol)).max())
        if error <= tol:
            return found, error
        if local <= STAGE_ROUNDING:
            raise OutOfReach(tol, error, "rounding, which this equation amplifies")
        earlier = found


def _sizes(survey: Survey, found: _Pass, checked: slice, variation: Variation, tol: float) -> Array:
    """Return what the errors are relative to, for each path by itself."""
    times, values = found.times[checked], found.values[checked]
    elapsed = times - variation.span[0]
    # What an entry is fed with shows in how fast it changes as it passes through zero.
    inside = variation.inside(times).tolist()
    rates = [real_drift(survey.fields, t, x) for t, x in zip(inside, values, strict=True)]
    terms = (elapsed / (1 + survey.rate * elapsed))[:, None, None] * np.abs(rates)
    return entry_sizes(np.abs(values), found.peaks[checked], terms, tol)


def _one_pass(
    survey: Survey,
    start: Array,
    variation: Variation,
    times: Array | None,
    tol: float,
    longest: float,
) -> _Pass:
    ode = _FieldODE(survey, start, longest, _MOST_ATTEMPTS + 2 * len(variation.edges))
    origin, lengths = variation.edges[:1], list[float]()
    done = 1 if times is None else int(np.searchsorted(times, origin[0], "right"))
    rows = start.reshape(1, -1).repeat(done, axis=0)
    reported = [(origin.repeat(done), rows, np.abs(rows))]
    for step in integrate(ode, start.ravel(), variation, tol):
        lengths.extend(step.lengths)
        if times is None:  # A step within the rounding of its time has no end of its own.
            wanted = step.edges[1:][np.diff(step.edges) > 0]
        else:
            wanted = times[done : np.searchsorted(times, step.end, "right")]
        if len(wanted):
            done += len(wanted)
            peak = np.maximum(ode.peak, np.abs(step.rows).max(axis=0))
            reported.append((wanted, step.at(wanted), peak[None].repeat(len(wanted), axis=0)))
    times, values, peaks = map(np.concatenate, zip(*reported, strict=True))
    shape = -1, *start.shape
    return _Pass(times, values.reshape(shape), peaks.reshape(shape), np.array(lengths))
