"""The times at which a result is reported."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from ..._base import Array, Span, as_array

EVEN_TIMES = 101
_MOST_TIMES = 4000  # Bisection stops beyond this, which bounds the size of a policy.
_SHORTEST, _LEAST_ULPS = 1e-9, 1e3  # An interval stays well above rounding, in the span and in t.
_SINGLE_ROUNDING, _MOST_SLACK = 2e-7, 1e-3  # of a float32 time, and in samples
_SMALL_COLUMN = 1e-6  # A column of the gain below this share of the largest may be rounding.


def as_times(value: object, span: Span) -> Array:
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


def resolve_times(gain: Callable[[Array], Array], span: Span, accuracy: float) -> Array:
    """Return even times, bisected wherever a cubic spline through them would miss the gain."""
    times = np.linspace(*span, EVEN_TIMES)
    table = gain(times)
    shortest = max(_SHORTEST * (span[1] - span[0]), _LEAST_ULPS * np.spacing(np.abs(span).max()))
    # Each column is measured on its own, since states and the feedforward have their own sizes.
    even = np.abs(table).max(axis=-2, keepdims=True)
    floor = np.maximum(even.mean(axis=0), _SMALL_COLUMN * np.median(even.max(axis=-1)))
    while len(times) < _MOST_TIMES:
        middles = (times[:-1] + times[1:]) / 2
        exact = gain(middles)
        miss = np.abs(CubicSpline(times, table)(middles) - exact)
        rough = (miss > accuracy * np.maximum(np.abs(exact), floor)).reshape(len(middles), -1)
        split = np.flatnonzero(rough.any(axis=1) & (np.diff(times) > shortest))
        if not len(split):
            break
        times = np.insert(times, split + 1, middles[split])
        table = np.insert(table, split + 1, exact[split], axis=0)
    return times


def sample_count(span: Span, dt: float) -> int:
    count = (span[1] - span[0]) / dt
    if round(count) < 1 or abs(count - round(count)) > _slack(span, dt):
        raise ValueError(
            f"t_span must be a whole number of samples of dt = {dt:g}, but {span} holds "
            f"{count:.9g}. End it at {span[0] + max(round(count), 1) * dt:.12g}."
        )
    return round(count)


def sample_numbers(times: Array, span: Span, dt: float, name: str) -> Array:
    """Return which samples, counted from the start of the span, lie at these times."""
    counts = (times - span[0]) / dt
    if (off := np.abs(counts - np.rint(counts)) > _slack(span, dt)).any():
        raise ValueError(
            f"{name} must lie on the samples, which are dt = {dt:g} apart from t = {span[0]:g}; "
            f"got {times[off][0]:.12g}."
        )
    return np.rint(counts).astype(int)


def _slack(span: Span, dt: float) -> float:
    """Return the share of a sample by which a time in single precision may be off."""
    return min(_SINGLE_ROUNDING * np.abs(span).max() / dt, _MOST_SLACK)
