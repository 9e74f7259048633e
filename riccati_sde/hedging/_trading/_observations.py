"""The user's own prices, factors and dates, as clean arrays."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from ..._base import Array, as_array, as_dates, even_times, matches, spans_in_years, time_slack
from .._markets import Traded
from ._axes import Observed, aligned, observed

# Dates may miss the maturity by a share of it, and by a long weekend if that is a small share too.
_CALENDAR_SHARE, _LONG_WEEKEND, _WEEKEND_SHARE = 0.05, 0.01, 0.15
_NEAREST_DAY = np.timedelta64(108, "h")  # Holidays and unequal months move a date by up to this.
_SERIES_AXES = ("path", "time", "asset")


class PriceSeries(NamedTuple):
    times: Array  # (time,)
    prices: Array  # (path, time, asset)
    factors: list[Array]  # (path, time, 1) each
    slack: float  # by which a time may miss the date or the fixing that it stands for
    note: str | None  # on dates that do not span the life of the claim

    def places(self, times: Array, what: str) -> Array:
        """Return the rows at which the prices meet a hedge's fixings or trading dates."""
        # Weekends push daily prices off equal periods, but then they pair off one to one.
        count = len(self.times)
        first = 0 if times[0] == 0 else 1
        stop = count if times[-1] == self.times[-1] else count - 1
        rows = np.arange(first, stop)
        pairs_off = len(rows) == len(times) >= count - 1
        if pairs_off and np.abs(self.times[rows] - times).max() <= 2 * self.slack:
            return rows
        found = matches(times, self.times, self.slack)
        found[1:][found[1:] == found[:-1]] = -1
        found[(found == 0) & (times > 0)] = -1
        if (found < 0).any():
            missed = times[found < 0]
            raise ValueError(
                f"prices must include every one of the hedge's {what}, but miss {len(missed)} of "
                f"{len(times)}, first that at time {missed[0]:g}. Add prices there, or make the "
                f"hedge with {what} among the times of the prices."
            )
        return found


def one_factor(market: Traded, **given: ArrayLike | None) -> tuple[str, ArrayLike | None]:
    """Return the name and the value of whichever of the two words for the factor was used."""
    used = [name for name, value in given.items() if value is not None]
    if len(used) > 1:
        raise ValueError(f"Give {' or '.join(used)}, not both: a market has one factor.")
    fitting = [name for name in given if name.startswith(market.factors)]
    name = (used or fitting or list(given))[0]
    return name, given[name]


def as_prices(prices: Observed, market: Traded, leading: tuple[str, ...]) -> Array:
    """Return positive prices with the assets on the last axis, after at most `leading`."""
    array, assets = prices.values, market.assets
    has_assets = "asset" in prices.axes if prices.axes else array.shape[-1:] == (1,)
    if len(assets) == 1 and not has_assets:
        array = array[..., None]
    if prices.axes and array.shape[-1:] != assets.shape:
        raise ValueError(
            f"prices must have a column for each of the {len(assets)} asset(s), got shape "
            f"{prices.values.shape}. Select one field, such as prices['Close'], and put several "
            "paths on a first axis, named 'path' in a DataArray."
        )
    if array.shape[-1:] != assets.shape or array.ndim > len(leading) + 1 or array.size == 0:
        raise ValueError(
            f"prices must have the axes ({', '.join(leading)}, asset), the first of them optional, "
            f"with the market's {len(assets)} asset(s) last; got shape {prices.values.shape}."
        )
    if array.min() <= 0:
        raise ValueError(f"prices must be positive, got {array.min():g}. Pass prices, not returns.")
    return array


