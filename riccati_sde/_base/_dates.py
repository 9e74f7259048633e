"""Dates, in whatever form they come."""

import datetime
import numbers
import re

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ._types import Array

_DAY = np.timedelta64(1, "D")
_DAYS_A_YEAR, _TRADING_DAYS_A_YEAR = 365.25, 252
_LONG_WEEKEND = 4  # days from one trading day to the next
# As counts, 20240131 and 202401 would be far from the labels that follow them.
_COMPACT = {8: "%Y%m%d", 6: "%Y%m"}


def as_dates(labels: ArrayLike, name: str) -> Array | None:
    """Return a vector of dates as datetime64, or of durations as timedelta64; else None.

    Text counts only in the order year, month, day: 01/02/2024 is two different dates.
    """
    if np.ndim(labels) != 1 or not np.size(labels):
        return None
    index = pd.Index(labels.variable.to_index() if hasattr(labels, "variable") else labels)
    if index.dtype.kind not in "mM":
        index = _parsed(index.tolist())
    if index is None:
        return None
    if index.hasnans:
        raise ValueError(f"{name} has a missing date, at position {index.isna().argmax()}.")
    if getattr(index, "tz", None):
        # Whole days stay so where the clocks change.
        local = index.tz_localize(None)
        index = local if local.is_normalized else index.tz_convert(None)
    return index.to_numpy()


def _parsed(labels: list[object]) -> pd.Index | None:
    texts = [x.decode() if isinstance(x, bytes) else str(x) for x in labels]
    if isinstance(labels[0], datetime.timedelta | np.timedelta64):
        return pd.to_timedelta(labels)
    try:
        width = len(texts[0])
        if width in _COMPACT and all(re.fullmatch(rf"(19|20)\d{{{width - 2}}}", t) for t in texts):
            return pd.to_datetime(texts, format=_COMPACT[width])
        if all(isinstance(x, numbers.Number) for x in labels):
            return None
        texts = [
            str(x.start_time) if isinstance(x, pd.Period) else t
            for x, t in zip(labels, texts, strict=True)
        ]
        return pd.to_datetime(texts, format="ISO8601", utc=True)
    except ValueError:
        return None


def spans_in_years(dates: Array) -> list[float]:
    """Return the years from the first date to the last: by the calendar, then by trading days."""
    days = (dates - dates[0]) / _DAY
    years = [days[-1] / _DAYS_A_YEAR]
    if dates.dtype.kind == "M":
        whole = np.unique(dates.astype("datetime64[D]"))
        counts = [np.busday_count(whole[0], whole[-1])]
        if np.diff(days).max() <= _LONG_WEEKEND:  # The dates themselves show the holidays.
            counts += [len(whole) - 1] + [len(whole)] * (len(whole) < len(dates))
        years += [count / _TRADING_DAYS_A_YEAR for count in counts]
    return years
