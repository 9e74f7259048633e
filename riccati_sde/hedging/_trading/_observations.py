"""The user's own prices, variances and dates, as clean arrays."""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from ..._base import Array, as_array, warn
from .._markets import Heston, Market, asset_names, assets_of, in_asset_order

_YEAR = np.timedelta64(31_557_600, "s")


class Series(NamedTuple):
    times: Array  # (time,)
    prices: Array  # (path, time, asset)
    variances: Array | None  # (path, time)


def as_prices(value: Any, market: Market, leading: tuple[str, ...]) -> Array:
    """Return positive prices with the assets on the last axis, after at most `leading`."""
    assets = assets_of(market)
    if isinstance(value, xr.DataArray) and "asset" in value.dims:
        value = value.transpose(..., "asset")
    array = as_array(value, "prices")
    if len(assets) == 1 and array.shape[-1:] != (1,):
        array = array[..., None]
    if array.shape[-1:] != assets.shape or array.ndim > len(leading) + 1 or array.size == 0:
        raise ValueError(
            f"prices must have the axes ({', '.join(leading)}, asset), the first of them optional, "
            f"with the market's {len(assets)} asset(s) last; got shape {np.shape(value)}."
        )
    if array.min() <= 0:
        raise ValueError(f"prices must be positive, got {array.min():g}. Pass prices, not returns.")
    labels = asset_names(value) if len(assets) > 1 else None
    return in_asset_order(array, labels, assets, "prices")


def as_variances(value: Any, market: Market, name: str) -> Array | None:
    if not isinstance(market, Heston):
        if value is not None:
            raise ValueError(f"{name} applies to a Heston market only; leave it out.")
        return None
    if value is None:
        raise ValueError(f"{name} is needed, as the hedge in a Heston market depends on it.")
    array = as_array(value, name)
    if (array < 0).any():
        raise ValueError(f"{name} must not be negative, got {array.min():g}.")
    return array


def as_series(prices: Any, variances: Any, times: Any, market: Market, maturity: float) -> Series:
    """Return paths that run from time 0 to the maturity."""
    prices, variances = _time_last(prices, "prices"), _time_last(variances, "variances")
    array = as_prices(prices, market, ("path", "time"))
    if array.ndim < 2 or array.shape[-2] < 2:
        raise ValueError(
            "prices must hold at least two dates, time 0 and the maturity; got shape "
            f"{np.shape(prices)}."
        )
    labels = _time_labels(prices)
    # Labels say which axis is time, and a square table must not be read the other way round.
    if labels is not None and array.ndim != 2 + ("path" in getattr(prices, "dims", ())):
        raise ValueError(
            f"prices must have a column for each of the {array.shape[-1]} asset(s), got shape "
            f"{np.shape(prices)}. Put several paths on a first axis, named 'path' in a DataArray."
        )
    levels = as_variances(variances, market, "variances")
    if levels is not None:
        if levels.shape not in (array.shape[:-1], (*array.shape[:-1], 1)):
            raise ValueError(
                f"variances must have shape {array.shape[:-1]}, an entry for each of the prices; "
                f"got shape {levels.shape}."
            )
        other = _time_labels(variances)
        if labels is not None and other is not None and not np.array_equal(labels, other):
            raise ValueError("variances must have the same time index as prices; align them.")
        levels = levels.reshape(-1, array.shape[-2])
    if times is None:
        times = _times_from(np.arange(array.shape[-2]) if labels is None else labels, maturity)
    elif (dates := _plain(times)).dtype.kind in "Mm" and dates.shape == array.shape[-2:-1]:
        times = _times_from(dates, maturity)
    times = _checked_times(times, array.shape[-2], maturity)
    return Series(times, array.reshape(-1, *array.shape[-2:]), levels)


def _time_last(value: Any, name: str) -> Any:
    """Put the dimensions of a DataArray in the order (path, time, asset)."""
    if not isinstance(value, xr.DataArray) or value.ndim < 2:
        return value
    if value.dims == tuple(f"dim_{axis}" for axis in range(value.ndim)) and not value.coords:
        return value.values
    dated = [dim for dim in value.dims if value[dim].dtype.kind == "M"]
    if "time" not in value.dims and len(dated) == 1:
        value = value.rename({dated[0]: "time"})
    if "time" not in value.dims:
        raise ValueError(f"{name} must have a dimension named 'time', got {value.dims}.")
    return value.transpose("path", "time", ..., missing_dims="ignore")


def _time_labels(value: Any) -> Array | None:
    if isinstance(value, xr.DataArray):
        index = value.get_index("time" if "time" in value.dims else value.dims[0])
    elif hasattr(value, "axes"):
        index = value.axes[0]
    else:
        return None
    return _plain(index)


def _plain(index: Any) -> Array:
    """Return an index, or a column of dates, as an array without periods or time zones."""
    if hasattr(index, "dt") and hasattr(index, "array"):
        index = index.array
    if hasattr(index, "to_timestamp") and not hasattr(index, "axes"):
        index = index.to_timestamp()
    return np.asarray(index.tz_convert(None) if getattr(index, "tz", None) else index)


def _times_from(labels: Array, maturity: float) -> Array:
    """Floats are times already; dates and counts are stretched over the life of the claim."""
    if labels.dtype.kind == "f":
        return labels
    labels = _from_compact_dates(labels)
    if labels.dtype.kind in "OU":
        try:
            labels = labels.astype("datetime64[s]")
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"prices must be indexed by dates or numbers, got {labels[0]!r}; or pass times=."
            ) from error
    if not (labels[1:] > labels[:-1]).all():
        raise ValueError(
            "prices must have a strictly increasing time index; sort it, and drop repeated dates."
        )
    elapsed = labels - labels[0]
    # A long weekend at either end is no mismatch.
    if elapsed.dtype.kind == "m" and abs(elapsed[-1] / _YEAR - maturity) > 0.05 * maturity + 0.01:
        warn(
            f"The dates of prices span {elapsed[-1] / _YEAR:.3g} years, and were stretched to "
            f"the maturity {maturity:g}. Cut the series to the life of the claim, or pass times=."
        )
    return maturity * (elapsed / elapsed[-1])


def _from_compact_dates(labels: Array) -> Array:
    """Read 20240131 as a date: as a count, or a year, it is thousands away from the next one."""
    texts = [str(label) for label in labels]
    if all(len(text) == 8 and text.startswith(("19", "20")) for text in texts):
        with suppress(ValueError):
            return np.array([f"{t[:4]}-{t[4:6]}-{t[6:]}" for t in texts], "datetime64[s]")
    return labels


def _checked_times(value: Any, count: int, maturity: float) -> Array:
    times = as_array(value, "times")
    if times.shape != (count,):
        raise ValueError(f"times must have shape ({count},), as prices does; got {times.shape}.")
    if max(abs(times[0]), abs(times[-1] - maturity)) > 1e-6 * maturity:
        raise ValueError(
            f"times (by default the index of prices) must run from 0 to the maturity "
            f"{maturity:g}, got {times[0]:g} to {times[-1]:g}."
        )
    times[[0, -1]] = 0.0, maturity
    if (np.diff(times) <= 0).any():
        raise ValueError("times must increase strictly.")
    return times
