"""What the scan sees of any fields: their values at a few states that the paths may visit."""

from functools import partial

import numpy as np

from ..._base import SUMMED_ROUNDING, Array, Span
from ..._numerics import GOLDEN_RATIO, Signals, condensed, known_breaks
from ._fields import Fields
from ._sde import CurveField

_WATCHED_STATES = 8  # A change may show at some states alone.
_CALL_COST = 500  # A call of a field takes about as long as so many entries of a matrix.


def field_signals(fields: Fields, states: Array, span: Span) -> Signals:
    """Return the signals in the time of `span`, which is -t for a backward run."""
    states = states[:, :: max(1, len(states.T) // _WATCHED_STATES)]
    curves = [f.coefficient for f in fields.equation._fields if isinstance(f, CurveField)]
    knots, jumps = known_breaks(curves, fields.direction)
    return Signals(
        partial(_dimensionless, fields, states, span[1] - span[0]),
        first_noise=len(condensed(np.ones(states.size))),
        rounding=SUMMED_ROUNDING,
        are_natural=True,
        knots=knots,
        jumps=jumps,
        entries=fields.count * (_CALL_COST + states.size),
    )


def _dimensionless(fields: Fields, states: Array, length: float, times: Array) -> Array:
    """Return what each field would do over the span, in units, over (time, number)."""
    durations = np.array([length, *[np.sqrt(length)] * (fields.count - 1)])[:, None, None]
    scale, rows = durations / fields.units, []
    with np.errstate(all="ignore"):
        for t in times.tolist():
            values = np.array(fields.all(t, states))
            if not np.isfinite(values).all():
                _require_finite_somewhere(fields, t, values)
                values = np.nan_to_num(values, posinf=0, neginf=0)
            rows.append(condensed((values * scale).reshape(len(values), -1)).ravel())
    found = np.array(rows)
    return found.real + GOLDEN_RATIO * found.imag


def _require_finite_somewhere(fields: Fields, t: float, values: Array) -> None:
    """A field may fail at some states, which fails their paths alone. At all, it is at fault."""
    for name, value in zip(fields.equation._names, values, strict=True):
        if not np.isfinite(value).all(axis=0).any():
            raise ValueError(f"{name} at t = {fields.direction * t:.6g} must be finite.")
