"""What the scan sees of a linear or Riccati equation: its lifts, in natural units."""

from functools import partial

import numpy as np

from .._base import SUMMED_ROUNDING, Array, Matrix, Span
from .._numerics import (
    ENTRIES_AT_ONCE,
    GOLDEN_RATIO,
    ROUGHLY,
    Signals,
    condensed,
    known_breaks,
    scan,
)
from ._equation import Equation, Shape
from ._system import System

_WHOLE_UP_TO = 16  # A larger matrix is watched through its products with two vectors.


def examined_system(
    equation: Equation,
    shape: Shape,
    span: Span,
    nodes: Array | None = None,
    start: Array | None = None,
) -> System:
    """Return the system. Where its own probes may have missed a pulse, the scan adds others."""
    system = System(equation, shape, span, nodes, start)
    if not system.may_hide_pulse:
        return system
    times = system.direction * scan(system_signals(system), system.span, ROUGHLY).samples(2)
    return System(
        equation, shape, span, times if nodes is None else np.union1d(times, nodes), start
    )


def system_signals(system: System) -> Signals | None:
    """Return the signals in the system's own time, or None if nothing varies."""
    if not system.varies:
        return None
    knots, jumps = known_breaks(system.equation._functions, system.direction)
    return Signals(
        partial(_dimensionless, system),
        first_noise=_numbers(system, system._first[0], 1).shape[1],
        rounding=SUMMED_ROUNDING,
        are_natural=True,
        knots=knots,
        jumps=jumps,
        entries=ENTRIES_AT_ONCE if system.is_sparse else system.size**2 * (1 + system.noises),
    )


def _dimensionless(system: System, times: Array) -> Array:
    """Return what the drift and each diffusion would do over the span, over (time, number)."""
    length = system.span[1] - system.span[0]
    at_once = 1 if system.is_sparse else max(1, ENTRIES_AT_ONCE // system.size**2)
    parts = []
    for first in range(0, len(times), at_once):
        some = times[first : first + at_once]
        drift, *diffusions = (_numbers(system, a, len(some)) for a in system.as_written(some))
        parts.append(np.hstack([length * drift, *(np.sqrt(length) * a for a in diffusions)]))
    return np.vstack(parts)


def _numbers(system: System, matrix: Matrix, count: int) -> Array:
    size, units = system.size, system.units[: system.size]
    if size > _WHOLE_UP_TO:
        mixture = (1 + np.arange(size) * GOLDEN_RATIO % 1) * units
        # The offsets are taken apart, or a stiff matrix would hide their changes.
        on_state = np.arange(size) < system.shape[0]
        sides = [on_state] if on_state.all() else [on_state, ~on_state]
        flat = np.hstack([condensed(matrix @ (mixture * side) / units) for side in sides])
    else:
        flat = (matrix * (units / units[:, None])).reshape(-1, size * size)
    if flat.dtype.kind == "c":
        flat = flat.real + GOLDEN_RATIO * flat.imag
    return np.broadcast_to(flat, (count, flat.shape[-1]))
