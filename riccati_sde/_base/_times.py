"""Times: one formula for the nodes of a grid, and one rule for when two times are the same.

A function of t that jumps on a node must be read on the same side by every solver, and results
on one grid must align. So every grid of equal steps takes its times from `even_times`.
"""

import math
from fractions import Fraction
from functools import lru_cache

import numpy as np

from ._inputs import as_array
from ._rounding import EPSILON, SINGLE_EPSILON, SINGLE_ROUNDING
from ._types import Array, Span

# In units of the last place. Two computations of one time differ by less than this.
_ROUNDING_UNITS = 64
# In the same units. It is more than the difference between 0.3 and 3 * 0.1.
_NUDGE_UNITS = 16
# Far from zero, float32 blurs a time by more than its share of the span. This share of a step is
# the most that is put down to it, unless the times are known to be float32.
_BLURRED_SHARE = 1e-3
_TYPED_DIGITS = 13  # An end with more digits was computed, not typed.
_LARGEST_DENOMINATOR = 100_000  # This covers the days of a year, and the seconds of a day.
_LARGEST_INTEGER = 2**53  # Up to here, float64 holds every whole number.


def even_times(span: Span, steps: int, nodes: Array | None = None) -> Array:
    """Return the times of some nodes, by default all, of so many equal steps.

    Where the ends are simple fractions, each time is the number nearest to the exact one. So the
    node at 0.3 is the 0.3 that a user types, whatever the span and the number of steps.
    """
    start, end = span
    nodes = np.arange(steps + 1) if nodes is None else nodes
    if exact := _in_whole_numbers(float(start), float(end), int(steps)):
        first, stride, denominator = exact
        times = (first + stride * nodes) / denominator
    else:
        times = start + (end - start) * (nodes / steps)
    return np.where(nodes == steps, end, np.where(nodes == 0, start, times))


@lru_cache(maxsize=64)
def _in_whole_numbers(start: float, end: float, steps: int) -> tuple[float, float, float] | None:
    """Return the start and the step over one denominator, if float64 holds all three exactly."""
    first, last = _as_fraction(start), _as_fraction(end)
    step = (last - first) / steps
    denominator = math.lcm(first.denominator, step.denominator)
    largest = max(abs(first), abs(last), abs(last - first)) * denominator
    if largest > _LARGEST_INTEGER or denominator > 1e300 or float(denominator) != denominator:
        return None
    return float(first * denominator), float(step * denominator), float(denominator)


def _as_fraction(time: float, units: int = 2) -> Fraction:
    """Return the short decimal or the simple fraction that a time was rounded from, if any."""
    if time.is_integer():
        return Fraction(int(time))
    decimal = Fraction(f"{time:.{_TYPED_DIGITS}g}")
    if abs(float(decimal) - time) <= units * math.ulp(time):
        return decimal
    simple = Fraction(time).limit_denominator(_LARGEST_DENOMINATOR)
    return simple if abs(float(simple) - time) <= units * math.ulp(time) else Fraction(time)


def without_summed_rounding(times: Array) -> Array:
    """Return even times as a grid has them, since a running sum gathers a rounding in each."""
    if len(times) < 3 or not are_equal_steps(times):
        return times
    first, last = _as_fraction(float(times[0])), _as_fraction(float(times[-1]), len(times))
    even = even_times((float(first), float(last)), len(times) - 1)
    # Far from zero, so many roundings are a real share of a step.
    return even if are_equal_steps(np.append(even[:-1], times[-1])) else times


def time_rounding(times: Array | float, origin: float = 0.0) -> Array:
    """Return how far arithmetic may have moved times that were counted from `origin`."""
    return _ROUNDING_UNITS * np.spacing(np.maximum(np.abs(times), abs(origin)))


def nudged(times: Array, direction: int) -> Array:
    """Move times a few roundings up (1) or down (-1), to read that side of a jump on them."""
    return times + direction * _NUDGE_UNITS * np.spacing(np.abs(times))


def inner_ends(span: Span) -> Array:
    """Return times next to the ends of a span, since a function may be singular on them."""
    margin = SINGLE_ROUNDING * (span[1] - span[0])
    return np.array([span[0] + margin, span[1] - margin])


