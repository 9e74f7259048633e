"""The times at which a result is reported."""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy.interpolate import CubicSpline

from ..._base import Array, as_array

EVEN_TIMES = 101
_MOST_TIMES = 4000


def as_times(value: Any, span: tuple[float, float]) -> Array:
    """Return increasing times within `span`; those that miss an end by rounding are moved to it."""
    times = np.atleast_1d(as_array(value, "times"))
    if times.ndim != 1 or times.size == 0 or (np.diff(times) <= 0).any():
        raise ValueError(f"times must be a list of increasing times, got {times}.")
    single = getattr(value, "dtype", None) == np.float32
    slack = 2 * np.finfo(np.float32 if single else float).eps * np.abs(span).max()
    for end in span:
        nearest = np.abs(times - end).argmin()
        if abs(times[nearest] - end) <= slack:
            times[nearest] = end
    if times[0] < span[0] or times[-1] > span[1]:
        raise ValueError(
            f"times must lie within t_span = {span}, got {times[0]:g} to {times[-1]:g}."
        )
    return times


def resolve_times(
    gain: Callable[[float], Array], span: tuple[float, float], accuracy: float
) -> Array:
    """Return even times, bisected wherever a cubic spline through them would miss the gain."""
    gain = cache(gain)
    times = np.linspace(*span, EVEN_TIMES)
    shortest = max(1e-9 * (span[1] - span[0]), 1e3 * np.spacing(np.abs(span).max()))
    # Each column is measured on its own, since states and the feedforward have their own units.
    even = np.abs([gain(t) for t in times]).max(axis=-2, keepdims=True)
    floor = np.maximum(even.mean(axis=0), 1e-6 * np.median(even.max(axis=-1))) + 1e-300
    while len(times) < _MOST_TIMES:
        middles = (times[:-1] + times[1:]) / 2
        exact = np.array([gain(t) for t in middles])
        miss = np.abs(CubicSpline(times, [gain(t) for t in times])(middles) - exact)
        rough = (miss > accuracy * np.maximum(np.abs(exact), floor)).reshape(len(middles), -1)
        split = rough.any(axis=1) & (np.diff(times) > shortest)
        if not split.any():
            break
        times = np.union1d(times, middles[split])
    return times
