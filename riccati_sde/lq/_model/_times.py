"""The times at which a result is reported."""

from collections.abc import Callable

import numpy as np
from scipy.interpolate import CubicSpline

from ..._base import Array, even_times
from ..._numerics import Variation

EVEN_TIMES = 101
_MOST_TIMES = 4000  # Bisection stops beyond this, which bounds the size of a policy.
_SHORTEST, _LEAST_ULPS = 1e-9, 1e3  # An interval stays well above rounding, in the span and in t.
_SMALL_COLUMN = 1e-6  # A column of the gain below this share of the largest may be rounding.


def resolve_times(gain: Callable[[Array], Array], variation: Variation, accuracy: float) -> Array:
    """Return even times, bisected wherever a cubic spline through them would miss the gain."""
    span = variation.span
    times = even_times(span, EVEN_TIMES - 1)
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