def time_slack(span: Span, gap: Array | float = np.inf, precision: float = 0.0) -> Array:
    """Return how far a user's time may lie from the node that it stands for.

    That is what float32 would do to it, but never a quarter of the `gap` to the next node.
    `precision` is that of the user's numbers, if it is known.
    """
    length, size = abs(span[1] - span[0]), max(abs(span[0]), abs(span[1]))
    certain = max(SINGLE_ROUNDING * length, 2 * (precision + EPSILON) * size)
    likely = np.minimum(2 * SINGLE_EPSILON * size, _BLURRED_SHARE * np.minimum(gap, length))
    return np.minimum(np.maximum(certain, likely), gap / 4)


def precision_of(value: object) -> float:
    """Return the relative precision of the numbers that a user passed as times."""
    kind = np.asarray(value).dtype
    return float(np.finfo(kind).eps) if kind.kind == "f" else 0.0


def nearest_times(times: Array, among: Array) -> Array:
    """Return for each time the index of the nearest of the increasing times `among`."""
    return np.searchsorted(among[:-1] + np.diff(among) / 2, times)


def matches(times: Array, among: Array, slack: Array | float) -> Array:
    """Return the same indices, but -1 where the nearest is further than `slack`."""
    if not len(among):
        return np.full(len(times), -1)
    nearest = nearest_times(times, among)
    return np.where(np.abs(among[nearest] - times) <= slack, nearest, -1)


def snapped(times: Array, marks: Array, slack: Array | float) -> Array:
    """Return the times, with those that are within `slack` of a mark put on it."""
    found = matches(times, marks, slack)
    return np.where(found < 0, times, marks[found]) if len(marks) else times


def as_asked(times: Array, asked: Array) -> Array:
    """Return the labels for nodes: the user's own numbers, where only the last bits differ.

    Selecting a result by those numbers then works.
    """
    return np.where(np.abs(times - asked) <= time_rounding(np.abs(times).max()), asked, times)


def are_equal_steps(times: Array, precision: float = 0.0) -> bool:
    """Tell whether the times are evenly spaced, but for the rounding of a running sum."""
    span, size = (times[0], times[-1]), np.abs(times).max()
    slack = 1e-12 * abs(span[1] - span[0]) + 2 * (precision + EPSILON) * size
    return bool(np.abs(times - np.linspace(*span, len(times))).max() <= slack)


def as_times(value: object, name: str, span: Span) -> Array:
    """Return increasing times within `span`; those that miss an end by rounding are moved to it."""
    times = np.atleast_1d(as_array(value, name))
    if times.ndim != 1 or times.size == 0 or (np.diff(times) <= 0).any():
        raise ValueError(f"{name} must be a list of increasing times, got {times}.")
    precision = precision_of(value)
    blur = 2 * max(precision, EPSILON) * np.abs(span).max()
    for end, row in zip(span, (0, -1), strict=True):
        is_beyond = not span[0] <= times[row] <= span[1]
        gap = np.abs(np.delete(times, row) - times[row]).min(initial=np.inf)
        if abs(times[row] - end) <= (time_slack(span, gap, precision) if is_beyond else blur):
            times[row] = end
    if times[0] < span[0] or times[-1] > span[1]:
        raise ValueError(
            f"{name} must lie within t_span = {span}, got {times[0]:g} to {times[-1]:g}."
        )
    return times


def sample_count(span: Span, dt: float) -> int:
    """Return how many samples of a discrete plant follow the first within the span."""
    length = span[1] - span[0]
    count = round(length / dt)
    if count < 1 or abs(length - count * dt) > time_slack(span, dt):
        raise ValueError(
            f"t_span must be a whole number of samples of dt = {dt:g}, but {span} holds "
            f"{length / dt:.9g}. End it at {span[0] + max(count, 1) * dt:.12g}."
        )
    return count


def sample_times(span: Span, dt: float, numbers: Array | None = None) -> Array:
    """Return the times of these samples, by default of all."""
    return even_times(span, sample_count(span, dt), numbers)


def sample_numbers(times: Array, span: Span, dt: float, name: str) -> Array:
    """Return which samples, counted from the start of the span, lie at these times."""
    numbers = np.rint((times - span[0]) / dt).astype(int)
    covered = min(span[0], times.min()), max(span[1], times.max())
    is_off = np.abs(times - span[0] - numbers * dt) > time_slack(covered, dt)
    if is_off.any():
        raise ValueError(
            f"{name} must lie on the samples, which are dt = {dt:g} apart from t = {span[0]:g}; "
            f"got {times[is_off][0]:.12g}."
        )
    return numbers
