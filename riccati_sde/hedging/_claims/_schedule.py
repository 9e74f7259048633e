"""Trading dates and fixings, given as a count or as times."""

import numpy as np
from numpy.typing import ArrayLike

from ..._base import Array, as_array, as_count, even_times, snapped, time_slack

_MOST_TIMES = 100_000  # Each of them takes a pass over the lattice.


def as_schedule(value: ArrayLike, name: str) -> int | Array:
    """Return a count, or increasing times from 0 on."""
    if np.isscalar(value) or getattr(value, "shape", None) == ():
        return as_count(value, f"{name}, unless it is a list of times,", maximum=_MOST_TIMES)
    try:
        times = as_array(value, name)
    except TypeError as error:
        raise TypeError(
            f"{error} Give times in the unit of the maturity; for calendar dates, "
            "(dates - start).days / 365 gives years."
        ) from None
    if times.ndim != 1 or not 0 < len(times) <= _MOST_TIMES:
        raise ValueError(
            f"{name} must be a count, or a vector of 1 to {_MOST_TIMES:,} times; got shape "
            f"{times.shape}."
        )
    if (steps := np.diff(times)).min(initial=1) <= 0:
        k = int(np.argmax(steps <= 0))
        raise ValueError(
            f"{name} must increase strictly, but {times[k + 1]:g} follows {times[k]:g}. Sort "
            "them, and drop repeated ones."
        )
    if times[0] < 0:
        raise ValueError(f"{name} must lie between 0 and the maturity, got {times[0]:g}.")
    return times


def within_life(times: Array, name: str, maturity: float) -> Array:
    """Return the times, with those that are rounding away from an end put on it."""
    slack = time_slack((0, maturity))
    if times[-1] > maturity + slack:
        raise ValueError(
            f"{name} must lie between 0 and the maturity {maturity:g}, got {times[-1]:g}. Give "
            "both in the same unit of time."
        )
    times = snapped(times, np.array([0.0, maturity]), slack)
    if np.diff(times).min(initial=maturity) <= slack:
        raise ValueError(f"{name} must be more than {slack / maturity:g} of the maturity apart.")
    return times


def as_trading_dates(value: ArrayLike | None, maturity: float, fixings: Array) -> Array | None:
    """Return the times at which a hedge trades; one that is a fixing but for rounding, is it."""
    if value is None:
        return None
    dates = as_schedule(value, "dates")
    if isinstance(dates, int):
        dates = even_times((0, maturity), dates)
    dates = within_life(dates, "dates", maturity)
    if dates[0] != 0:
        raise ValueError(
            f"dates must start at 0, when the hedge is set up; got {dates[0]:g}. A count of "
            "equal periods goes without brackets."
        )
    return snapped(dates[dates < maturity], fixings, time_slack((0, maturity)))