def as_series(
    prices: ArrayLike,
    factor: tuple[str, ArrayLike | None],
    times: ArrayLike | None,
    market: Traded,
    maturity: float,
) -> PriceSeries:
    """Return paths that run from time 0 to the maturity."""
    name, levels = factor
    given = {
        "prices": observed(prices, "prices", _SERIES_AXES, market.assets, ("time", "asset", "path"))
    }
    if levels is not None:
        given[name] = observed(levels, name, _SERIES_AXES, market.assets, ("time", "asset", "path"))
    # A column of times belongs to the rows that it is labelled with.
    if isinstance(times, pd.Series):
        given["times"] = Observed(np.arange(len(times)), {"time": times.index})
    given = aligned(aligned(given, "time"), "path")
    if isinstance(times, pd.Series):
        times = times.iloc[given["times"].values]
    array = as_prices(given["prices"], market, ("path", "time"))
    if array.ndim < 2 or array.shape[-2] < 2:
        raise ValueError(
            "prices must hold at least two dates, time 0 and the maturity; got shape "
            f"{np.shape(prices)}."
        )
    factors = market.as_factor(None if levels is None else given[name].values, name)
    for values in factors:
        if values.shape not in (array.shape[:-1], (*array.shape[:-1], 1)):
            raise ValueError(
                f"{name} must have shape {array.shape[:-1]}, an entry for each of the prices; "
                f"got shape {values.shape}."
            )
    count = array.shape[-2]
    clock, slack, note = _clock(
        given["prices"].axes.get("time", pd.RangeIndex(count)), times, maturity
    )
    paths = array.reshape(-1, *array.shape[-2:])
    return PriceSeries(
        clock, paths, [values.reshape(-1, count, 1) for values in factors], slack, note
    )


def _clock(
    index: pd.Index, times: ArrayLike | None, maturity: float
) -> tuple[Array, float, str | None]:
    """Return the times of the rows, their slack, and any note on them.

    Floats are times already; dates and counts are stretched over the life of the claim.
    """
    labels = as_dates(index, "prices")
    if labels is None and (index.dtype.kind == "f" or (times is None and index.dtype.kind in "iu")):
        labels = index.to_numpy()
    if labels is None and times is None:
        raise ValueError(
            f"prices must be indexed by dates or numbers, got {index[0]!r}. Write dates as "
            "2024-01-31, convert them with pd.to_datetime, or pass times=."
        )
    if labels is not None and not (labels[1:] > labels[:-1]).all():
        raise ValueError(
            "prices must have a strictly increasing time index, with the oldest first; use "
            ".sort_index(), and drop repeated dates."
        )
    if times is not None:
        try:
            labels = as_dates(times, "times")
        except (TypeError, ValueError) as error:
            raise ValueError(f"times must be a vector of numbers or of dates: {error}") from error
        labels = as_array(times, "times") if labels is None else labels
    assert labels is not None
    if labels.shape != index.shape:
        raise ValueError(
            f"times must have shape {index.shape}, as prices does; got {labels.shape}."
        )
    if not (labels[1:] > labels[:-1]).all():
        raise ValueError("times must increase strictly.")
    slack, note = float(time_slack((0, maturity))), None
    if labels.dtype.kind == "f":
        if max(abs(labels[0]), abs(labels[-1] - maturity)) > slack:
            raise ValueError(
                f"times (by default the index of prices) must run from 0 to the maturity "
                f"{maturity:g}, got {labels[0]:g} to {labels[-1]:g}."
            )
        return np.concatenate([[0], labels[1:-1], [maturity]]), slack, note
    elapsed = labels - labels[0]
    if elapsed.dtype.kind == "m":
        # Within a day, there are no weekends to allow for.
        slack = maturity * (min(_NEAREST_DAY, 4 * np.median(np.diff(elapsed))) / elapsed[-1])
        years = spans_in_years(labels)
        allowed = _CALENDAR_SHARE * maturity + min(_LONG_WEEKEND, _WEEKEND_SHARE * maturity)
        if np.abs(np.subtract(years, maturity)).min() > allowed:
            note = (
                f"The dates of prices span {years[0]:.3g} years, and were stretched to the "
                f"maturity {maturity:.3g}. Cut the series to the life of the claim, or pass times=."
            )
    # Counted in their common unit, the rows lie on the grid that a simulation or a hedge has.
    ticks = elapsed.astype(np.int64)
    ticks //= np.gcd.reduce(ticks)
    return even_times((0, maturity), int(ticks[-1]), ticks), slack, note
